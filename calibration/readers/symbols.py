"""What an option's symbol says."""

import datetime as dt
import functools
import math
import re
from typing import NamedTuple

from calibration.readers.dates import parse_stamp
from calibration.readers.products import product_of


class Listing(NamedTuple):
    root: str = ""
    day: dt.date | None = None
    strike: float = math.nan
    kind: str = ""
    venue: str = ""
    is_exact: bool = True  # whether the strike's unit is certain


_ROOT, _KIND = r"(?P<root>[A-Z][A-Z.]{0,5}\d?)", r"(?P<kind>[CP])(?:ALL|UT)?"
_STRIKE, _DATE = r"\$?(?P<strike>\d+(?:[.D]\d+)?)", r"(?P<date>\S+(?: \d\d?,? '?\d+| [A-Z]{3} \d+)?)"
_LISTED = r"(?P<root>[A-Z][A-Z\d./]{0,7}) (?:(?P<country>[A-Z]{2}) )?"
_OCC = re.compile(rf"(?P<lead>O:|US\.|[.-])?{_ROOT}(?P<gap>\s*)(?P<date>\d{{6}}){_KIND}(?P<strike>\d{{1,8}}(?:\.\d+)?)")
_OLD_CBOE = re.compile(r".*\(([A-Z]+\d?)(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w+)?\)")
_OTHERS = [
    (venue, re.compile(pattern))
    for venue, pattern in [
        (
            "crypto",
            rf"(?P<root>[A-Z_]+)(?:-USD\w*)?-(?P<date>\d\d?[A-Z]{{3}}\d\d|\d{{6}})-{_STRIKE}-{_KIND}(?:-USD\w*)?",
        ),
        # tastytrade: the future, and then the option's own code.
        ("futures", rf"\./(?P<root>\w{{2,3}}?)[FGHJKMNQUVXZ]\d ?\w+ ?(?P<date>\d{{6}}){_KIND}{_STRIKE}"),
        ("us", rf"{_ROOT}_(?P<date>\d\d)(?P<day>\d\d)(?P<year>\d\d){_KIND}{_STRIKE}"),  # TD Ameritrade
        ("us", rf"{_LISTED}{_DATE} {_KIND} ?{_STRIKE}(?: EQUITY| INDEX)?"),  # Bloomberg
        ("us", rf"{_LISTED}{_DATE} {_STRIKE} ?{_KIND}"),  # brokers
        ("futures", rf"(?P<root>\w{{1,3}} ?)[FGHJKMNQUVXZ]\d\d?{_KIND} +{_STRIKE}(?: \w+)? (?:COMDTY|INDEX|CURNCY)"),
        ("india", rf"(?P<root>[A-Z&]+)-[A-Z]{{3}}\d{{4}}-{_STRIKE}-(?P<kind>[CP])E"),
        ("china", rf"(?P<root>\d{{6}}){_KIND}\d{{4}}[MAB]\d{{5,6}}"),
        ("china", rf"(?P<root>[A-Z]{{1,2}})\d{{3,4}}-{_KIND}-{_STRIKE}(?:\.\w+)?"),
    ]
]
_LEAST_INDEX = 200.0  # a lower strike is that of a US fund or stock with the same ticker
_KINDS = {"C": "call", "P": "put"}


def parse_symbol(text: str) -> Listing:
    """OCC's symbols, and those of Bloomberg, brokers, streamers and coin exchanges. Any other gives a blank."""
    text = text.strip().upper()
    if not 8 < len(text) < 60:
        return Listing()
    if match := _OCC.fullmatch(text):
        lead, root, gap, date, kind, digits = match.groups()
        is_exact = len(digits) == 8 and digits.isdigit()
        in_thousandths = digits.isdigit() and len(digits) > (3 if (gap and not lead) or lead == "US." else 5)
        return Listing(root, _day(date), float(digits) / (1000 if in_thousandths else 1), _KINDS[kind], "us", is_exact)
    if match := _OLD_CBOE.fullmatch(text):
        is_put, month = divmod(ord(match[4]) - ord("A"), 12)
        day = _day(f"{match[2]}{month + 1:02}{match[3]}")
        return Listing(match[1], day, float(match[5]), "put" if is_put else "call", "us")
    for venue, pattern in _OTHERS:
        if match := pattern.fullmatch(" ".join(text.split())):
            parts, root = match.groupdict(), match["root"].strip()
            day = _day("/".join(filter(None, map(parts.get, ("date", "day", "year")))))
            if day or "date" not in parts:
                # A broker or a terminal writes foreign indices as it does US stocks.
                strike = float(parts.get("strike", "nan").replace("D", "."))
                if (
                    venue == "us"
                    and (product := product_of(root))
                    and product.kind == "index"
                    and strike > _LEAST_INDEX
                ):
                    venue = venue if re.search("EQUITY|_", text) else product.venue
                venue = "" if parts.get("country") not in (None, "US") else venue
                return Listing(root, day, strike, _KINDS[parts["kind"]], venue)
    return Listing()


@functools.lru_cache(maxsize=4096)
def _day(text: str) -> dt.date | None:
    if len(text) == 6 and text.isdigit():
        text = ("20" if text < "80" else "19") + text
    stamp = parse_stamp(re.sub(r"^([A-Z]{3}) ?(\d+) ?'", r"\1 \2 ", text), "mdy", text)
    return stamp and stamp.moment.date()
