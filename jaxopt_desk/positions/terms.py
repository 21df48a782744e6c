"""The terms of one position, from its row. A row that cannot be understood stops the reading."""

import datetime as dt
import re
from typing import Any

import numpy as np

from calibration.readers.dates import Stamp
from calibration.readers.options import STYLES
from calibration.readers.products import family, product_of, rule_of
from calibration.readers.spellings import KINDS
from calibration.readers.venues import CLOSE, OPEN, VENUES
from jaxopt_desk.positions.columns import KNOCKS, product_named, side_of
from jaxopt_desk.positions.descriptions import Described, described
from jaxopt_desk.positions.futures import delivery_of, future_named
from jaxopt_pricing import InputError

US_MULTIPLIER = 100.0
_AVERAGES = {
    word: name for name in ("arithmetic", "geometric") for word in (name, name[0], name[:3], name[:4], name[:5])
}
_FUTURE = re.compile(r"/(\w{2,3}?)(?:[FGHJKMNQUVXZ]\d\d?)?(?::\w+)?")
_INDIAN_ACCOUNTS = "INTRADAY", "MARGIN", "CNC", "MIS", "NRML", "BO", "CO", "MTF"  # which brokers there call products
_BARRIER_RANGE = 0.1, 10.0  # as multiples of the strike

_NEEDED = {
    "barrier": "strike expiry kind barrier knock",
    "asian": "strike expiry kind dates average",
    "double barrier": "strike expiry kind lower upper knock",
    "touch": "expiry",
    "forward start": "moneyness start expiry kind",
}

Row = dict[str, Any]


def position(row: Row, today: Stamp | None) -> Row:
    """`row` has every meaning, with its numbers and dates parsed. `today` is the statement's date."""
    label, named = next(
        (
            (row[meaning], found)
            for meaning in ("symbol", "description")
            if (found := described(row[meaning])).listing.kind
        ),
        (row["symbol"] or row["description"], Described()),
    )
    word = row["kind"].lower().rstrip(".")
    row |= {"symbol": label, "kind": KINDS.get(word, word if word == "straddle" else ""), "quantity": _quantity(row)}
    if row["expiry"] is None and today and row["days"] >= 0:
        row["expiry"] = Stamp(dt.datetime.combine(today.moment, dt.time()) + dt.timedelta(int(row["days"])), False)
    if named.listing.kind:
        row |= _named_terms(row, named)
    row |= _underlying(row, named) | _unless_an_option(row, named)
    if row["expiry"] and (
        re.search(r"[A-Za-z]{3}\d\d'\d\d", label) or (row["is_last_trade"] and not named.listing.kind)
    ):
        row["expiry"] = _after_last_trade(row["expiry"], row["trading_class"] or row["root"])
    if row["venue"] != "futures" and (named.is_fraction or re.search(r"\$|(?<!WK)\d", named.remark)):
        raise InputError(f"is an adjusted option, {label!r}, which delivers other than its usual shares. Leave it out.")
    if getattr(product_of(row["root"]), "venue", row["venue"]) == "india":  # where brokers count in units
        row |= {"multiplier": row["multiplier"] if row["is_in_lots"] else 1.0}
        row |= {"product": "" if row["product"].upper() in _INDIAN_ACCOUNTS else row["product"]}
    if row["expiry"] and row["venue"] and rule_of(row["root"], row["venue"]) == "quarterly":
        row |= _of_its_series(row, label)
    row |= {"product": _product(row, word), "names": f"{row['product']} {word} {label} {row['pay']}"}
    row |= (
        {"expiry": None, "years": np.nan, "strike": np.nan, "exercise": ""}
        if row["product"] in ("stock", "other")
        else _terms(row)
    )
    if np.isnan(row["multiplier"]):
        row["multiplier"] = named.multiplier if named.multiplier > 0 else _listed_multiplier(row)
    if row["multiplier"] <= 0:
        raise InputError("has a multiplier that is not positive.")
    listed = product_of(row["root"], row["venue"]) if row["venue"] else None
    currency = row["currency"].upper() or (listed.currency if listed else VENUES[row["venue"]].currency)
    row["is_future"] |= row["product"] == "stock" and row["venue"] == "futures"
    return row | {
        "is_month": named.is_month,
        "dates": _count(row["dates"]),
        "currency": "USD" if row["venue"] == "crypto" else currency,
    }


def _after_last_trade(last: Stamp, root: str) -> Stamp:
    """Interactive Brokers names the last trading day, which is the one before a morning's settlement."""
    following = last._replace(moment=last.moment + dt.timedelta(1))
    is_morning = VENUES["us"].settlement(root, following) == dt.datetime.combine(following.moment, OPEN)
    return following if is_morning and (family(root) != "VIX" or following.moment.weekday() == 2) else last


def _quantity(row: Row) -> float:
    quantity, side = row["quantity"], side_of(row["side"])
    if np.isnan(quantity):
        raise InputError("has no quantity.")
    if side == 1 and quantity < 0:
        raise InputError(f"is {row['side']!r}, but its quantity is negative.")
    if side is None and row["side"].lower() not in ("", "cash", "margin"):
        raise InputError(f"has the side {row['side']!r}, which is neither long nor short.")
    return side * abs(quantity) if side else quantity


