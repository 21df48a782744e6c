"""A grid of vols, with strikes down and expiries across, or the other way round."""

import re
from typing import Any, NamedTuple

import numpy as np

from calibration.readers.columns import meaning_of
from calibration.readers.headers import SEARCHED_LINES
from calibration.readers.sheets import MAX_COLUMNS, Rows, Sheet

_AXIS_LABEL = re.compile(r"\d[\d.,]*\s*[a-z]{0,6}|.*\d{2}.*[-/. ].*|.*[-/. ].*\d{2}.*", re.IGNORECASE)


class Unrolled(NamedTuple):
    """One row for each vol."""

    cells: dict[str, Any]  # by meaning
    lines: np.ndarray
    above: Rows
    sheet: Sheet


def unrolled(sheets: list[Sheet]) -> Unrolled | None:
    found = [
        (-len(labels), at, sheet)
        for sheet in sheets
        for at, row in enumerate(sheet.head[:SEARCHED_LINES])
        if 1 < len(labels := [cell for cell in row[1:] if cell]) <= MAX_COLUMNS
        and all(len(label) < 30 and _AXIS_LABEL.fullmatch(label) for label in labels)
        and not re.match(r"[-+]?\d", row[0])
        and not (sheet.delimiter == "," and re.search("[;\t]", "".join(row)))
    ]
    if not found:
        return None
    _, at, sheet = min(found, key=lambda each: each[:2])
    header = sheet.head[at]
    across = [index for index, cell in enumerate(header) if index and cell]
    body = np.stack([*sheet.columns([0, *across], slice(at + 1, None)).values()], axis=1)
    rows, places = np.nonzero(body[:, 1:] != "")
    corner = [*filter(None, map(meaning_of, re.split(r"[/\\]", header[0])))]
    time = next((meaning for meaning in corner if meaning in ("days", "years")), "expiry")
    down, along = (time, "strike") if corner and corner[0] in ("expiry", "days", "years") else ("strike", time)
    cells = {down: body[rows, 0], along: np.array(header, object)[across][places], "vol": body[rows, places + 1]}
    return Unrolled(cells, sheet.lines[at + 1 + rows], sheet.head[:at], sheet)
