"""A file of positions: its sections, and which of their rows are positions."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from calibration.readers.columns import squeezed
from calibration.readers.dates import Stamp, stamps_in
from calibration.readers.headers import Header, Part, read_table
from calibration.readers.sheets import Rows, Sheet
from calibration.readers.text import Number
from jaxopt_desk.positions import columns
from jaxopt_desk.positions.descriptions import described
from jaxopt_pricing import InputError

_BLANK = re.compile(r"-+|–|—|[Nn]/[Aa]|#N/A|nan|None")
_SUMMARY = re.compile(r"((account|grand|overall|sub|positions?) ?)?totals?\b.*|\*?cash( .*)?|pending activity", re.I)
_CASH = re.compile(
    r"money market|\bsweep\b|\bcash reserves\b|fdic.insured|core account|certificate of deposit| CD [\d.]+%", re.I
)
_TRADES = {"exectime", "timeplaced", "datetime", "tprice", "poseffect", "orderid", "transactiontype"}
_OF_CHAINS = "size", "contracts", "lots"
_OF_EXOTICS = {"barrier"}, {"knock"}, {"lower"}, {"upper"}, {"moneyness", "start"}, {"average", "dates"}

Row = tuple[int, list[str]]  # its line, and its cells


class Statement(NamedTuple):
    name: str
    delimiter: str
    cells: pd.DataFrame  # by meaning and by line. `heading` has the ticker of any heading above a row.
    headers: dict[str, str]  # by meaning
    date: Stamp | None  # of the statement, if its title has one
    notes: list[str]
    warnings: list[str]


class _Section(NamedTuple):
    names: list[str]
    rows: list[Row]


@dataclasses.dataclass(frozen=True)
class Positions:
    """The schema of a broker's export or a table of one's own. If it `is_unsized`, it need have no quantities."""

    chosen: Mapping[str, str]
    is_unsized: bool = False
    searched_rows = 20_000  # a statement may list a year's trades first

    def header(self, rows: Rows) -> Header | None:
        if _has_number(rows[-1]) or "quantity" not in (places := self._places(rows[-1])):
            return None
        return Header(frozenset(places), rows[-1]) if places.keys() & columns.IDENTIFYING else None

    def _places(self, names: list[str]) -> dict[str, int]:
        return columns.by_header(names + ["quantity"] * self.is_unsized, self.chosen)

    def table(self, parts: list[Part]) -> Statement:
        if unknown := self.chosen.keys() - {*columns.SPELLINGS, "ignore"}:
            known = ", ".join(columns.SPELLINGS)
            raise InputError(f"--columns does not know {min(unknown)!r}. For positions it takes ignore, {known}.")
        sheet, *others = [part.places[0].sheet for part in parts if part.places] or parts[0].sheets[:1]
        if others:
            names = ", ".join(repr(each.part) for each in (sheet, *others))
            raise InputError(f"{sheet.name} has positions in several parts: {names}. Put the book in one.")
        rows, notes, warnings = list(_rows(sheet)), list[str](), list[str]()
        if not any(part.places for part in parts):
            opening = sheet.delimiter.join(rows[0][1] if rows else [])[:80]
            raise InputError(
                f"{sheet.name} needs a header with a quantity, and a symbol or a strike: it starts {opening!r}. "
                "If they have other names, pass --columns quantity=NAME."
            )
        title = itertools.takewhile(lambda row: not self.header([row[1]]), rows[:8])
        dates = [stamp for _, cells in title for stamp in stamps_in(" ".join(cells), "mdy", sheet.name)]
        headers, tables = dict[str, str](), []
        for section in _held(rows, self, notes):
            section = section if "quantity" in columns.by_header(section.names, self.chosen) else _of_one_each(section)
            places, cells = _positions(sheet.name, section, self.chosen, notes, warnings)
            headers = {meaning: section.names[at] for meaning, at in places.items()} | headers
            tables.append(cells)
        if not sum(map(len, tables)):
            raise InputError(f"{sheet.name} has a header but no positions under it.")
        cells, words = pd.concat(tables).fillna(""), (list(dict.fromkeys(each)) for each in (notes, warnings))
        return Statement(sheet.name, sheet.delimiter, cells, headers, max(dates, default=None), *words)


class _Headers(Positions):
    def table(self, parts: list[Part]) -> Any:
        return [place.header for part in parts for place in part.places]


def is_of_positions(source: Any, chosen: Mapping[str, str]) -> bool:
    """Whether a file has a header that no chain would have. A chain may well have sizes, contracts or lots."""
    found = (header.cells for header in read_table(source, _Headers(chosen)))
    return "quantity" in chosen or any(
        squeezed(names[columns.by_header(names, chosen)["quantity"]]) not in _OF_CHAINS for names in found
    )


def has_exotics(source: Any, chosen: Mapping[str, str]) -> bool:
    return any(each <= header.meanings for header in read_table(source, _Headers(chosen, True)) for each in _OF_EXOTICS)


def _has_number(cells: list[str]) -> bool:
    return any(re.fullmatch(r"\W*\d[\d\W]*", cell) for cell in cells)


def _rows(sheet: Sheet) -> Iterator[Row]:
    for line, row in sheet.rows():
        tidy = [cell if isinstance(cell, Number) else " ".join(cell.split()) for cell in row]
        if any(cells := ["" if _BLANK.fullmatch(cell) else cell for cell in tidy]):
            yield line, cells


def _of_one_each(section: _Section) -> _Section:
    width = len(section.names)
    rows = [(line, [*(cells + [""] * width)[:width], "1", *cells[width:]]) for line, cells in section.rows]
    return _Section([*section.names, "quantity"], rows)


def _held(rows: list[Row], schema: Positions, notes: list[str]) -> list[_Section]:
    """The sections that list what is held. A statement lists its trades and much else too."""
    if any(cells[1:2] == ["Header"] for _, cells in rows):  # each row begins with its section's name and its own role
        notes.append("Only the Open Positions section is read.")
        rows = [
            (line, cells[2:]) for line, cells in rows if cells[0] == "Open Positions" and cells[1] in ("Header", "Data")
        ]
    sections: list[_Section] = []
    is_open = False
    for line, cells in rows:
        if schema.header([cells]):
            sections.append(_Section(cells, []))
            is_open = True
        elif not _has_number(cells) and len(columns.by_header(cells, {})) > 1 and sum(map(bool, cells)) > 3:
            is_open = False  # the header of some other table
        elif is_open:
            sections[-1].rows.append((line, cells))
    held = [section for section in sections if not _TRADES & set(map(squeezed, section.names))]
    notes += ["Its lists of trades and orders are left out."] * (0 < len(held) < len(sections))
    return held or sections


def _positions(
    name: str, section: _Section, chosen: Mapping[str, str], notes: list[str], warnings: list[str]
) -> tuple[dict[str, int], pd.DataFrame]:
    names, places, heading, summing = section.names, columns.by_header(section.names, chosen), "", 0
    kept: dict[int, list[str]] = {}
    has_headings = squeezed(names[places.get("symbol", 0)]) == "instrument" and "strike" not in places
    for line, cells in section.rows:
        cells = cells + [""] * (len(names) - len(cells))
        row = {meaning: cells[at] for meaning, at in places.items()}
        if has_headings and re.fullmatch(r"[/$.]?[A-Z][A-Z\d./:]{0,12}", row["symbol"]):
            # A heading with a quantity sums the rows under it, and stands for them only if there are none.
            heading, summing = row["symbol"], line
            kept |= {line: [*cells[: len(names)], heading]} if row["quantity"] not in ("", "0") else {}
        elif row.get("detail", "").lower() == "lot" or (
            row["quantity"] == "0" and (heading or "closed" in map(str.lower, cells))
        ):
            continue
        elif _is_aside(cells, row):
            notes.append(f"Line {line} is not a position: {(row.get('symbol') or next(filter(None, cells)))[:40]!r}.")
        elif any(cells[len(names) :]):
            raise InputError(f"Line {line} of {name} has more cells than the header.")
        else:
            kept.pop(summing, None)
            kept[line] = [*cells[: len(names)], heading]
    table = pd.DataFrame(list(kept.values()), list(kept), range(len(names) + 1), dtype=object)
    places, of_columns = columns.meanings(names, [set(table[at]) - {""} for at in range(len(names))], chosen)
    warnings += of_columns
    if unused := [header for at, header in enumerate(names) if header and at not in places.values()]:
        notes.append(f"Columns not used: {', '.join(unused)}.")
    return places, pd.DataFrame({meaning: table[at] for meaning, at in (places | {"heading": len(names)}).items()})


def _is_aside(cells: list[str], row: dict[str, str]) -> bool:
    """Totals, cash, titles and lines of prose."""
    label, first = row.get("symbol") or row.get("description", ""), next(filter(None, cells))
    is_named = any(described(row.get(meaning, "")).listing.kind for meaning in ("symbol", "description"))
    if is_named or re.search(r"\d.* (c|p|call|put)$", label, re.I):
        return False
    if (re.fullmatch(r"\w+\*\*", label) and not row.get("expiry")) or columns.product_named(
        row.get("product", "")
    ) == "cash":
        return True
    if not row.get("expiry") and (_SUMMARY.fullmatch(label or first) or _CASH.search(row.get("description", label))):
        return label != "CASH" or not row["quantity"]  # which is also a ticker
    if row.get("strike") or row.get("expiry") or row.get("contract"):
        return False
    if re.search("[$€£]", row["quantity"]) and not re.fullmatch(r"[A-Z.]{1,5}", label):  # a balance under the table
        return True
    has_quantity = bool(re.fullmatch(r"[-+−(]?[\d.,' ]+[-)]?", row["quantity"]))
    is_ticker = bool(re.fullmatch(r"[$^/]?[A-Z]{1,5}([./ -][A-Z])?", label))
    return not (has_quantity or is_ticker) and (not row["quantity"] or (" " in label and sum(map(bool, cells)) < 3))
