"""What each column of positions means, from its header and its cells."""

import re
from collections.abc import Mapping

from calibration.readers.columns import squeezed, words
from calibration.readers.spellings import HEADERS, KINDS
from jaxopt_pricing import InputError

SPELLINGS = {name: HEADERS[name] for name in ("strike", "expiry", "days", "years", "exercise")} | {
    "symbol": "optioncode " + HEADERS["symbol"] + " tradingsymbol financialinstrument symbolcusip ticker",
    "description": "description securitydescription contractdescription financialinstrument investmentname name",
    "underlying": HEADERS["underlying"] + " root rootsymbol chainsymbol symbol",
    "kind": "kind optiontype cpflag callput putcall callorput cp pc right typ drvoptiontype",
    "product": "product producttype assetclass assetcategory assettype securitytype sectype instrumenttype",
    "side": "longshort buysell direction quantitydirection action bs ls positionside positiontype",
    "quantity": "quantity qty qtyquantity netqty netquantity netposition position pos contracts shares units lots size "
    "anzahl menge stuck quantite cantidad quantidade",
    "multiplier": "multiplier mult contractmultiplier contractsize lotsize tradevaluemultiplier",
    "cost": "costprice unitcost costpershare costshare averagepriceusd avgprice averageprice avgcost averagecost "
    "averagecostbasis costbasisprice averageopenprice tradeprice entryprice openprice pricepaid purchaseprice cost",
    "total_cost": "totalcost costbasistotal costbasismoney costbasis",
    "mark": "mark markprice marketprice lastprice currentprice closeprice shareprice price last lasttrade ltp",
    "value": "marketvalue mktvalue mktval mktvalmarketvalue currentvalue positionvalue value",
    "profit": "plunrealized unrealizedpl unrealizedpnl fifopnlunrealized unrealizedgainloss totalgainlossdollar plopen",
    "underlying_price": "underlyinglastprice underlyingprice indexprice spot",
    "currency": "currency currencyprimary ccy",
    "barrier": "barrier barrierlevel barrierprice knocklevel kolevel kilevel knockoutlevel knockinlevel",
    "knock": "knock knocktype barriertype barrierkind",
    "rebate": "rebate",
    "lower": "lower lowerbarrier lowbarrier",
    "upper": "upper upperbarrier highbarrier",
    "pay": "pay pays touch touchtype",
    "moneyness": "moneyness",
    "start": "start startdate strikedate",
    "contract": "contractobject",
    "dates": "dates fixings fixingdates observations observationdates monitoringdates",
    "average": "average averaging averagetype asian",
    "past_dates": "pastdates pastfixings fixingsdone",
    "past_average": "pastaverage averagesofar runningaverage",
    "next_date": "nextdate nextfixing",
    "trading_class": "tradingclass",
    "detail": "datadiscriminator levelofdetail",
}
SPELLINGS["expiry"] += " lasttradedateorcontractmonth drvexpirydate"
SPELLINGS["strike"] += " drvstrikeprice"
KNOCKS = {
    spelling: f"{way}-and-{end}"
    for way in ("down", "up")
    for end in ("in", "out")
    for spelling in (way + end, f"{way}and{end}", way[0] + end[0], f"{way[0]}a{end[0]}")
}
_PRODUCTS = {
    "option": r".*opt.*|fop|vanilla|listed",
    "cash": r".*(cash|money market|forex).*",
    "stock": r"(common )?stocks?|stk|shares?|equity|equities|etfs?( .*)?|(mutual )?funds?|underlying|futures?|fut",
    "double barrier": "double.?barrier",
    "touch": "(one|no|double)?.?touch",
    "forward start": "forward.?start(ing)?",
    "barrier": "barrier",
    "asian": "asian",
    "digital": "digital|binary",
}
_EXOTICS = "double barrier", "touch", "forward start", "barrier", "asian", "digital"
IDENTIFYING = {"symbol", "description", "strike", "underlying", "lower", "upper", "moneyness", "contract"}
_SIDES = {
    1.0: r"(long|buy|bought|bot)\b.*|[lb]|bt[oc]|\+?1(\.0*)?",
    -1.0: r"(short|sell|sold|sld)\b.*|s|ss|st[oc]|-1(\.0*)?",
}
# A column with one of these words could change a sign, a size or a contract.
_WEIGHTY = "barrier knock knockout knockin ko ki trigger touch rebate cap floor participation ratio sign short side"
# These are what brokers print beside a position. Any other column that is not used is named in a warning.
_HARMLESS = (
    "account acct gain loss pl pnl p l profit value val change chng chg delta gamma theta vega rho iv note notes "
    "comment comments percent pct of yield dividend dividends div bid ask volume open interest margin bp effect "
    "code id conid cusip isin exchange sector rating ratings itm dte day days today high low close balance reinvest "
    "trader book desk strategy tag date time earnings beta unrealized realized basis header data unnamed type "
    "buy sell segment"
)


