"""Quotes sorted by when they were taken."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from calibration.readers.quotes import Quotes


def by_date(read: Iterable[Quotes]) -> dict[str, Quotes]:
    """In order. Several snapshots of one day are named by their time too."""
    parts: dict[str, list[Quotes]] = {}
    for part in (part for quotes in read for part in split_by_date(quotes)):
        parts.setdefault(day_of(part) or Path(part.name).stem.strip("."), []).append(part)
    return {
        f"{each.frame['quote_time'].max():%Y-%m-%dT%H%M%S}" if len(taken) > 1 else day: each
        for day in sorted(parts)
        for taken in [_snapshots(_merged(parts[day]))]
        for each in taken
    }


def split_by_date(quotes: Quotes) -> list[Quotes]:
    # A row whose date cannot be read stays with its neighbours, to be dropped there as unreadable.
    days = quotes.frame["quote_time"].dt.normalize().ffill().bfill()
    return [
        quotes._replace(frame=frame.reset_index(drop=True)) for _, frame in quotes.frame.groupby(days, dropna=False)
    ]


def _snapshots(quotes: Quotes) -> list[Quotes]:
    """One date's quotes, cut wherever the chain is quoted anew. Updates of a few options at a time are one snapshot."""
    frame = quotes.frame
    if frame["quote_time"].nunique() < 2:
        return [quotes]
    maturity = "settlement" if frame["settlement"].notna().any() else "expiry"
    contracts = frame.groupby([maturity, "strike", "kind", "root"], dropna=False).ngroup()
    seen: list[set[int]] = [set()]
    places = {}
    for time, own in contracts.groupby(frame["quote_time"]):
        if len(seen[-1].intersection(own)) > own.nunique() / 2:
            seen.append(set())
        seen[-1].update(own)
        places[time] = len(seen) - 1
    if np.median(list(map(len, seen))) <= contracts.nunique() / 2:
        return [quotes]
    parts = frame.groupby(frame["quote_time"].ffill().bfill().map(places))
    return [quotes._replace(frame=part.reset_index(drop=True)) for _, part in parts]


def _merged(parts: list[Quotes]) -> Quotes:
    """One date's quotes from several files, such as one for each expiry."""
    if len(parts) == 1:
        return parts[0]
    frame = pd.concat([part.frame.assign(file=part.name) for part in parts], ignore_index=True)
    notes = dict.fromkeys(note for part in parts for note in part.notes)
    return parts[0]._replace(name=f"{parts[0].name} and {len(parts) - 1} more", frame=frame, notes=list(notes))


def day_of(quotes: Quotes) -> str | None:
    latest = quotes.frame["quote_time"].max()
    return None if pd.isna(latest) else f"{latest:%Y-%m-%d}"
