"""Where the headers are. A sheet may have sections one above another, and each may have panels side by side."""

import itertools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, TypeVar

from calibration.readers.columns import PRICES, meaning_of, recognise, side_of, squeezed
from calibration.readers.containers import sheets_of
from calibration.readers.sheets import MAX_COLUMNS, Rows, Sheet

SEARCHED_LINES, _SAMPLE = 60, 40
_NUMBER = re.compile(r"[-+$]?\d[\d.,' ]*[%a-z]?")

T = TypeVar("T", covariant=True)


class Header(NamedTuple):
    meanings: frozenset[str]
    cells: list[str]
    height: int = 1  # in rows


class Place(NamedTuple):
    header: Header
    sheet: Sheet
    row: int  # the header's last, from 0


class Part(NamedTuple):
    """A file, or a sheet or a member of one."""

    sheets: list[Sheet]  # what it may be
    places: list[Place]  # the rows that may be its header, likeliest first


class Schema(Protocol[T]):
    """One kind of table: how to know its header, and what to make of the rows under it."""

    @property
    def searched_rows(self) -> int: ...

    def header(self, rows: Rows) -> Header | None:
        """The one that ends with the last of these few rows, if one does."""

    def table(self, parts: list[Part]) -> T: ...


def read_table(source: Any, schema: Schema[T]) -> T:
    """The one way in for a file, a DataFrame or records. The delimiter is the one that gives the fullest header."""
    parts = []
    for sheets in sheets_of(source):
        places = []
        for sheet in sheets:
            rows = [cells for _, cells in sheet.rows(schema.searched_rows)]
            for at, row in enumerate(rows):
                if 1 < len(row) <= MAX_COLUMNS and (header := schema.header(rows[max(at - 2, 0) : at + 1])):
                    places.append(Place(header, sheet, at))
        places.sort(key=lambda each: (-len(each.header.meanings), -len(each.header.cells), each.row))
        parts.append(Part(sheets, places))
    return schema.table(parts)


class Section(NamedTuple):
    cells: list[str]  # of its header
    above: Rows  # since the last row of numbers
    opening: Rows
    body: slice


def is_data(row: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row) > 1


def quotes_header(rows: Rows, chosen: Mapping[str, str]) -> Header | None:
    """The header that ends with the last row, and may have begun on the one before."""
    upper, row = [[], *rows][-2:]
    if is_data(row) and not chosen and "strike" not in _meanings(row, {}):
        return None
    alone = Header(_meanings(row, chosen), row)
    if not alone.meanings or is_data(upper):
        return alone if alone.meanings else None
    joined = [_joined(*pair) for pair in itertools.zip_longest(upper, row, fillvalue="")]
    both = Header(_meanings(joined, chosen), joined, 2)
    return both if "strike" in both.meanings - alone.meanings and not is_data(row) else alone


def _joined(upper: str, lower: str) -> str:
    return f"{upper} {lower}" if meaning_of(f"{upper} {lower}") and not side_of(upper) else lower or upper


def _meanings(row: list[str], chosen: Mapping[str, str]) -> frozenset[str]:
    return frozenset(
        key[0] for key in recognise([cell for cell in row if chosen or not cell[:1].isdigit()], chosen, {})
    )


def sections(best: Place, chosen: Mapping[str, str]) -> list[Section]:
    """Cut the sheet at every header that shares its strike column's name with the `best` one."""
    sheet, headers, rows = best.sheet, {best.row: best.header}, dict(enumerate(best.sheet.head))
    anchor = next((cell for cell in best.header.cells if meaning_of(cell) == "strike"), "").partition(" ")[0]
    if len(anchor) > 2 and sheet.mentions(anchor) > sum(anchor in cell for cell in best.header.cells):
        marks = [at for at, (_, row) in enumerate(sheet.rows()) if anchor in "".join(row)]
        near = {at + step for at in marks for step in range(-SEARCHED_LINES, _SAMPLE)}
        rows |= {at: row for at, (_, row) in enumerate(sheet.rows()) if at in near}
        for mark in marks:
            found = {at: quotes_header([rows.get(at - 1, []), rows.get(at, [])], chosen) for at in (mark, mark + 1)}
            sound = [(at, each) for at, each in found.items() if each and each.meanings > {"strike"}]
            headers |= sorted(sound, key=lambda each: -len(each[1].meanings))[:1]
    parts = list[Section]()
    for at, following in itertools.pairwise([*sorted(headers), sheet.length + 2]):
        before = [rows[row] for row in range(at - 1, max(at - SEARCHED_LINES, 0) - 1, -1)]
        above = list(itertools.takewhile(lambda row: not is_data(row), before) if parts else before)[::-1]
        end = following + 1 - headers.get(following, best.header).height
        opening = [rows.get(row, []) for row in range(at + 1, min(at + 1 + _SAMPLE, end))]
        parts.append(Section(headers[at].cells, above, opening, slice(at + 1, end)))
    return parts


def panels(cells: list[str]) -> list[range]:
    """The columns of each table that stands beside another. Any that come before the first belong to all."""
    names = [re.sub(r"\.\d+$", "", cell) for cell in cells]
    strikes = [at for at, name in enumerate(names) if meaning_of(name) == "strike"]
    strikes = [at for at in strikes if squeezed(names[at]) == squeezed(names[strikes[0]])]
    if len(strikes) > 1:
        lead, most = 0, min(strikes[0], strikes[1] - strikes[0] - 1)
        while lead < most and names[strikes[0] - lead - 1] == names[strikes[1] - lead - 1]:
            lead += 1
        found = [range(*ends) for ends in itertools.pairwise([*(at - lead for at in strikes), len(cells)])]
        if all(any(meaning_of(names[at]) in (*PRICES, "vol") for at in panel) for panel in found):
            return found
    return [range(len(cells))]


def has_puts_first(above: Rows) -> bool:
    labels = [sides for row in above[-3:] if len(set(sides := [*filter(None, map(side_of, row))])) == 2]
    return bool(labels) and labels[-1][0] == "put"