def _named_terms(row: Row, named: Described) -> Row:
    listing, stated = named.listing, row["expiry"]
    if not listing.is_exact and (other := described(row["description"]).listing).strike * 1000 == listing.strike:
        listing = listing._replace(strike=other.strike)
    is_misdated = stated and listing.day and not named.is_month and abs((stated.moment.date() - listing.day).days) > 1
    if is_misdated or row["kind"] not in ("", listing.kind) or abs(row["strike"] / listing.strike - 1) > 1e-6:
        raise InputError(f"has a strike, expiry or kind that disagrees with its symbol {row['symbol']!r}.")
    is_dated = listing.day and not (named.is_month and (stated or row["years"] >= 0))
    expiry = Stamp(dt.datetime.combine(listing.day, dt.time()), False) if listing.day and is_dated else stated
    return {
        "kind": listing.kind,
        "strike": row["strike"] if np.isnan(listing.strike) else listing.strike,
        "expiry": expiry,
    }


def _underlying(row: Row, named: Described) -> Row:
    """Its `root`, its `underlying`, and its `venue` if anything but a bare ticker tells."""
    listing, stated = named.listing, described(row["underlying"]).listing.root or row["underlying"] or row["heading"]
    root, venue = listing.root or ticker_of(stated or row["symbol"]), listing.venue
    if stated and listing.root and family(ticker_of(stated)) != family(listing.root) and venue != "futures":
        raise InputError(f"has the underlying {stated!r}, but the symbol {row['symbol']!r}.")
    if _FUTURE.fullmatch(stated or row["symbol"]) or re.search(r"(?i)futur|\bfop\b|\bfut\b", row["product"]):
        venue = "futures"
    if venue == "crypto":
        root = root.partition("_")[0]
    if re.match("WEEKLY|QUARTERLY", named.remark):  # an index's own root settles in the morning
        root = next((root + end for end in "WP" if family(root + end) == root), root)
    return {"root": root, "underlying": family(root), "venue": venue}


def _unless_an_option(row: Row, named: Described) -> Row:
    """What makes it a future, or shares under a heading."""
    if named.listing.kind or row["kind"] or row["strike"] > 0 or re.search("(?i)call|put", row["symbol"]):
        return {"is_future": False, "delivery": ""}
    found = {"is_future": False, "delivery": delivery_of(row["expiry"].moment) if row["expiry"] else ""}
    found |= {"product": "stock"} if row["heading"] and not row["product"] else {}
    for root, delivery in filter(None, map(future_named, (row["symbol"], row["description"]))):
        venue = "eurex" if product_of(root, "eurex") else "futures"
        terms = {"root": root, "underlying": family(root), "venue": venue, "product": "stock"}
        return terms | {"is_future": True, "delivery": delivery}
    return found


def _of_its_series(row: Row, label: str) -> Row:
    """An index future's option is American only if it ends with that future, at the open."""
    stamp, delivery = row["expiry"], re.match(r"\./\w{2,3}?([HMUZ])\d", label)
    is_quarterly = VENUES[row["venue"]].settlement(row["root"], stamp).time() == OPEN
    if is_quarterly and delivery and 3 * "HMUZ".index(delivery[1]) + 3 != stamp.moment.month:  # it is on the next one
        stamp, is_quarterly = Stamp(dt.datetime.combine(stamp.moment, CLOSE), True), False
    return {"expiry": stamp, "exercise": row["exercise"] or ("american" if is_quarterly else "european")}


def ticker_of(text: str) -> str:
    """The underlying that a bare symbol names, or empty."""
    if future := _FUTURE.fullmatch(text.strip().upper()):
        return future[1]
    text = re.sub(r"^([A-Z]{1,5}) .*\d.*", r"\1", text)  # a description that is no symbol may still name it
    match = re.fullmatch(
        r"[$^.]?([A-Z][A-Z\d./-]{0,9}(?: [A-C])?)(?: [A-Z]{2})?(?: EQUITY| INDEX)?", text.strip().upper()
    )
    return re.sub(r"\W", "", match[1]) if match and not (product_named(text) and not text.isupper()) else ""


