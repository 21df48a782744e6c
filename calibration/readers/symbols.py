"""What an option's symbol says, and the habits of US listed options."""

import datetime as dt
import functools
import re
from typing import NamedTuple
from zoneinfo import ZoneInfo

from calibration.readers.dates import Stamp, parse_stamp

CLOSE, OPEN = dt.time(16), dt.time(9, 30)
_MORNING_ROOTS = {"SPX", "NDX", "RUT", "DJX", "VIX", "VIXW", "MNX"}
EUROPEAN_ROOTS = _MORNING_ROOTS | {"SPXW", "SPXPM", "SPXQ", "XSP", "NDXP", "XND", "NQX", "RUTW", "MRUT", "XEO"}
EUROPEAN_ROOTS |= {"MXEA", "MXEF"}

_OCC = re.compile(r"(?:O:|\.)?([A-Z][A-Z.]{0,5}\d?)\s*(\d{6})([CP])(\d{1,8})")
_OLD_CBOE = re.compile(r".*\(([A-Z]+\d?)(\d\d)(\d\d)([A-X])(\d+(?:\.\d+)?)(?:-\w+)?\)")
_DERIBIT = re.compile(r"([A-Z_]+)-(\d{1,2}[A-Z]{3}\d\d)-(\d+(?:D\d+)?)-([CP])")


class Listing(NamedTuple):
    root: str
    settlement: dt.datetime | None
    strike: float
    kind: str
    crypto: bool = False


UNKNOWN = Listing("", None, float("nan"), "")
_KINDS = {"C": "call", "P": "put"}


def parse_symbol(text: str) -> Listing:
    text = text.strip().upper()
    if len(text) > 60:
        return UNKNOWN
    if match := _OCC.fullmatch(text):
        return Listing(match[1], _settlement(match[1], match[2]), int(match[4]) / 1000, _KINDS[match[3]])
    if match := _OLD_CBOE.fullmatch(text):
        is_put, month = divmod(ord(match[4]) - ord("A"), 12)
        settlement = _settlement(match[1], f"{match[2]}{month + 1:02}{match[3]}")
        return Listing(match[1], settlement, float(match[5]), "put" if is_put else "call")
    if (match := _DERIBIT.fullmatch(text)) and (stamp := parse_stamp(match[2], None, text)):
        return Listing(
            match[1], stamp.moment.replace(hour=8), float(match[3].replace("D", ".")), _KINDS[match[4]], True
        )
    return UNKNOWN


@functools.lru_cache(maxsize=4096)
def _settlement(root: str, digits: str) -> dt.datetime | None:
    try:
        return us_settlement(root, dt.datetime.strptime(digits, "%y%m%d").date())
    except ValueError:
        return None


def us_settlement(root: str, day: dt.date) -> dt.datetime:
    """Monthly options were dated Saturday until 2015, and the classic index options settle on the opening prices."""
    day -= dt.timedelta(days=day.weekday() == 5)
    return dt.datetime.combine(
        day, OPEN if root in _MORNING_ROOTS and (14 <= day.day <= 21 or "VIX" in root) else CLOSE
    )


def local_time(stamp: Stamp, new_york: bool, crypto: bool) -> dt.datetime:
    """The moment on the exchange's clock. A date alone means the close, and a crypto exchange's 08:00 settlement."""
    if not stamp.has_time:
        return dt.datetime.combine(stamp.moment, dt.time(8) if crypto else CLOSE)
    if stamp.moment.tzinfo and (new_york or crypto):
        return stamp.moment.astimezone(dt.UTC if crypto else ZoneInfo("America/New_York")).replace(tzinfo=None)
    return stamp.moment.replace(tzinfo=None)


def last_traded(moment: dt.datetime) -> dt.datetime:
    """A US stamp from outside market hours holds the quotes of the last close."""
    if moment.weekday() < 5 and OPEN <= moment.time() <= CLOSE:
        return moment
    day = moment.date() - dt.timedelta(days=moment.time() < OPEN)
    return dt.datetime.combine(day - dt.timedelta(days=max(day.weekday() - 4, 0)), CLOSE)
