"""How brokers name futures, and write their prices."""

import datetime as dt
import re

from calibration.readers.dates import parse_month
from calibration.readers.products import product_of, rule_of

_CODES = "FGHJKMNQUVXZ"
_CODED = re.compile(rf"(?<!\w)(?P<slash>/)?(?P<root>\w{{2,4}}?)(?P<delivery>[{_CODES}]\d\d?)(?::\w+)?\)?$")
_DATED = re.compile(r"(?P<root>\w{2,6}) (?:FUT )?(?P<month>[A-Z]{3}) ?(?:\d\d)?[' ](?P<year>\d\d)(?: @\w+)?")
# The parts of a point in which a future is quoted. The notes' and bonds' options are in halves of those.
_TICKS = dict.fromkeys(["ZB", "ZN", "ZF", "ZT", "UB", "TN"], 32) | dict.fromkeys(["ZC", "ZS", "ZW"], 8)
_OF_A_TICK = {"2": 0.25, "7": 0.75, "1": 0.125, "3": 0.375, "6": 0.625, "8": 0.875, "5": 0.5, "0": 0.0, "": 0.0}


def future_named(text: str) -> tuple[str, str] | None:
    """Its root, and its delivery as in Z5 or Z25."""
    if (match := _CODED.search(text := text.upper())) and (
        match["slash"] or (match.start() == 0 and is_future(match["root"]))
    ):
        return match["root"], match["delivery"]
    if (match := _DATED.fullmatch(text)) and (day := parse_month(match["month"] + match["year"])):
        return match["root"], delivery_of(day)
    return None


def is_future(root: str) -> bool:
    return any(getattr(product_of(root, venue), "kind", "") == "future" for venue in ("futures", "eurex"))


def delivery_of(day: dt.date) -> str:
    return f"{_CODES[day.month - 1]}{day:%y}"


def last_option_day(root: str, delivery: str, this_year: int) -> dt.date:
    """Roughly: an index's or a currency's options last into the month of delivery, and others end in the one before."""
    year = this_year + (int(delivery[1:]) - this_year) % 10 if len(delivery) == 2 else 2000 + int(delivery[1:])
    first = dt.date(year, _CODES.index(delivery[0]) + 1, 1)
    if rule_of(root, "futures") == "quarterly" or root[0] in "6F":
        return first + dt.timedelta(14 + (4 - first.weekday()) % 7)
    return first - dt.timedelta(7 + max(first.weekday() - 4, 0))


def from_ticks(cell: str, root: str, is_option: bool) -> str:
    """108'165 is 108 and 16.5 thirty-seconds. Any other cell stays as it is."""
    if root not in _TICKS or not (match := re.fullmatch(r"(-?)(\d+)['’-](\d\d?)([0-35-8]?)", cell)):
        return cell
    ticks = _TICKS[root] * (1 + (is_option and _TICKS[root] == 32))
    return f"{match[1]}{int(match[2]) + (int(match[3]) + _OF_A_TICK[match[4]]) / ticks:.8f}"
