"""What the file's name and the lines around its table say: the spot, the time, the expiry and the ticker."""

import re

import numpy as np

from calibration.readers.cells import Cells
from calibration.readers.dates import Stamp, parse_stamp

_SPOT_LABEL = re.compile(r"(?:last|spot(?: price)?|underlying(?: price)?|stock price|kassakurs)\b\s*[:=]?\s*(.*)", re.I)
_EXPIRY_LABEL = re.compile(r"\b(?:exp|expiry|expires|expiration|maturity)\b(?: date)?[-_:, ]*(.{6,20})", re.I)


def spot(cells: Cells) -> float:
    for row in cells.table.above:
        for cell, following in zip(row, [*row[1:], ""], strict=False):
            if (match := _SPOT_LABEL.fullmatch(cell)) and (value := cells.number(match[1] or following)) > 0:
                return value
        # CBOE's older layout: the name, the last price and its change.
        if cells.table.vendor.name == "CBOE" and len(row) > 2 and "(" in row[0] and cells.number(row[1]) > 0:
            return cells.number(row[1])
    return np.nan


def quote_stamp(cells: Cells) -> Stamp | None:
    """The date nearest the table, preferring one that comes with a time."""
    table = cells.table
    lines = [" ".join(row) for row in [*table.above[::-1], *table.below]]
    stamps = [
        parse_stamp(_EXPIRY_LABEL.sub("", line), cells.date_order, table.name)
        for line in lines
        if re.search("[a-zA-Z/-]", line)
    ]
    return max(filter(None, stamps), key=lambda stamp: stamp.has_time, default=None)


def name_stamp(cells: Cells) -> Stamp | None:
    name = re.sub(r"(?i)exp[a-z]*[-_ ]*[\d-]{8,10}", "", cells.table.name).replace("_", " ")
    return parse_stamp(name, cells.date_order, cells.table.name)


def expiry_stamp(cells: Cells) -> Stamp | None:
    for text in [*(" ".join(row) for row in cells.table.above), cells.table.name.replace("_", " ")]:
        if (match := _EXPIRY_LABEL.search(text)) and (
            stamp := parse_stamp(match[1], cells.date_order, cells.table.name)
        ):
            return stamp
    return None


def ticker(cells: Cells) -> str:
    """The first word of the file's name, where vendors with no symbols put the underlying."""
    words = re.findall(r"[A-Z]+", cells.table.name.upper())
    return words[0] if words else ""
