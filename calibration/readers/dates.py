"""Dates and times in any usual spelling. Where day and month cannot be told apart, nothing is guessed."""

import contextlib
import datetime as dt
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from dateutil import parser

from calibration.readers.text import text_of
from jaxopt_pricing import InputError

_MONTH_NAMES = (
    "jan ene gen|feb fev|mar mrz maer|apr avr abr|may mai mag mei|jun juin giu|"
    "jul juil lug|aug aou ago|sep set|oct okt ott out|nov|dec dez dic"
)
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()}
_NAME = rf"(?P<name>{'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR = r"(?P<year>\d{4}|\d{2})(?![\d:])"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        r"(?<!\d)(?P<year>\d{4})[-/.]\s?(?P<month>\d{1,2})[-/.]\s?(?P<day>\d{1,2})(?:(?!\d)|(?=\d\d:))",
        rf"(?<!\d)(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}(?![\d:])",
        rf"(?<![\d:]){_DAY}(?:\.|\sde)?[-/ ]*{_NAME}(?:\sde)?[-/, ]*{_YEAR}",
        rf"\b{_NAME}[-/ ]+{_DAY}[-/, ]+'?{_YEAR}",
        rf"(?<![\d.])(?P<first>\d{{1,2}})(?P<mark>[-/.])\s?(?P<second>\d{{1,2}})(?P=mark)\s?{_YEAR}",
        r"(?<![\d.,])(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)(?:\.0+)?(?!\d|\.\d)",
    )
]
_COMPACT = re.compile(r"^(\d{8})[-t_ ]?([01]\d|2[0-3])([0-5]\d)([0-5]\d)(?!\d)")
_SIGNS = str.maketrans("−–年月日", "---- ")
_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8}
_HOURS |= {"PDT": -7, "BST": 1, "CET": 1, "CEST": 2}
_CITIES = {"ET": "New_York", "CT": "Chicago", "MT": "Denver", "PT": "Los_Angeles"}  # on summer time or not
_ZONES: dict[str, dt.tzinfo] = {name: dt.timezone(dt.timedelta(hours=hours), name) for name, hours in _HOURS.items()}
_ZONES |= {name: ZoneInfo(f"America/{city}") for name, city in _CITIES.items()}
# It leaves out the UTC of UTC-5, which dateutil would take as POSIX does, for five hours ahead.
_CLOCK = re.compile(
    r"(\d\d?):(\d\d(?::\d\d)?)(?:\.\d+)?\s*([ap]m)?\s*(?:(?:gmt|utc)(?=[-+]\d))?"
    rf"([-+]\d\d?(?::?\d\d)?|(?:{'|'.join(_ZONES).lower()})\b)?"
)
_TENOR = re.compile(r"(\d+(?:[.,]\d*)?|[.,]\d+)\s*([^\W\d_]+)\.?")
_UNITS = {
    1 / (365 * 24 * 60): "min mins minute minutes minuten",
    1 / (365 * 24): "h hr hrs hour hours std stunde stunden",
    1 / 365: "d day days dte t tag tage tagen jour jours dia dias día días",
    7 / 365: "w wk wks week weeks woche wochen",
    1 / 12: "m mo mos mon mth mths month months monat monate mois mes meses",
    1.0: "y yr yrs year years j jahr jahre an ans",
}
_TENOR_YEARS = {name: years for years, names in _UNITS.items() for name in names.split()}


class Stamp(NamedTuple):
    moment: dt.datetime
    has_time: bool
    is_midnight: bool = False  # whether it says 00:00, which is mostly no time at all


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKD", text[:300].translate(_SIGNS)).encode("ascii", "ignore").decode()
    return _COMPACT.sub(r"\1 \2:\3:\4", text.lower().strip(" '\"="))


def has_date(text: str) -> bool:
    return bool(_match(_plain(text)))


def stamps_in(text: str, order: str | None, where: str) -> list[Stamp]:
    """Every date in a line or a name."""
    if not (match := _match(text := _plain(text))):
        return []
    rest = stamps_in(f"{text[: match.start()]} ; {text[match.end() :]}", order, where)
    return [*filter(None, [parse_stamp(match[0], order, where)]), *rest]


def _match(text: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.search(text) for pattern in _PATTERNS)), None)


def proven_orders(texts: Iterable[str]) -> set[str]:
    """The orders, "dmy" and "mdy", that some date proves. Dates with dots are written day first."""
    orders, dotted = set(), False
    for text in texts:
        if (match := _match(_plain(text))) and "first" in match.groupdict():
            orders |= {order for order, part in [("dmy", "first"), ("mdy", "second")] if int(match[part]) > 12}
            dotted |= match["mark"] == "."
    return orders or ({"dmy"} if dotted else set())


