"""Where the headers are. A text may have sections one above another, and each may have panels side by side."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from calibration.readers.columns import PRICES, meaning_of, recognise, side_of, squeezed
from calibration.readers.delimited import cells_of

MAX_COLUMNS, SEARCHED_LINES = 2000, 60
_NUMBER = re.compile(r"[-+$]?\d[\d.,' ]*[%a-z]?")

Rows = list[list[str]]


class Header(NamedTuple):
    meanings: frozenset[str]
    cells: list[str]
    first: int  # its first and last lines, from 0
    last: int
    delimiter: str


class Section(NamedTuple):
    header: Header
    above: Rows  # the lines since the last row of numbers
    body: str


def opening_rows(content: str) -> dict[str, Rows]:
    """The first lines, as each delimiter would split them."""
    head = content[:1_000_000].split("\n", SEARCHED_LINES)[:SEARCHED_LINES]
    return {mark: [cells_of(line, mark) for line in head] for mark in ",;\t|" if any(mark in line for line in head)}


def candidates(rows: dict[str, Rows], chosen: Mapping[str, str]) -> list[Header]:
    """The lines that may be headers, likeliest first."""
    found = [_header_at(cells, line, mark, chosen) for mark, cells in rows.items() for line in range(len(cells))]
    return sorted(filter(None, found), key=lambda each: (-len(each.meanings), -len(each.cells), each.last))


def _is_data(row: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row) > 1


def _header_at(rows: Sequence[list[str]], line: int, delimiter: str, chosen: Mapping[str, str]) -> Header | None:
    """The header that ends on this line, which may have begun on the one before."""
    row = rows[line]
    if not 1 < len(row) <= MAX_COLUMNS or (_is_data(row) and not chosen and not _meanings(row, {}) & {"strike"}):
        return None
    alone = Header(_meanings(row, chosen), row, line, line, delimiter)
    if not alone.meanings or not line or _is_data(upper := rows[line - 1]):
        return alone if alone.meanings else None
    joined = [_joined(*pair) for pair in itertools.zip_longest(upper[:MAX_COLUMNS], row, fillvalue="")]
    both = Header(_meanings(joined, chosen), joined, line - 1, line, delimiter)
    return both if "strike" in both.meanings - alone.meanings and not _is_data(row) else alone


def _joined(upper: str, lower: str) -> str:
    return f"{upper} {lower}" if meaning_of(f"{upper} {lower}") and not side_of(upper) else lower or upper


def _meanings(row: list[str], chosen: Mapping[str, str]) -> frozenset[str]:
    return frozenset(
        key[0] for key in recognise([cell for cell in row if chosen or not cell[:1].isdigit()], chosen, {})
    )


def sections(content: str, best: Header, opening: Rows, chosen: Mapping[str, str]) -> list[Section]:
    """Cut the text at every header that shares its strike column's name with the `best` one."""
    anchor = next((cell for cell in best.cells if meaning_of(cell) == "strike"), "").partition(" ")[0]
    if len(anchor) < 3 or content.find(anchor, content.find(anchor) + 1) < 0:
        body = content.split("\n", best.last + 1)[best.last + 1 :] or [""]
        return [Section(best, opening[: best.first + (best.first < best.last)], body[0])]
    lines, headers = content.split("\n"), {best.last: best}
    for line in [number for number, each in enumerate(lines) if anchor in each]:
        near = {at: cells_of(lines[at], best.delimiter) for at in range(max(line - 1, 0), min(line + 2, len(lines)))}
        found = [_header_at(near, at, best.delimiter, chosen) for at in (line, line + 1) if at in near]  # type: ignore[arg-type]
        found = [each for each in found if each and len(each.meanings) > 1 and "strike" in each.meanings]
        if header := max(found, key=lambda each: len(each.meanings), default=None):  # type: ignore[union-attr]
            headers[header.last] = header
    ordered, parts = [headers[line] for line in sorted(headers)], list[Section]()
    for header, following in itertools.zip_longest(ordered, ordered[1:]):
        before = (
            cells_of(line, best.delimiter)
            for line in reversed(lines[max(header.last - SEARCHED_LINES, 0) : header.last])
        )
        above = list(itertools.takewhile(lambda row: not _is_data(row), before) if parts else before)[::-1]
        parts.append(Section(header, above, "\n".join(lines[header.last + 1 : following and following.first])))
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
