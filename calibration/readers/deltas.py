"""Vols by delta: calls and puts, or the money with risk reversals and butterflies. A delta is never a strike."""

import math
import re

import numpy as np

from calibration.readers.columns import meaning_of, squeezed
from calibration.readers.dates import has_date, parse_tenor
from calibration.readers.grid import Unrolled
from calibration.readers.headers import SEARCHED_LINES
from calibration.readers.sheets import Rows, Sheet
from jaxopt_pricing import InputError

_PARTS = {"c": "call", "p": "put", "rr": "rr", "riskreversal": "rr", "bf": "bf", "fly": "bf", "butterfly": "bf"}
_PARTS |= {"call": "call", "put": "put", "str": "bf", "strangle": "bf"}
_PART, _SIZE = f"(?P<part>{'|'.join(_PARTS)})", r"(?P<size>\d\d?)(?:d|delta|δ)?"
_LABELS = [re.compile(f"{first}{second}(?:vol)?") for first, second in [(_SIZE, _PART), (_PART, _SIZE)]]

AT_FORWARD = 2.0  # stands for the delta of an option that is struck there
Label = tuple[str, float]  # a part, and the size of its delta


def unrolled(sheets: list[Sheet]) -> Unrolled | None:
    """The expiries may run down or across. A put's `delta` is negative, and that of the money is 0."""
    for sheet in sheets:
        table = sheet.head[:SEARCHED_LINES]
        for start, row in enumerate(table):
            across = [
                list(column) for column in zip(*(each for each in table[start:] if len(each) == len(row)), strict=True)
            ]
            for body, is_turned in [(table[start:], False), (across, True)] if len(row) > 2 else []:
                if found := _vols(body):
                    if len(table) == SEARCHED_LINES and any(table[-1]):
                        raise InputError(f"Vols by delta are read for one day, in under {SEARCHED_LINES} lines.")
                    places, expiries, deltas, vols = map(np.array, zip(*found, strict=True))
                    time = meaning_of(row[0]) if meaning_of(row[0]) in ("days", "years") else "expiry"
                    cells = {"delta": deltas, "vol": vols, "strike": np.arange(len(vols)) + 1, time: expiries}
                    return Unrolled(cells, start + 1 + places * (not is_turned), table[:start], sheet)
    return None


def _label(cell: str, is_by_delta: bool) -> Label | None:
    if re.fullmatch("atm(f|fwd|forward|vol)?|atthemoney|dns", name := squeezed(cell)):
        return "atm", AT_FORWARD * name.startswith("atmf")
    if match := next(filter(None, (pattern.fullmatch(name) for pattern in _LABELS)), None):
        return _PARTS[match["part"]], int(match["size"]) / 100
    bare = re.fullmatch(r"(-?[\d.,]+) ?%? ?(d|delta|δ)?", cell.lower())
    if bare and (is_by_delta or (bare[2] or "d") != "d") and 0 < abs(size := _number(bare[1])) < 100:
        return "call" if size > 0 else "put", abs(size) / (100 if abs(size) >= 1 else 1)
    return None


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", ".").replace("−", "-").rstrip("% "))
    except ValueError:
        return math.nan


def _vols(body: Rows) -> list[tuple[int, str, float, float]]:
    """Each vol's row, expiry and delta. A label covers the blank ones after it, where a second row names the sides."""
    header, sides = body[0], [squeezed(cell) for cell in body[1]] if len(body) > 1 else []
    labels = {
        at: label for at, cell in enumerate(header) if at and (label := _label(cell, "delta" in header[0].lower()))
    }
    if len(labels) < 3:
        return []
    places = {label: [at] for at, label in labels.items()}
    if {"bid", "mid"} & set(sides):
        for (at, label), end in zip(labels.items(), [*list(labels)[1:], len(sides)], strict=True):
            named = {name: [i for i in range(at, end) if sides[i] in name.split()] for name in ("mid", "bid ask offer")}
            places[label] = named["mid"] or named["bid ask offer"]
    found = []
    for line, row in enumerate(body):
        if (
            line
            and len(row) > max(labels)
            and (parse_tenor(time := _tenor(row[0])) > 0 or has_date(time) or _number(time) > 0)
        ):
            quoted = {
                label: float(np.mean([_number(row[at]) for at in own if at < len(row)]))
                for label, own in places.items()
            }
            found += [(line, time, delta, round(vol, 10)) for delta, vol in _smile(quoted).items() if vol > 0]
    return found


def _tenor(cell: str) -> str:
    return "1d" if squeezed(cell) in ("on", "overnight") else cell


def _smile(quoted: dict[Label, float]) -> dict[float, float]:
    """A butterfly is the mean of its call's and its put's vols less that of the money, and a reversal their gap."""
    atm, vols = quoted.get(("atm", 0.0), quoted.get(("atm", AT_FORWARD), math.nan)), dict[float, float]()
    for (part, size), vol in quoted.items():
        if part == "rr":
            middle = atm + quoted.get(("bf", size), math.nan)
            vols |= {size: middle + vol / 2, -size: middle - vol / 2}
        elif part != "bf":
            vols[-size if part == "put" else size] = vol
    return vols
