"""A grid of vols, with strikes down and expiries across, or the other way round."""

import re

import numpy as np
import pandas as pd

from calibration.readers.columns import meaning_of
from calibration.readers.delimited import categorical, is_filled, read_columns
from calibration.readers.headers import MAX_COLUMNS, Rows
from calibration.readers.text import Text

_AXIS_LABEL = re.compile(r"\d[\d.,]*\s*[a-z]{0,6}|.*\d{2}.*[-/. ].*|.*[-/. ].*\d{2}.*", re.IGNORECASE)


def grid_header(rows: dict[str, Rows]) -> tuple[int, str] | None:
    """Its line and its delimiter."""
    found = [
        (-len(labels), number, delimiter)
        for delimiter, cells in rows.items()
        for number, row in enumerate(cells[:-1])
        if 1 < len(labels := [cell for cell in row[1:] if cell]) <= MAX_COLUMNS
        and all(len(label) < 30 and _AXIS_LABEL.fullmatch(label) for label in labels)
        and not re.match(r"[-+]?\d", row[0])
        and not (delimiter == "," and re.search("[;\t]", "".join(row)))
    ]
    return min(found)[1:] if found else None


def unrolled(text: Text, header: list[str], line: int, delimiter: str) -> tuple[dict[str, pd.Categorical], np.ndarray]:
    """One row for each vol: the columns by meaning, and each row's line."""
    across = [index for index, cell in enumerate(header) if index and cell]
    body = read_columns(text.name, text.content.split("\n", line + 1)[-1], delimiter, len(header), [0, *across])
    rows, places = np.nonzero(np.stack([is_filled(body[index]) for index in across], axis=1))
    vols = np.stack([np.asarray(body[index]) for index in across], axis=1)[rows, places]

    corner = [*filter(None, map(meaning_of, re.split(r"[/\\]", header[0])))]
    time = next((meaning for meaning in corner if meaning in ("days", "years")), "expiry")
    down, along = (time, "strike") if corner and corner[0] in ("expiry", "days", "years") else ("strike", time)
    cells = {down: np.asarray(body[0])[rows], along: np.array(header, object)[across][places], "vol": vols}
    return {meaning: categorical(column) for meaning, column in cells.items()}, rows + line + 2
