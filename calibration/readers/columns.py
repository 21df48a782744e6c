"""What a column means, from its header."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from jaxopt_pricing import InputError

# For each meaning, its headers in order of preference, in lower case and without punctuation or accents.
_SPELLINGS = {
    "symbol": "optionsymbol contractsymbol occsymbol instrumentname contractname contractid optionticker contract "
    "instrument symbol option",
    "underlying": "underlyingsymbol ticker actsymbol root",
    "strike": "strike strikeprice strikes exerciseprice k basispreis ausubungspreis prixdexercice prixexercice "
    "preciodeejercicio precioejercicio prezzodiesercizio uitoefenprijs",
    "expiry": "expirationdate expirydate optionexpiration exdate expiredate expdate maturitydate expiration expiry "
    "expires maturity exp tenor term verfall verfallstag verfallsdatum verfalltag falligkeit laufzeit echeance "
    "datedecheance maturite vencimiento fechadevencimiento scadenza vencimento expiratie",
    "days": "dte days daystoexpiry daystoexpiration daystomaturity expirydays maturitydays tdays tage jours dias",
    "years": "years expiryyears maturityyears tyears yearstoexpiry yearstomaturity jahre annees anos",
    "time_left": "timetoexpiry timetomaturity timetoexpiration ttm tte tau t restlaufzeit",
    "kind": "kind optiontype cpflag callput putcall callorput cp pc right type flag typ art optionstyp tipo sens",
    "bid": "bid bestbid bidprice bestbidprice bideod bid1545 pxbid geld geldkurs achat demande compra denaro bied",
    "ask": "ask bestoffer bestask askprice bestaskprice offer askeod ask1545 pxask brief briefkurs vente offre venta "
    "lettera laat",
    "price": "mid midprice mark markprice midpoint price optionprice premium marketprice settlementprice settle "
    "preis pramie prix prime precio prima prezzo",
    "last": "last lastprice lastsale lasttradeprice pxlast close closelast closeprice closingprice letzter "
    "letzterkurs schluss schlusskurs kurs dernier cloture ultimo cierre chiusura slotkoers",
    "adjusted_close": "adjclose adjustedclose closeadj adjustedprice",
    "vol": "impliedvol impliedvolatility iv implvolatility implvol markiv ivol midiv volatility sigma vol "
    "implizitevolatilitat volatilitat vola volatiliteimplicite volatilite volatilidadimplicita volatilidad",
    "volume": "volume tradevolume totalvolume volumen umsatz",
    "last_trade": "lasttradedate lasttradetime lasttrade lastdate",
    "date": "quotereadtime quotedatetime quotetime quotedate date datadate tradedate valuationdate pricingdate asof "
    "asofdate timestamp creationtimestamp datetime datum handelstag stichtag fecha data",
    "spot": "spot spotprice underlyinglast stockpriceclose stockprice indexprice estimateddeliveryprice "
    "underlyingprice underlyingclose underlying s0 s kassakurs basiswert sousjacent subyacente",
    "forward": "forward forwardprice fwd future futures futuresprice futureprice underlyingfuture",
    "rate": "rate riskfreerate interestrate zerorate riskfree rf r zins zinssatz taux tasa",
    "dividend_yield": "dividendyield divyield yield foreignrate q dividendenrendite",
    "exercise": "exercise exercisestyle style exercisetype",
    "size": "contractsize multiplier",
    "morning": "amsettlement",
    "special": "ssflag",
}
MEANINGS = tuple(_SPELLINGS)
# These differ between the call and the put of a row that holds both.
SIDED = frozenset({"symbol", "bid", "ask", "price", "last", "vol", "volume", "last_trade"})
_KNOWN = {name: (meaning, rank) for meaning, names in _SPELLINGS.items() for rank, name in enumerate(names.split())}
_SIDES = {"c": "call", "call": "call", "calls": "call", "p": "put", "put": "put", "puts": "put"}
_UNITS = {"pct", "percent", "in", "en", "usd", "eur", "gbp", "chf", "edt", "est", "utc"}

# A meaning, and "call", "put" or "" for a column that serves both.
Key = tuple[str, str]


def words(header: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    plain = unicodedata.normalize("NFKD", spaced).encode("ascii", "ignore").decode()
    return re.findall(r"[a-z0-9]+", plain.lower())


def squeezed(header: str) -> str:
    return "".join(words(header)) or header.strip().casefold()


def recognise(headers: Sequence[str], chosen: Mapping[str, str], renamed: Mapping[str, str]) -> dict[Key, int]:
    """The column of each meaning. `chosen` maps meanings to headers, and `renamed` a vendor's headers to meanings."""
    by_user = {squeezed(header): _user_key(meaning) for meaning, header in chosen.items()}
    candidates: dict[Key, list[tuple[int, int]]] = {}
    for index, header in enumerate(headers):
        if squeezed(header) in by_user:
            candidates.setdefault(by_user[squeezed(header)], []).append((-2, index))
        elif squeezed(header) in renamed:
            candidates.setdefault((renamed[squeezed(header)], ""), []).append((-1, index))
        elif found := _meaning(header):
            candidates.setdefault(found[0], []).append((found[1], index))

    # Twin headers are a call's and a put's, in the order of any "Calls" and "Puts" labels.
    order = ["put", "call"] if _first(candidates, "put") < _first(candidates, "call") else ["call", "put"]
    columns = {}
    for (meaning, side), ranked in candidates.items():
        best = [index for rank, index in ranked if rank == min(ranked)[0]]
        if len(best) == 2 and meaning in SIDED and not side and ("kind", "") not in candidates:
            columns.update({(meaning, twin): index for twin, index in zip(order, best, strict=True)})
        else:
            columns[meaning, side] = best[0]
    return columns


def _first(candidates: dict[Key, list[tuple[int, int]]], side: str) -> int:
    return min((index for key, ranked in candidates.items() if key[1] == side for _, index in ranked), default=10**6)


def _user_key(meaning: str) -> Key:
    side, _, rest = meaning.partition("_")
    key = (rest, side) if side in ("call", "put") and rest in SIDED else (_KNOWN.get(squeezed(meaning), ("",))[0], "")
    if meaning in MEANINGS:
        return meaning, ""
    if not key[0]:
        raise InputError(
            f"--columns does not know {meaning!r}. It takes {', '.join(MEANINGS)}, and call_bid and so on."
        )
    return key


def _meaning(header: str) -> tuple[Key, int] | None:
    parts = words(header)
    if len(parts) == 1 and parts[0] in _SIDES and len(parts[0]) > 1:
        return ("symbol", _SIDES[parts[0]]), 99  # symbols under CBOE, and prices in a hand-made sheet
    for name in ("".join(parts), "".join(part for part in parts if part not in _UNITS)):
        if name in _KNOWN:
            return (_KNOWN[name][0], ""), _KNOWN[name][1]
        for label, side in _SIDES.items():
            for rest in (name.removeprefix(label), name.removesuffix(label)):
                # A lone letter marks a side only as a word of its own.
                if rest in _KNOWN and _KNOWN[rest][0] in SIDED and (len(label) > 1 or label in parts):
                    return (_KNOWN[rest][0], side), _KNOWN[rest][1]
    return None
