"""Find the table in a text: its delimiter, its header, its cells, and the lines around it."""

import csv
import dataclasses
import io
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from calibration.readers.columns import Key, recognise, squeezed
from calibration.readers.text import Text
from calibration.readers.vendors import PLAIN, Vendor, identify
from jaxopt_pricing import InputError

_HEADER_LINES = 60
_MAX_COLUMNS = 2000
_PRICES = ("bid", "ask", "volume")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|summe:?|gesamt:?", re.IGNORECASE)


@dataclasses.dataclass
class Table:
    """The recognised columns as categorical text, so that each distinct cell is parsed once."""

    name: str
    vendor: Vendor
    delimiter: str
    columns: dict[Key, pd.Categorical]
    headers: dict[Key, str]
    lines: np.ndarray  # each row's line number
    ragged: np.ndarray  # rows with more cells than the header
    above: list[list[str]]
    below: list[list[str]]
    parsed: dict[Key, np.ndarray] = dataclasses.field(default_factory=dict)  # plain numbers, whose text is left blank

    def has(self, meaning: str) -> bool:
        return any(key[0] == meaning for key in self.columns)

    def lacks(self, what: str, example: str) -> InputError:
        return InputError(f"{self.name} has no {what} column. If it has another name, pass --columns {example}=NAME.")


def find_table(text: Text, chosen: Mapping[str, str], anchors: tuple[str, ...] = ("strike", "symbol")) -> Table:
    """The table whose header has the most recognised columns, one of them an anchor; or else a grid of vols."""
    head = text.content[:1_000_000].split("\n")[:_HEADER_LINES]
    rows = {delimiter: [_cells(line, delimiter) for line in head] for delimiter in ",;\t|"}
    scored, most = [], 0
    for delimiter, cells in rows.items():
        for number, row in enumerate(cells):
            names = [cell for cell in row if chosen or not cell[:1].isdigit()]
            meanings = {key[0] for key in recognise(names, chosen, {})} if 1 < len(row) <= _MAX_COLUMNS else set()
            most = max(most, len(meanings))
            if meanings.intersection(anchors):
                scored.append((len(meanings), len(row), -number, delimiter))
    if not scored or max(scored)[0] < 2:
        if "strike" in anchors and most < 3 and (grid := _find_grid(text, rows)) is not None:
            return grid
        if not scored or most >= 3:
            sample = next(line.strip() for line in [*head, "?"] if line.strip())[:80]
            raise InputError(
                f"{text.name} has no header with a {anchors[0]} column: it starts {sample!r}. "
                f"Name the columns with --columns, as in --columns {anchors[0]}=NAME."
            )
    _, _, negated, delimiter = max(scored)
    header = rows[delimiter][-negated]
    for meaning, name in chosen.items():
        if squeezed(name) not in map(squeezed, header):
            raise InputError(f"--columns gives {name!r} for {meaning}, but {text.name} has only: {', '.join(header)}.")
    vendor = identify(header)
    positions = recognise(header, chosen, vendor.renamed)
    # Prices seldom repeat, so making text of them is slow. Between commas, a plain number has only one reading.
    prices = [index for key, index in positions.items() if index and delimiter == "," and key[0] in _PRICES]
    body = _read_body(text, -negated, delimiter, len(header), sorted({0, *positions.values()}), prices)
    labels = _categorical(body[0])
    totals = np.array([bool(_TOTAL.fullmatch(label.strip())) for label in labels.categories])
    body = body[~totals[labels.codes]] if totals.any() and not totals.all() else body
    parsed = {key: body[index].to_numpy(float) for key, index in positions.items() if body[index].dtype.kind in "fi"}
    blank = pd.Categorical.from_codes(np.zeros(len(body), np.int8), pd.Index([""], dtype=object))
    return Table(
        text.name,
        vendor,
        delimiter,
        columns={key: blank if key in parsed else _categorical(body[index]) for key, index in positions.items()},
        headers={key: header[index] for key, index in positions.items()},
        lines=body.index.to_numpy(),
        ragged=_is_filled(_categorical(body[len(header)])),
        above=rows[delimiter][:-negated],
        below=_footer(text, delimiter),
        parsed={key: np.where(np.isinf(values), np.nan, values) for key, values in parsed.items()},
    )


