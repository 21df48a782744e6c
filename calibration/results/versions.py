"""The versions of `fit.json`. A new field means a new version, and a step here that gives it to older files."""

import contextlib
import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

from calibration.readers.products import family
from calibration.readers.symbols import parse_symbol
from jaxopt_pricing import InputError

Stored = dict[str, Any]


def _from_1(saved: Stored) -> Stored:
    """Version 2 names the underlying and its venue, says if it is a future, and describes dividends and moves."""
    paid = saved["market"]["dividends"] or {"times": [], "amounts": []}
    dividends = [
        {"time": time, "date": None, "amount": amount, "implied": False, "error": None}
        for time, amount in zip(paid["times"], paid["amounts"], strict=True)
    ]
    added = {
        "dividends": dividends,
        "borrow": None,
        "early_calls": [],
        "moves": [],
    }
    return {"venue": "", "underlying": ""} | saved | added | {"market": saved["market"] | {"future": False}}


def _named_by_quotes(folder: Path) -> Stored:
    """The underlying and the venue of a fit of version 1, from the symbols in the `chain.csv` beside it."""
    with (
        contextlib.suppress(OSError, ValueError, KeyError, csv.Error),
        open(folder / "chain.csv", encoding="utf-8") as file,
    ):
        symbol = next((row["symbol"] for row in csv.DictReader(file) if row["used"] == "True"), "")
        listing = parse_symbol(symbol.lstrip("'"))
        return {"venue": listing.venue, "underlying": family(listing.root)}
    return {}


def _from_2(saved: Stored) -> Stored:
    """Version 3 counts the liquid quotes apart from the wings, and its `TermBates` may have crashes."""
    return saved | {"liquid_inside_spread": None, "wings_outside_spread": None}


def _from_3(saved: Stored) -> Stored:
    """Version 4 has pillars, and says what the prior or the user decided. Its moves have ranges."""
    return saved | dict.fromkeys(["prior_decided", "pillars", "fixed"])


_STEPS: dict[int, Callable[[Stored], Stored]] = {1: _from_1, 2: _from_2, 3: _from_3}
FORMAT_VERSION = len(_STEPS) + 1


def migrated(name: str, saved: Stored, folder: Path | None) -> Stored:
    """The contents of the file `name`, in today's version."""
    version = saved["format_version"]
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version!r}, and this release reads versions 1 to {FORMAT_VERSION}. "
            "Upgrade jaxopt-pricing."
        )
    if version == 1 and folder:
        saved = saved | _named_by_quotes(folder)
    for older in range(version, FORMAT_VERSION):
        saved = _STEPS[older](saved)
    return saved | {"format_version": FORMAT_VERSION}
