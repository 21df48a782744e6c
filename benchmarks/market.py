"""The morning run on ten real names, from the file to saved fits."""

import os
import resource
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks import quantlib_peer as peer
from benchmarks.chains import CHAINS
from benchmarks.commands import timed
from benchmarks.timing import duration, report


def run() -> None:
    if not (file := next((CHAINS.parent / "market").glob("*.parquet"), None)):
        print("The morning run needs the real file of ten names.")
        return
    q, copies = peer.one_american(), int(os.environ.get("COPIES", 1))
    with tempfile.TemporaryDirectory() as name:
        directory, found = Path(name), []
        if copies > 1:
            table = pd.read_parquet(file).drop(columns="contractSymbol").assign(exercise="american")
            each = (
                table.assign(underlying=table["underlying"] + chr(65 + copy % 26) * (1 + copy // 26))
                for copy in range(copies)
            )
            pd.concat(each).to_parquet(file := directory / "copies.parquet")
        for out in ("cold", "warm"):
            before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
            seconds, gigabytes = timed(
                ["calibrate", file, "--underlying", "all", "--out", directory / out], directory / "cache"
            )
            found.append(resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before)
        summary = pd.read_csv(directory / "warm/summary.csv", index_col="underlying")
    report(
        f"{len(summary)} names; Q is {duration(q)}",
        time=f"{duration(seconds)}, or {seconds / q:.0f} Q",
        with_an_empty_cache=f"{duration(found[0] - found[1])} of CPU more",
        peak_memory=f"{gigabytes:.1f} GB",
        inside_the_spread=str(summary["liquid_inside_spread"].round(2).head(10).to_dict()),
    )
