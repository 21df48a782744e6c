"""What the file's name and the lines around its table say: the spot, the time, the expiry and the ticker."""

import itertools
import re
from collections.abc import Collection, Iterator

import numpy as np

from calibration.readers.cells import Cells
from calibration.readers.columns import meaning_of, side_of, words
from calibration.readers.dates import Stamp, parse_stamp, stamps_in
from calibration.readers.products import family, product_of
from calibration.readers.titles import EXPIRY_WORDS

_SPOT_LABEL = re.compile(r"(?:last|spot(?: price)?|underlying(?: price)?|stock price|kassakurs)\b\s*[:=]?\s*(.*)", re.I)
_EXPIRY_LABEL = re.compile(rf"(?<![a-z])(?:{EXPIRY_WORDS})(?![a-z])(?: date)?[-_:, ]*(.{{6,12}}\d*)", re.I)
_TICKER_LABEL = re.compile(r"\bquotes? for \$?([A-Z.]{1,6})\b|^([A-Z]{1,5}) (?:US )?(?:Equity|Index)$|^([A-Z]{1,5}) \(")


def _labelled(cells: Cells, *meanings: str) -> Iterator[str]:
    """The cells beside or under a label with one of these meanings."""
    rows = cells.table.above
    for row, following in zip(rows, [*rows[1:], []], strict=False):
        for index, cell in enumerate(row):
            if meaning_of(cell) in meanings:
                yield from (*row[index + 1 : index + 2], *following[index : index + 1])


def spot(cells: Cells) -> float:
    texts = []
    for row in cells.table.above:
        for cell, following in itertools.zip_longest(row, row[1:], fillvalue=""):
            texts += [match[1] or following] if (match := _SPOT_LABEL.fullmatch(cell)) else []
        # CBOE's older layout: the name, the last price and its change.
        texts += row[1:2] if cells.table.vendor.name == "CBOE" and len(row) > 2 and "(" in row[0] else []
    values = (cells.number(text) for text in [*texts, *_labelled(cells, "spot", "last")])
    return next((value for value in values if value > 0), np.nan)


def quote_stamp(cells: Cells, expiries: Collection[object] = ()) -> Stamp | None:
    """The date nearest the table, preferring one that comes with a time. A bare date among `expiries` is a title."""
    table = cells.table
    lines = [" ".join(row) for row in [*table.above[::-1], *table.below]]
    stamps = [
        parse_stamp(_EXPIRY_LABEL.sub("", line), cells.date_order, table.name)
        for line in lines
        if re.search("[a-zA-Z/年-]", line)
    ]
    fresh = [stamp for stamp in stamps if stamp and (stamp.has_time or stamp.moment.date() not in expiries)]
    return max(fresh, key=lambda stamp: stamp.has_time, default=None)


def _name(cells: Cells) -> str:
    name = re.sub(r"(?<!\d)(\d\d|\d{4})_(\d\d)_(\d\d|\d{4})(?!\d)", r"\1-\2-\3", cells.table.name)
    return re.sub(r"(?<!\d)([0-3]\d)([0-3]\d)(20\d\d)(?!\d)", r"\1-\2-\3", name).replace("_", " ")


def name_stamps(cells: Cells) -> list[Stamp]:
    """The dates in the file's name that are not called an expiry, earliest first."""
    name = re.sub(r"(?i)exp[a-z]*(?<!ries)(?<!ions)[- ]*(?:\d{4}-\d\d-\d\d|\d\d-\d\d-\d{2,4}|\d{8})", "", _name(cells))
    return sorted(stamps_in(name, cells.date_order, cells.table.name))


def expiry_stamp(cells: Cells) -> Stamp | None:
    for text in [*(" ".join(row) for row in cells.table.above), _name(cells)]:
        if (match := _EXPIRY_LABEL.search(text)) and (
            stamp := parse_stamp(match[1], cells.date_order, cells.table.name)
        ):
            return stamp
    return None


def kind(cells: Cells) -> str:
    sides = {side_of(word) for word in words(cells.table.name) if len(word) > 2} - {""}
    return sides.pop() if len(sides) == 1 else ""


def ticker(cells: Cells) -> str:
    """The underlying that the title or the file's name gives, if one does."""
    above = [cell for row in cells.table.above for cell in row]
    for cell in above:
        if match := _TICKER_LABEL.search(cell):
            return "".join(match.groups(""))
    for cell in _labelled(cells, "underlying", "symbol"):
        if re.fullmatch(r"[$^]?[A-Z]{1,9}", cell):
            return cell.lstrip("$^")
    named = [word.upper() for word in words(re.sub(r"(?<=[A-Za-z])(?=\d{4})", " ", cells.table.name))]
    known = {family(word): word for word in named if len(word) > 2 and word != "META" and product_of(word)}
    if len(known) == 1:
        return known.popitem()[1]
    # Such a vendor's own names have the ticker first, and then one of these.
    return named[0] if cells.table.vendor.named and {*named[1:2]} & {"OPTIONS", "EOD", "VOLATILITY"} else ""
