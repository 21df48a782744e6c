"""A fit's folder, and those of runs over many dates and many underlyings."""

import threading
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

import pandas as pd

from calibration.display import Listing, Report, shown
from calibration.report.files import csv_text, write_files
from calibration.report.layout import report_of
from calibration.results.fits import Fits
from calibration.results.history import History

if TYPE_CHECKING:
    from calibration.fit import Fit

_FILES = "fit.json", "chain.csv", "report.html"
_DEVICES = {"CON", "PRN", "AUX", "NUL"}  # no folder can have these names on Windows
_DRAWING = threading.Lock()  # matplotlib's settings are shared by all threads
_SHOWN = {
    "liquid_inside_spread": ("In spread", ".0%"),
    "rmse_vol": ("Vol error", ".2%"),
    "spot": ("Spot", ".6g"),
    "atm_vol_30d": ("30-day vol", ".1%"),
    "risk_reversal_30d": ("Risk reversal", "+.1%"),
    "implied_move": ("Next move", ".1%"),
    "next_ex_date": ("Ex-date", ""),
    "next_dividend": ("Dividend", ".3g"),
    "borrow": ("Borrow", "z.2%"),
}


def name_for(ticker: str) -> str:
    """No two tickers share one."""
    name = quote(ticker, safe="", errors="replace")
    return f"%{ord(name[0]):X}{name[1:]}" if name[0] == "." or name.partition(".")[0] in _DEVICES else name


def save_one(fit: "Fit", folder: Path, has_report: bool) -> None:
    contents = {"chain.csv": csv_text(fit.to_frame())}
    if has_report:
        with _DRAWING:
            contents["report.html"] = report_of(fit).page()
    elif (folder / "report.html").exists():
        (folder / "report.html").replace(folder / "stale-report.html")
    # fit.json goes last: it marks the folder as finished.
    write_files(folder, contents | {"fit.json": fit.to_json(2) + "\n"})


def set_aside(folder: Path) -> None:
    """Keep an earlier fit, under names that nothing takes for today's."""
    for name in _FILES:
        if (folder / name).is_file():
            (folder / name).replace(folder / f"stale-{name}")


def save_summary(found: Fits, folder: Path) -> None:
    frame = found.to_frame()
    figures = [("Fitted", f"{len(found.fits):,}"), ("Failed", f"{len(found.failures):,}")]
    figures.append(("Median inside the spread", shown(frame["liquid_inside_spread"].astype(float).median(), ".0%")))
    notes = ["The worst fits come first. The share inside the spread is of the quotes of 5 delta or more."]
    notes += [f"The rate comes from {each}." for each in sorted({fit.rate_source for fit in found.fits.values()})]
    failures = [f"{ticker} could not be fitted. {reason}" for ticker, reason in found.failures.items()]
    warned = [[ticker, warning] for ticker, fit in found.fits.items() for warning in fit.warnings]
    sections = [worst_first(frame), *[Listing("Warnings", ["Underlying", "Warning"], warned, (0, 1))] * bool(warned)]
    report = Report(f"Fits of {len(frame):,} underlyings", notes, figures, failures or None, sections)
    write_files(folder, {"summary.csv": csv_text(frame), "summary.html": report.page()})


def save_history(history: History, folder: Path) -> None:
    from calibration.report import charts, pictures  # they need matplotlib, which is slow to import

    write_files(
        folder, {"history.csv": csv_text(history.to_frame()), "history.png": pictures.png(charts.history(history))}
    )


def worst_first(summary: pd.DataFrame) -> Listing:
    fitted = summary[summary["failure"] == ""].astype(
        {"converged": bool, "liquid_inside_spread": float, "rmse_vol": float}
    )
    fitted = fitted.sort_values(["converged", "liquid_inside_spread", "rmse_vol"], ascending=[True, True, False])
    rows = [
        [
            row["underlying"],
            "yes" if row["converged"] else "NO",
            *(shown(row[name], form) for name, (_, form) in _SHOWN.items()),
        ]
        for row in fitted.to_dict("records")
    ]
    headers = ["Underlying", "Converged", *(header for header, _ in _SHOWN.values())]
    return Listing("The fits, worst first", headers, rows)