def parse_stamp(cell: Any, order: str | None, where: str) -> Stamp | None:
    """The date in a cell, and its time if it has one. A bare number may be a Unix time or a spreadsheet's day."""
    if isinstance(cell, dt.datetime):
        return _stamp(dt.datetime(*cell.timetuple()[:6], tzinfo=cell.tzinfo, fold=cell.fold))
    text = _plain(text_of(cell))
    if not (match := _match(text)):
        return _from_serial(text)
    parts = match.groupdict()
    if "first" in parts:
        if (
            order is None
            and int(parts["first"]) != int(parts["second"])
            and max(int(parts["first"]), int(parts["second"])) <= 12
        ):
            raise InputError(
                f"{where} holds {match[0]}, which may be day first or month first. Pass --date-order dmy or mdy."
            )
        day_first = order == "dmy" or (order is None and int(parts["first"]) > 12)
        parts["day"], parts["month"] = (parts["first"], parts["second"])[:: 1 if day_first else -1]
    year = int(parts["year"])
    try:
        month = _MONTHS[parts["name"]] if "name" in parts else int(parts["month"])
        moment = dt.datetime(year + (0 if year > 99 else 2000 if year < 80 else 1900), month, int(parts["day"]))
        if not 1900 < moment.year < 2200:
            return None
        if not (clock := _CLOCK.search(text, match.end())):
            return Stamp(moment, False)
        hour, rest, half, zone = clock.groups("")
        written = f"{hour}:{rest} {half * (int(hour) <= 12)} {zone}".upper()  # some write 16:00 PM
        return _stamp(parser.parse(written, default=moment, tzinfos=_ZONES))
    except (ValueError, OverflowError):
        return None


def _stamp(moment: dt.datetime) -> Stamp:
    return Stamp(moment, True) if moment.time() != dt.time() else Stamp(moment.replace(tzinfo=None), False, True)


def _from_serial(text: str) -> Stamp | None:
    if not re.fullmatch(r"\d{5,19}([.,]\d*)?", text):
        return None
    number = float(text.replace(",", "."))
    if 20_000 < number < 80_000:
        return Stamp(dt.datetime(1899, 12, 30) + dt.timedelta(seconds=round(number * 86400)), number % 1 > 0)
    for scale in (1, 1e3, 1e6, 1e9):
        if 5e8 < number / scale < 5e9:
            return Stamp(dt.datetime.fromtimestamp(int(number / scale), dt.UTC), True)
    return None


def parse_month(text: str) -> dt.date | None:
    """The third Friday of a month such as February-2025, FEB25 or 2025-02."""
    named = re.fullmatch(rf"{_NAME}(?:[-/, ]+(?P<long>\d{{4}})|(?:-| ?'|)(?P<short>\d\d))", text := _plain(text))
    if numbered := re.fullmatch(r"(20\d\d)[-/]?(0[1-9]|1[0-2])", text):
        first = dt.date(int(numbered[1]), int(numbered[2]), 1)
    elif named:
        first = dt.date(int(named["long"] or "20" + named["short"]), _MONTHS[named["name"]], 1)
    else:
        return None
    return first + dt.timedelta(days=14 + (4 - first.weekday()) % 7)


def parse_tenor(text: str) -> float:
    """The years in a tenor such as 3M, 30min or "30 days". NaN if it is none, or its unit is not known."""
    match = _TENOR.fullmatch(text.strip().lower())
    return float(match[1].replace(",", ".")) * _TENOR_YEARS.get(match[2], math.nan) if match else math.nan


def years_until(flag: str, when: Any, now: dt.datetime | None, hour: dt.time, order: str | None = None) -> float:
    """The years to `when`: a number of them, a tenor, or a date, which means that `hour` unless it has its own.

    If `now` has a time zone, so has the date.
    """
    text = str(when).strip()
    if stamp := parse_stamp(text, order, flag):
        if now is None:
            raise InputError(f"{flag} {text} is a date, so pass today's too, as in --date 2024-03-15.")
        moment = stamp.moment if stamp.has_time else dt.datetime.combine(stamp.moment, hour)
        zone = now.tzinfo or dt.UTC
        moment = moment if moment.tzinfo and now.tzinfo else moment.replace(tzinfo=zone)
        return (moment.timestamp() - now.replace(tzinfo=zone).timestamp()) / (365 * 86400)
    with contextlib.suppress(ValueError):
        if math.isfinite(years := float(text) if math.isnan(tenor := parse_tenor(text)) else tenor):
            return years
    raise InputError(f"{flag} needs a date, years, or a number with a unit of min, h, d, w, m or y, not {text!r}.")