def _categorical(cells: pd.Series) -> pd.Categorical:
    codes, distinct = pd.factorize(cells.to_numpy())
    return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object), validate=False)


def _is_filled(column: pd.Categorical) -> np.ndarray:
    return np.array([bool(cell.strip()) for cell in column.categories])[column.codes]


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _footer(text: Text, delimiter: str) -> list[list[str]]:
    rows = [_cells(line, delimiter) for line in text.content[-5000:].split("\n")[-12:]]
    return [row for row in rows if 0 < sum(map(bool, row)) < 3]


def _read_body(
    text: Text, header_line: int, delimiter: str, width: int, wanted: list[int], prices: Sequence[int] = ()
) -> pd.DataFrame:
    body = text.content.split("\n", header_line + 1)[header_line + 1 :] or [""]
    # One spare column catches rows whose cells have slipped to the right.
    numbered = delimiter.join(map(str, range(width + 1))) + "\n" + body[0]
    try:
        frame = pd.read_csv(
            io.BytesIO(numbered.encode(errors="replace")),
            sep=delimiter,
            usecols=[*wanted, width],
            index_col=False,
            dtype={str(index): object for index in [*wanted, width] if index not in prices},
            keep_default_na=False,
            na_values={str(index): [""] for index in prices},
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        cause = "a quotation mark is never closed" if "EOF inside" in str(error) else str(error).strip()
        raise InputError(f"{text.name} cannot be read as a table: {cause}.") from None
    if frame.empty:
        raise InputError(f"{text.name} has a header but no rows, so it is empty.")
    worded = [str(index) for index in prices if frame[str(index)].dtype.kind not in "fi"]
    frame[worded] = frame[worded].astype(object).fillna("").astype(str)
    return frame.rename(columns=int).set_axis(np.arange(len(frame)) + header_line + 2)


def _find_grid(text: Text, rows: dict[str, list[list[str]]]) -> Table | None:
    """A grid of vols, with strikes down and expiries across, laid out as one row for each vol."""
    axis_label = re.compile(r"\d[\d.,]*\s*[a-z]{0,6}|.*\d{2}.*[-/. ].*|.*[-/. ].*\d{2}.*", re.IGNORECASE)
    found = [
        (-len(labels), number, delimiter)
        for delimiter, cells in rows.items()
        for number, row in enumerate(cells[:-1])
        if 1 < len(labels := [cell for cell in row[1:] if cell]) <= _MAX_COLUMNS
        and all(len(label) < 30 and axis_label.fullmatch(label) for label in labels)
        and not re.match(r"[-+]?\d", row[0])
        and not (delimiter == "," and re.search("[;\t]", "".join(row)))
    ]
    if not found:
        return None
    _, number, delimiter = min(found)
    header = rows[delimiter][number]
    across = [index for index, cell in enumerate(header) if index and cell]
    body = _read_body(text, number, delimiter, len(header), [0, *across])
    long = body.astype(str).melt(id_vars=0, value_vars=across, ignore_index=False).sort_index(kind="stable")
    long = long[long["value"].str.strip() != ""]

    corner = [key[0] for part in re.split(r"[/\\]", header[0]) for key in recognise([part], {}, {})]
    time = next((meaning for meaning in corner if meaning in ("days", "years")), "expiry")
    down, along = (time, "strike") if corner and corner[0] in ("expiry", "days", "years") else ("strike", time)
    cells = {down: long[0], along: [header[index] for index in long["variable"]], "vol": long["value"]}
    return Table(
        text.name,
        PLAIN,
        delimiter,
        columns={(meaning, ""): pd.Categorical(column) for meaning, column in cells.items()},
        headers={(meaning, ""): meaning for meaning in cells},
        lines=long.index.to_numpy(),
        ragged=np.zeros(len(long), bool),
        above=rows[delimiter][:number],
        below=_footer(text, delimiter),
    )
