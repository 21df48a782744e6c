"""One table from all the blocks of a source: its recognised columns, and the lines around it."""

import dataclasses
import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from calibration.readers import deltas, grid, headers, titles
from calibration.readers.choosing import choose, might_be, with_telling_cells
from calibration.readers.columns import PRICES, Key, recognise, squeezed
from calibration.readers.headers import SEARCHED_LINES, Header, Part, Section
from calibration.readers.sheets import Rows, Sheet, categorical, parsed, repeated, taken
from calibration.readers.text import text_of
from calibration.readers.vendors import PLAIN, Vendor, identify
from jaxopt_pricing import InputError

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|summe:?|gesamt:?|合计", re.IGNORECASE)
_SMALL = 3000  # rows: a block so small is searched for titles in every column


@dataclasses.dataclass
class Table:
    """The recognised columns of a file, and the rows around them."""

    name: str
    vendor: Vendor
    delimiter: str
    columns: dict[Key, pd.Categorical]
    headers: dict[Key, str]
    lines: np.ndarray  # each row's line number
    ragged: np.ndarray  # rows with more cells than the header
    above: Rows
    below: Rows
    unused: Mapping[str, list[str]] = dataclasses.field(default_factory=dict)  # some cells, by header

    def has(self, meaning: str) -> bool:
        return any(key[0] == meaning for key in self.columns)

    def take(self, rows: np.ndarray) -> "Table":
        columns = {key: taken(column, rows) for key, column in self.columns.items()}
        return dataclasses.replace(self, columns=columns, lines=self.lines[rows], ragged=self.ragged[rows])

    def lacks(self, what: str, example: str) -> InputError:
        advice = self.might_hold(example) or f" If it has another name, pass --columns {example}=NAME."
        return InputError(f"{self.name} has no {what} column.{advice}")

    def might_hold(self, meaning: str) -> str:
        """A sentence that names the unused columns which could have this meaning, or nothing."""
        names = [repr(header) for header, cells in self.unused.items() if might_be(meaning, cells)]
        return f" If the {meaning} is in {' or '.join(names[:6])}, pass --columns {meaning}=NAME." * bool(names)


@dataclasses.dataclass(frozen=True)
class Named:
    """The schema of a table whose headers are in `spellings.py`, or were `chosen`. One of them is an anchor."""

    chosen: Mapping[str, str]
    anchors: tuple[str, ...] = ("strike", "symbol")
    searched_rows = SEARCHED_LINES

    def header(self, rows: Rows) -> Header | None:
        return headers.quotes_header(rows, self.chosen)

    def table(self, parts: list[Part]) -> Table:
        """Every block under such a header, or else a grid of vols."""
        blocks, asides, errors = list[Table](), Rows(), []
        for part in parts:
            try:
                blocks += _blocks(part, self.chosen, self.anchors, len(parts) > 1)
            except _NoTableError as error:
                errors.append((-(sheet := part.sheets[0]).length, str(error)))
                asides += sheet.head[:SEARCHED_LINES] * (sheet.delimiter == "," and any(row[1:] for row in sheet.head))
        if not blocks:
            raise InputError(min(errors)[1])
        for meanings in (PRICES, ("vol",)):  # a sheet of Greeks or of notes holds no quotes
            if quoted := [block for block in blocks if any(map(block.has, meanings))]:
                blocks = quoted
                break
        table = blocks[0] if len(blocks) == 1 else _stacked(blocks)
        if not len(table.lines):
            raise InputError(f"{table.name} has a header but no rows, so it is empty.")
        return dataclasses.replace(table, above=asides + table.above)


class _NoTableError(InputError):
    """Another sheet may have one."""


