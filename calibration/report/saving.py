"""The files that `--out` writes."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from calibration.report import charts
from calibration.report.files import csv_text, write_files
from calibration.report.page import render
from calibration.results.history import History
from calibration.results.quoted import QuotedFit


def save_fit(fit: QuotedFit, directory: Path) -> None:
    # fit.json goes last: it marks the directory as finished.
    contents = {"chain.csv": csv_text(fit.to_frame()), "report.html": render(fit), "fit.json": fit.to_json(2) + "\n"}
    write_files(directory, contents)


def save_history(history: History, directory: Path) -> None:
    write_files(directory, {"history.csv": csv_text(history.to_frame()), "history.png": png(charts.history(history))})


def png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return picture.getvalue()
