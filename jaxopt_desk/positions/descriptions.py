"""Options that are named in words."""

import math
import re
from typing import NamedTuple

from calibration.readers.dates import parse_month, parse_stamp
from calibration.readers.symbols import Listing, parse_symbol
from jaxopt_desk.positions.futures import delivery_of, last_option_day

_ROOT, _KIND, _STRIKE = r"(?P<root>[A-Z][A-Z\d.]{0,6})", r"(?P<kind>CALL|PUT)", r"\$?(?P<strike>\d[\d,]*(?:\.\d+)?)"
_DATE = r"(?P<date>[A-Z]{3,9} \d\d?,? '?\d{2,4}|\d\d? [A-Z]{3} \d{2,4}|\d\d?/\d\d?/\d{2,4}|\d{4}-\d\d-\d\d)"
_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        rf"{_KIND} \({_ROOT}\) .*?{_DATE} {_STRIKE}(?: \((?P<size>\d+) SHS\))?.*",  # a Fidelity statement
        rf"{_KIND} (?:\d+ )?{_ROOT} {_DATE} {_STRIKE}",
        rf"{_ROOT} {_DATE} {_STRIKE} {_KIND}",
        rf"{_ROOT} {_DATE} {_KIND} {_STRIKE}",
        rf"{_ROOT} {_STRIKE} {_KIND} (?:EXP )?{_DATE}",
        # thinkorswim, under a heading with the ticker. An older series has only its month.
        r"(?:/\w+ )?(?P<part>\d+/)?(?P<size>\d+) (?:\((?P<remark>[^)]*)\) )?(?:(?P<date>\d\d? [A-Z]{3} \d\d)|"
        r"(?P<month>[A-Z]{3})(?P<week>\d)? (?P<year>\d\d)) "
        rf"(?:(?:\([^)]*\)|\[[^]]*\]|/[\w:]+) )*{_STRIKE} {_KIND}",
    )
]

_ON_A_FUTURE = re.compile(rf"(?P<root>\w+) FOP (?:\(\w+\) )?(?P<month>[A-Z]{{3}}'\d\d) {_STRIKE} {_KIND}")


class Described(NamedTuple):
    listing: Listing = Listing()
    multiplier: float = math.nan
    is_month: bool = False  # whether the listing's day is only the standard one of its month
    remark: str = ""  # thinkorswim's, after the size: such as WEEKLYS, or what an adjusted option also delivers
    is_fraction: bool = False  # whether that size is written as 1/50, which is odd for any but a future's option


def described(text: str) -> Described:
    # Interactive Brokers' workstation puts the option's own root after the underlying, as in "SPX (SPXW)".
    text = re.sub(r" @\w+$", "", text)
    if (match := _ON_A_FUTURE.fullmatch(text.upper())) and (day := parse_month(match["month"])):
        day = last_option_day(match["root"], delivery_of(day), day.year)
        return Described(
            Listing(match["root"], day, float(match["strike"]), match["kind"].lower(), "futures"), is_month=True
        )
    if (listing := parse_symbol(re.sub(r"^[A-Z]+\d* \(([A-Z]+)\)(?= \w+'\d\d )", r"\1", text))).kind:
        return Described(listing)
    if not (match := next(filter(None, (pattern.fullmatch(text.upper()[:200]) for pattern in _PATTERNS)), None)):
        return Described()
    parts = match.groupdict()
    stamp = parts["date"] and parse_stamp(parts["date"], "mdy", text)
    day = (
        stamp.moment.date()
        if stamp
        else None
        if parts.get("week")
        else parse_month(f"{parts.get('month')}{parts.get('year')}")
    )
    listing = Listing(parts.get("root", ""), day, float(parts["strike"].replace(",", "")), parts["kind"].lower(), "us")
    return Described(
        listing, float(parts.get("size") or "nan"), not stamp, parts.get("remark") or "", bool(parts.get("part"))
    )
