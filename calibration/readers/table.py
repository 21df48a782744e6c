"""One table from all the blocks of a source: its recognised columns, and the lines around it."""

import dataclasses
import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from calibration.readers import deltas, grid, headers, titles
from calibration.readers.choosing import choose, might_be, with_telling_cells
from calibration.readers.columns import PRICES, Key, recognise, squeezed
from calibration.readers.delimited import categorical, cells_of, is_filled, read_columns, repeated
from calibration.readers.headers import Rows, Section
from calibration.readers.text import Text
from calibration.readers.vendors import PLAIN, Vendor, identify
from jaxopt_pricing import InputError

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|summe:?|gesamt:?|合计", re.IGNORECASE)
_SMALL = 200_000  # characters: a block so small is searched for titles in every column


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
    above: Rows
    below: Rows
    unused: Mapping[str, list[str]] = dataclasses.field(default_factory=dict)  # some cells, by header

    def has(self, meaning: str) -> bool:
        return any(key[0] == meaning for key in self.columns)

    def lacks(self, what: str, example: str) -> InputError:
        advice = self.might_hold(example) or f" If it has another name, pass --columns {example}=NAME."
        return InputError(f"{self.name} has no {what} column.{advice}")

    def might_hold(self, meaning: str) -> str:
        """A sentence that names the unused columns which could have this meaning, or nothing."""
        names = [repr(header) for header, cells in self.unused.items() if might_be(meaning, cells)]
        return f" If the {meaning} is in {' or '.join(names[:6])}, pass --columns {meaning}=NAME." * bool(names)


def find_table(texts: list[Text], chosen: Mapping[str, str], anchors: tuple[str, ...] = ("strike", "symbol")) -> Table:
    """Every block whose header has an anchor among its meanings, or else a grid of vols."""
    blocks: list[Table] = []
    asides: Rows = []
    errors = []
    for text in texts:
        rows = headers.opening_rows(text.content)
        try:
            blocks += _blocks(text, rows, chosen, anchors, len(texts) > 1)
        except _NoTableError as error:
            errors.append((-len(text.content), str(error)))
            asides += rows.get(",", [])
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


def _blocks(
    text: Text, rows: dict[str, Rows], chosen: Mapping[str, str], anchors: tuple[str, ...], is_one_of_many: bool
) -> Iterator[Table]:
    found = headers.candidates(rows, chosen)
    anchored = [each for each in found if each.meanings.intersection(anchors) or _may_list_symbols(each, anchors)]
    most = len(found[0].meanings) if found else 0
    if "strike" in anchors and not (anchored and "strike" in anchored[0].meanings) and (by := deltas.unrolled(rows)):
        yield _made_table(text, by.cells, by.lines, by.above, by.delimiter)
        return
    if not anchored or len(anchored[0].meanings) < 2:
        if "strike" in anchors and most < 3 and (place := grid.grid_header(rows)):
            (line, delimiter), own = place, rows[place[1]]
            yield _made_table(text, *grid.unrolled(text, own[line], line, delimiter), own[:line], delimiter)
            return
        if not anchored or most >= 3:
            sample = ", ".join(found[0].cells) if found else text.content[:1000].strip().partition("\n")[0]
            raise _NoTableError(
                f"{text.name} has no header with a {anchors[0]} column: it has {sample[:80]!r}. "
                f"Name the columns with --columns, as in --columns {anchors[0]}=NAME."
            )
    best = anchored[0]
    for meaning, name in chosen.items():
        if squeezed(name) not in map(squeezed, best.cells):
            known = ", ".join(best.cells)
            raise _NoTableError(f"--columns gives {name!r} for {meaning}, but {text.name} has only: {known}.")
    named = titles.updated({}, text.part) | ({"ticker": text.part} if re.fullmatch("[A-Z]{1,5}", text.part) else {})
    in_force: dict[int, titles.Facts] = {}
    for section in headers.sections(text.content, best, rows[best.delimiter], chosen):
        panels = headers.panels(section.header.cells)
        for number, panel in enumerate(panels):
            facts = in_force.get(number, named)
            for row in section.above:
                is_shared = not any(row[panels[0].stop :])
                facts = titles.updated(
                    facts, " ".join(row if is_shared else row[panel.start * (number > 0) : panel.stop])
                )
            block, in_force[number] = _block(text, section, [*range(panels[0].start), *panel], facts, chosen)
            if is_one_of_many:
                block.columns["part", ""] = repeated(text.part, len(block.lines))
            yield block