def _blocks(part: Part, chosen: Mapping[str, str], anchors: tuple[str, ...], is_one_of_many: bool) -> Iterator[Table]:
    (sheet, *_), found = part.sheets, [each.header for each in part.places]
    anchored = [each for each in part.places if _is_anchored(each.header, anchors)]
    meanings, most = anchored[0].header.meanings if anchored else (), len(found[0].meanings) if found else 0
    if "strike" in anchors and "strike" not in meanings:
        made = deltas.unrolled(part.sheets) or (len(meanings) < 2 and most < 3 and grid.unrolled(part.sheets))
        if made:
            columns = {(meaning, ""): categorical(cells) for meaning, cells in made.cells.items()}
            (_, lines, above, sheet), names = made, {key: key[0] for key in columns}
            yield Table(sheet.name, PLAIN, sheet.delimiter, columns, names, lines, lines < 0, above, sheet.footer)
            return
    if not anchored or (len(meanings) < 2 and most >= 3):
        sample = ", ".join(found[0].cells if found else next((cells for _, cells in sheet.rows() if any(cells)), []))
        raise _NoTableError(
            f"{sheet.name} has no header with a {anchors[0]} column: it has {sample[:80]!r}. "
            f"Name the columns with --columns, as in --columns {anchors[0]}=NAME."
        )
    best, sheet, _ = anchored[0]
    for meaning, name in chosen.items():
        if squeezed(name) not in map(squeezed, best.cells):
            known = ", ".join(best.cells)
            raise _NoTableError(f"--columns gives {name!r} for {meaning}, but {sheet.name} has only: {known}.")
    named = titles.updated({}, sheet.part) | ({"ticker": sheet.part} if re.fullmatch("[A-Z]{1,5}", sheet.part) else {})
    in_force: dict[int, titles.Facts] = {}
    for section in headers.sections(anchored[0], chosen):
        panels = headers.panels(section.cells)
        for number, panel in enumerate(panels):
            facts = in_force.get(number, named)
            for row in section.above:
                is_shared = not any(row[panels[0].stop :])
                facts = titles.updated(
                    facts, " ".join(row if is_shared else row[panel.start * (number > 0) : panel.stop])
                )
            block, in_force[number] = _block(sheet, section, [*range(panels[0].start), *panel], facts, chosen)
            if is_one_of_many:
                block.columns["part", ""] = repeated(sheet.part, len(block.lines))
            yield block


def _is_anchored(header: Header, anchors: tuple[str, ...]) -> bool:
    may_list_symbols = ("underlying" in header.meanings or not header.cells[0]) and header.meanings >= {"bid", "ask"}
    return bool(header.meanings.intersection(anchors)) or ("symbol" in anchors and may_list_symbols)


def _block(
    sheet: Sheet, section: Section, places: list[int], facts: titles.Facts, chosen: Mapping[str, str]
) -> tuple[Table, titles.Facts]:
    """The table in these columns of a section, and the facts in force at its end."""
    cells, above, opening, body = section
    names, vendor = [cell if index in places else "" for index, cell in enumerate(cells)], identify(cells)
    likely = recognise(names, chosen, vendor.renamed, headers.has_puts_first(above))
    opening = [row for row in opening if sum(map(bool, row)) > 2]
    sample = {at: own for at in places if (own := [row[at] for row in opening if row[at : at + 1] not in ([], [""])])}
    likely = with_telling_cells(likely, sample, set(chosen))
    is_small = min(body.stop, sheet.length) - body.start < _SMALL
    spoken_for = {index for indices in likely.values() for index in indices}
    read = sheet.columns({0, len(cells), *places * is_small, *spoken_for}, body)
    positions = choose(likely, read, names, set(chosen))
    columns, count = {key: read[index] for key, index in positions.items()}, len(read[0])

    told, starts = [facts], [0]
    if ("strike", "") in columns:
        is_number = parsed(columns["strike", ""], lambda cell: bool(re.fullmatch(r"\W*[\d., ']+\w?", cell)))
        prices = [column != "" for key, column in columns.items() if key[0] in (*PRICES, "vol")]
        for row in np.flatnonzero(~is_number & (np.sum(prices, axis=0) < 2))[:10_000]:
            own = [cell for index in places if index in read and (cell := text_of(read[index][row]))]
            if (
                len(own := own or [text_of(read[0][row])]) < 4
                and (following := titles.updated(told[-1], " ".join(own))) != told[-1]
            ):
                told, starts = [*told, following], [*starts, row]
    for fact in {name for each in told for name in each}:
        columns[f"title_{fact}", ""] = categorical([each.get(fact, "") for each in told]).repeat(
            np.diff([*starts, count])
        )

    totals = parsed(read[0], lambda cell: bool(_TOTAL.fullmatch(cell)))
    kept = ~totals if totals.any() and not totals.all() else slice(None)
    return Table(
        sheet.name,
        vendor,
        sheet.delimiter,
        columns={key: column[kept] for key, column in columns.items()},
        headers=dict.fromkeys(columns, "titles") | {key: cells[index] for key, index in positions.items()},
        lines=sheet.lines[body][kept],
        ragged=(read[len(cells)] != "")[kept],
        above=above,
        below=sheet.footer,
        unused={cells[at]: own for at, own in sample.items() if cells[at] and at not in spoken_for},
    ), told[-1]


def _stacked(blocks: list[Table]) -> Table:
    def whole(key: Key) -> pd.Categorical:
        parts = [block.columns[key] if key in block.columns else repeated("", len(block.lines)) for block in blocks]
        return categorical(np.concatenate(parts))

    return dataclasses.replace(
        blocks[0],
        columns={key: whole(key) for key in dict.fromkeys(key for block in blocks for key in block.columns)},
        headers={key: name for block in blocks[::-1] for key, name in block.headers.items()},
        lines=np.concatenate([block.lines for block in blocks]),
        ragged=np.concatenate([block.ragged for block in blocks]),
    )
