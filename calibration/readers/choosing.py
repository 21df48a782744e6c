"""Which of several likely columns has a meaning, judged by their cells."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from calibration.readers.columns import Key, squeezed
from calibration.readers.dates import has_date, parse_tenor
from calibration.readers.spellings import FLAGS, KINDS
from calibration.readers.symbols import parse_symbol
from calibration.readers.text import text_of

_SAMPLE = 40


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"\W*\d[\d\W]*(e[-+]?\d+)?\W*(usd|eur|gbp|chf)?", cell, re.I))


_SUITS: dict[str, Callable[[str], bool]] = {
    "date": lambda cell: has_date(cell) or (_is_number(cell) and len(cell) > 4 and ":" not in cell),
    "clock": lambda cell: bool(re.match(r"\d\d?:\d\d", cell)),
    "expiry": lambda cell: has_date(cell) or _is_number(cell) or parse_tenor(cell) > 0,
    "kind": lambda cell: cell.lower().rstrip(".") in KINDS or cell.lower() in FLAGS,
    "spot": _is_number,
    "price": lambda cell: not has_date(cell),  # a column called settlement may hold either
    "exercise": lambda cell: cell[:1].lower() in ("a", "e", "美", "欧", "b"),
}


_TELLING: dict[str, Callable[[str], object]] = {
    "symbol": lambda cell: parse_symbol(cell).kind,
    "exercise": lambda cell: cell.lower() in ("american", "european"),
    "kind": lambda cell: cell.lower() in ("call", "put", "c", "p", "calls", "puts"),
}


def with_telling_cells(
    likely: dict[Key, list[int]], sample: dict[int, list[str]], named: set[str]
) -> dict[Key, list[int]]:
    """The columns that may have each meaning, with those whose cells could mean nothing else, whatever their header."""
    found = dict(likely)
    for meaning, test in _TELLING.items():
        telling = [index for index, cells in sample.items() if len(cells) > 1 and all(map(test, cells))]
        known = [index for key, indices in likely.items() if key[0] == meaning for index in indices]
        if len(telling) == 1 and meaning not in named and telling[0] not in known:
            found = {
                key: rest for key, indices in found.items() if (rest := [at for at in indices if at != telling[0]])
            }
            found[meaning, ""] = [*found.get((meaning, ""), []), *telling]
    return found


def might_be(meaning: str, cells: list[str]) -> bool:
    """Whether a column that is not used could hold this."""
    if meaning in ("date", "expiry"):
        return any(has_date(cell) or re.fullmatch(r"1\d{9}(\d{3})?", cell) for cell in cells[:5])
    if meaning == "kind":
        return len(set(cells)) <= 2
    return all(map(_is_number, cells)) and not has_date(cells[0]) and (meaning != "spot" or len(set(cells)) <= 3)


def choose(
    likely: dict[Key, list[int]], columns: dict[int, pd.Categorical], headers: list[str], named: set[str]
) -> dict[Key, int]:
    """A column for each meaning. Those that the user `named` are taken as they are."""

    def suits(index: int, test: Callable[[str], object]) -> bool:
        cells = columns[index].categories
        return any(test(text_of(cell)) for cell in cells[:: len(cells) // _SAMPLE + 1].tolist() if cell != "")

    found = {}
    for key, indices in likely.items():
        sound = [index for index in indices if suits(index, _SUITS.get(key[0], bool))]
        if sound or key[0] not in ("clock", "spot") and squeezed(headers[indices[0]]) != "settlement":
            found[key] = (sound or indices)[0]
    if {"symbol", "underlying"} & named:
        return found

    # "Symbol" and "Ticker" each name contracts in some files, and the underlying in others.
    labels = [*likely.get(("symbol", ""), []), *likely.get(("underlying", ""), [])]
    labels += [
        index
        for index in likely.get(("spot", ""), [])
        if squeezed(headers[index]) == "underlying" and not suits(index, _is_number)
    ]
    listed = [index for index in [*labels, 0] if suits(index, lambda cell: parse_symbol(cell).kind)]
    strikes = columns[found["strike", ""]] if ("strike", "") in found else None
    contracts = [index for index in labels if strikes is None or _names_contracts(columns[index], strikes)]
    tickers = sorted(
        set(labels) - {*listed, *contracts},
        key=lambda index: (index not in likely.get(("underlying", ""), []), labels.index(index)),
    )
    if listed:
        tickers += [index for index in likely.get(("underlying", ""), []) if strikes is None and index not in listed]
    symbols = [] if any(key[0] == "symbol" and key[1] for key in found) and not set(listed) & set(labels) else listed
    for meaning, indices in [
        ("symbol", symbols + contracts or likely.get(("symbol", ""), [])),
        ("underlying", tickers),
    ]:
        found.pop((meaning, ""), None)
        if filled := [index for index in indices if suits(index, bool)]:
            found[meaning, ""] = filled[0]
    return found


def _names_contracts(labels: pd.Categorical, strikes: pd.Categorical) -> bool:
    """Whether most labels go with just one strike."""
    pairs = pd.unique(labels.codes.astype(np.int64) * len(strikes.categories) + strikes.codes)
    return len(labels.categories) > 2 and len(pairs) < 1.5 * len(labels.categories)