def _may_list_symbols(header: headers.Header, anchors: tuple[str, ...]) -> bool:
    is_labelled = "underlying" in header.meanings or not header.cells[0]
    return "symbol" in anchors and is_labelled and header.meanings >= {"bid", "ask"}


def _block(
    text: Text, section: Section, places: list[int], facts: titles.Facts, chosen: Mapping[str, str]
) -> tuple[Table, titles.Facts]:
    """The table in these columns of a section, and the facts in force at its end."""
    (_, cells, _, line, delimiter), above, body = section
    names, vendor = [cell if index in places else "" for index, cell in enumerate(cells)], identify(cells)
    likely = recognise(names, chosen, vendor.renamed, headers.has_puts_first(above))
    opening = [
        row for each in body[:100_000].split("\n", 40)[:40] if sum(map(bool, row := cells_of(each, delimiter))) > 2
    ]
    sample = {at: own for at in places if (own := [row[at] for row in opening if row[at : at + 1] not in ([], [""])])}
    likely = with_telling_cells(likely, sample, set(chosen))
    wanted = {0, *(places if len(body) < _SMALL else []), *(index for each in likely.values() for index in each)}
    read = read_columns(text.name, body, delimiter, len(cells), sorted(wanted))
    positions = choose(likely, read, names, set(chosen))
    columns, count = {key: read[index] for key, index in positions.items()}, len(read[0])

    spoken_for = {index for indices in likely.values() for index in indices}

    told, starts = [facts], [0]
    if ("strike", "") in columns:
        strikes = columns["strike", ""]
        is_number = np.array([bool(re.fullmatch(r"\W*[\d., ']+\w?\s*", cell)) for cell in strikes.categories], bool)
        priced = [column for key, column in columns.items() if key[0] in (*PRICES, "vol") and not is_number.all()]
        prices = [*map(is_filled, priced)]
        for row in np.flatnonzero(~is_number[strikes.codes] & (np.sum(prices, axis=0) < 2))[:10_000]:
            own = [cell for index in places if index in read and (cell := read[index][row].strip())]
            if (
                len(own := own or [read[0][row]]) < 4
                and (following := titles.updated(told[-1], " ".join(own))) != told[-1]
            ):
                told, starts = [*told, following], [*starts, row]
    for fact in {name for each in told for name in each}:
        columns[f"title_{fact}", ""] = categorical(np.array([each.get(fact, "") for each in told])).repeat(
            np.diff([*starts, count])
        )

    totals = np.array([bool(_TOTAL.fullmatch(label.strip())) for label in read[0].categories.tolist()], bool)
    kept = ~totals[read[0].codes] if totals.any() and not totals.all() else slice(None)
    return Table(
        text.name,
        vendor,
        delimiter,
        columns={key: column[kept] for key, column in columns.items()},
        headers=dict.fromkeys(columns, "titles") | {key: cells[index] for key, index in positions.items()},
        lines=(np.arange(count) + line + 2)[kept],
        ragged=is_filled(read[len(cells)])[kept],
        above=above,
        below=_footer(text, delimiter),
        unused={cells[at]: own for at, own in sample.items() if cells[at] and at not in spoken_for},
    ), told[-1]


def _made_table(text: Text, cells: dict[str, pd.Categorical], lines: np.ndarray, above: Rows, delimiter: str) -> Table:
    columns, names = {(meaning, ""): column for meaning, column in cells.items()}, {(each, ""): each for each in cells}
    ragged = np.zeros(len(lines), bool)
    return Table(text.name, PLAIN, delimiter, columns, names, lines, ragged, above, _footer(text, delimiter))


def _stacked(blocks: list[Table]) -> Table:
    def whole(key: Key) -> pd.Categorical:
        parts = [block.columns[key] if key in block.columns else repeated("", len(block.lines)) for block in blocks]
        joined = union_categoricals(parts)
        return joined.rename_categories(joined.categories.astype(object))

    return dataclasses.replace(
        blocks[0],
        columns={key: whole(key) for key in dict.fromkeys(key for block in blocks for key in block.columns)},
        headers={key: name for block in blocks[::-1] for key, name in block.headers.items()},
        lines=np.concatenate([block.lines for block in blocks]),
        ragged=np.concatenate([block.ragged for block in blocks]),
    )


def _footer(text: Text, delimiter: str) -> Rows:
    rows = [cells_of(line, delimiter) for line in text.content[-5000:].split("\n")[-12:]]
    return [row for row in rows if 0 < sum(map(bool, row)) < 3]