def _product(row: Row, word: str) -> str:
    if row["contract"] is not None:
        return "contract"
    named = (
        product_named(row["product"]) or product_named(word) or (None if row["root"] else product_named(row["symbol"]))
    )
    is_bare = not (row["kind"] or row["strike"] > 0 or ((row["expiry"] or row["years"] >= 0) and named != "stock"))
    has_terms = re.search(r" .*\d", row["symbol"]) and not (row["heading"] and not re.search("CALL|PUT", row["symbol"]))
    if is_bare and (named == "stock" or (row["root"] and not (has_terms or named or word or row["product"]))):
        return "stock"
    is_no_option = row["product"] and not re.search(r"\d(CE|PE)$", row["symbol"])
    if is_bare and not named and (is_no_option or re.fullmatch(r"\d[\dA-Z]{8}", row["symbol"])):
        return "other"  # a bond, say
    if is_bare:
        what = f"the symbol {row['symbol']!r}, which cannot be read, and " * bool(row["symbol"])
        raise InputError(f"has {what}no strike, expiry or kind.")
    has_walls = row["lower"] == row["lower"] or row["upper"] == row["upper"]
    is_touch = named == "touch" or (has_walls and row["pay"])
    implied = ["touch" if is_touch else "double barrier"] * has_walls + ["forward start"] * (row["moneyness"] > 0)
    implied += ["barrier"] * bool(row["barrier"] == row["barrier"] or (row["knock"] and not has_walls))
    named = None if named == "barrier" and has_walls else named
    implied += ["asian"] * bool(row["average"] or row["past_dates"] > 0 or (row["dates"] and not implied))
    if named == "stock" and not row["kind"]:
        raise InputError("is the underlying, but has a strike or an expiry.")
    if len(products := {*implied, named} - {None, "stock", "option"}) > 1:
        raise InputError(f"has the terms of both {' and '.join(sorted(map(str, products)))} options.")
    if not (products or named or re.search("^$|call|put", row["product"], re.IGNORECASE)):
        raise InputError(f"is a {row['product']!r}, which is not a stock, option, {', '.join(_NEEDED)} or digital.")
    return str(products.pop()) if products else "option"


def _terms(row: Row) -> Row:
    product, style = row["product"], STYLES.get(row["exercise"].lower(), row["exercise"].lower())
    found = {"exercise": style or ("" if product == "option" else "european")}
    if product == "contract":
        return {"exercise": "", "expiry": None, "years": float(row["contract"].expiry)}
    if product != "option" and found["exercise"] not in ("european", "american")[: 1 + (product == "barrier")]:
        raise InputError(f"is {style}, but {product} options are priced only as European.")
    if product == "double barrier":
        found["knock"] = re.sub("knock|double|[^a-z]", "", row["knock"].lower())
    if product == "touch":
        found["pay"] = _pay(row)
    if product == "barrier":
        found["knock"] = KNOCKS.get(re.sub("[^a-z]", "", row["knock"].lower()), "")
        if (
            not _BARRIER_RANGE[0] < row["barrier"] / max(row["strike"], 1e-300) < _BARRIER_RANGE[1]
            and row["strike"] > 0 < row["barrier"]
        ):
            raise InputError(
                f"has a barrier of {row['barrier']:g} and a strike of {row['strike']:g}. Give both as prices."
            )
    if product == "asian":
        found["average"] = _AVERAGES.get(row["average"].lower() or "arithmetic", "")
    values = row | found | {"expiry": row["expiry"] or row["years"], "start": row["start"] or row["start_years"]}
    for name in _NEEDED.get(product, "strike expiry kind").split():
        if (value := values[name]) == "" or value != value:
            raise InputError(
                f"has no {name} that can be read."
                + " Write it as down-and-out, say." * (name == "knock" and product == "barrier")
            )
    return found


def _pay(row: Row) -> str:
    is_no_touch = re.search(r"(?i)\bno.?touch", row["names"])
    if is_no_touch and row["pay"].lower() == "hit":
        raise InputError("is a no-touch, but pays on a hit.")
    if np.isnan(row["lower"]) and np.isnan(row["upper"]):
        raise InputError("is a touch, but has neither a lower nor an upper barrier.")
    if row["strike"] == row["strike"] or row["rebate"] > 0:
        raise InputError("is a touch, which pays 1, but has a strike or a rebate. Give its amount as the multiplier.")
    return "untouched" if is_no_touch else row["pay"].lower() or "hit"


def _listed_multiplier(row: Row) -> float:
    """NaN where only the fit's venue can tell."""
    listed = product_of(row["root"], row["venue"]) if row["venue"] else None
    if row["is_future"] and getattr(listed, "kind", "future") != "future":
        listed = None  # an index's options and its futures differ in size
    if (row["venue"] == "futures" or row["is_future"]) and row["root"] and not listed:
        if abs(row["value"] * row["mark"] * row["quantity"]) > 0:
            return float(f"{abs(row['value'] / row['mark'] / row['quantity']):.3g}")
        raise InputError(f"is on the future {row['root']}, whose multiplier is not known. Add a multiplier column.")
    if row["product"] != "option" and not (
        row["product"] == "stock" and (row["venue"] == "futures" or row["is_future"])
    ):
        return 1.0
    return listed.multiplier if listed and listed.multiplier else US_MULTIPLIER if row["venue"] == "us" else np.nan


def _count(cell: str) -> float:
    if cell.lower() in ("", "continuous"):
        return np.nan
    if not re.fullmatch(r"[1-9]\d{0,3}([.,]0+)?", cell):
        raise InputError(f"has {cell!r} for dates, which should count the dates that are still to come.")
    return float(cell.replace(",", "."))
