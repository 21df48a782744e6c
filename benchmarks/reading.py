"""The chain reader on a synthetic file of many dates, beside pandas.read_csv."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import in_fresh_process, measure, report_ratio
from calibration.readers.cells import Format
from calibration.readers.quotes import read_quotes
from calibration.synthetic import synthetic_quotes


def many_dates(rows: int) -> pd.DataFrame:
    day, random = synthetic_quotes(), np.random.default_rng(0)
    table = day.iloc[np.arange(rows) % len(day)].reset_index(drop=True)
    age, move = pd.to_timedelta(table.index // len(day), "D"), random.uniform(0.9, 1.1, rows)
    return table.assign(
        date=pd.to_datetime(table["date"]) - age,
        bid=(table["bid"] * move).round(2),
        ask=(table["ask"] * move).round(2),
        volume=random.poisson(30, rows),
    )


def run() -> None:
    with tempfile.TemporaryDirectory() as directory:
        for rows in (20_000, 200_000):
            many_dates(rows).to_csv(path := Path(directory) / "chain.csv", index=False)
            ours, theirs = measure(lambda: read_quotes(path, Format())), measure(lambda: pd.read_csv(path))
            _, gigabytes, _ = in_fresh_process(
                f"from benchmarks.reading import *; read_quotes({str(path)!r}, Format())"
            )
            slower = f"{ours.seconds / theirs.seconds:.1f} times the peer's"
            report_ratio(
                f"Reading {rows:,} rows", ours, 1, theirs.seconds, cost=slower, peak_memory=f"{gigabytes:.2f} GB"
            )