def side_of(cell: str) -> float | None:
    return next((sign for sign, words in _SIDES.items() if re.fullmatch(words, cell.lower().replace("_", " "))), None)


def product_named(cell: str) -> str | None:
    for product in _EXOTICS:
        if re.search(rf"\b({_PRODUCTS[product]})\b", cell.lower()):
            return product
    return next((name for name, words in _PRODUCTS.items() if re.fullmatch(words, cell.lower())), None)


def by_header(names: list[str], chosen: Mapping[str, str]) -> dict[str, int]:
    keys, places = (
        [squeezed(name) + "%" * ("%" in name and name not in chosen.values()) for name in names],
        dict[str, int](),
    )
    ignored = {squeezed(name) for name in chosen.get("ignore", "").split("+")} - {""}
    for meaning in sorted(SPELLINGS, key=lambda meaning: meaning not in chosen):
        for key in [squeezed(chosen[meaning])] if meaning in chosen else SPELLINGS[meaning].split():
            if key in keys and keys.index(key) not in places.values() and key not in ignored:
                places[meaning] = keys.index(key)
                break
    return places


def meanings(names: list[str], cells: list[set[str]], chosen: Mapping[str, str]) -> tuple[dict[str, int], list[str]]:
    """Each meaning's column, and warnings. `cells` are each column's in the rows that hold positions."""
    places, keys = by_header(names, chosen), [squeezed(name) for name in names]
    for meaning, name in chosen.items():
        if meaning != "ignore" and meaning not in places:
            raise InputError(f"--columns gives {name!r} for {meaning}, but there is only: {', '.join(names)}.")
    for meaning, at in places.items():
        if keys.count(keys[at]) > 1 and meaning not in ("mark", "value", "profit"):
            raise InputError(f"Two columns are called {names[at]!r}. Rename the one not to use.")
    ignored, unknown = {squeezed(name) for name in chosen.get("ignore", "").split("+")}, []
    for at, (name, own) in enumerate(zip(names, cells, strict=True)):
        if at in places.values() or not own or (name and keys[at] in ignored):
            continue
        if told := _told_by(keys[at], own):
            if told == "side" and told in places and own != cells[places[told]]:
                raise InputError(f"Both {names[places[told]]!r} and {name!r} say long or short. {_WAY_OUT}")
            places.setdefault(told, at)
        elif _is_weighty(name, places):
            raise InputError(f"Column {name!r}, with cells such as {min(own)!r}, may change a position. {_WAY_OUT}")
        elif name and not set(words(name)) & set(_HARMLESS.split()) and keys[at] not in _KNOWN:
            unknown.append(name)
    warning = (
        f"These columns are not understood, and are not used: {', '.join(unknown)}. If one changes a sign, a size or a "
        "contract, name it with --columns."
    )
    return places, [warning] * bool(unknown)


_KNOWN = {key for spellings in SPELLINGS.values() for key in spellings.split()}
_WAY_OUT = "Give its meaning, as in --columns barrier=NAME, or pass --columns ignore=NAME."


def _is_weighty(name: str, places: Mapping[str, int]) -> bool:
    own = set(words(name))
    if "multiplier" in own and "multiplier" not in places:
        return True
    return bool(own & set(_WEIGHTY.split())) and not own & set(_HARMLESS.split()) - {"type"}


def _told_by(key: str, cells: set[str]) -> str | None:
    """The meaning that a column's cells give away."""
    lowered, is_vague = {cell.lower().rstrip(".") for cell in cells}, key in ("type", "side", "kind")
    signs = {cell for cell in lowered if side_of(cell)}
    is_signed = any(cell[0].isalpha() or cell == "-1" for cell in signs) and not re.search(
        "delta|gain|change|note", key
    )
    if is_signed and signs >= lowered - {"cash", "margin"}:
        return "side"
    if lowered & KINDS.keys() and (is_vague or lowered <= KINDS.keys()):
        return "kind"
    if all(re.sub("[^a-z]", "", cell) in KNOCKS and len(cell) > 3 for cell in lowered):
        return "knock"
    if lowered <= {"american", "european"}:
        return "exercise"
    if lowered <= {"cash", "margin"}:
        return "side" if key == "side" else None
    if any(product_named(cell) in _EXOTICS and len(cell) < 16 for cell in cells) and not is_vague:
        return "product" if "note" not in key and "comment" not in key else None
    if is_vague and any(map(product_named, cells)):
        return "product"
    return "side" if key == "side" else None
