"""The files of a run over many dates."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from calibration.report import charts
from calibration.report.files import csv_text, write_files
from calibration.results.history import History


def save_history(history: History, directory: Path) -> None:
    write_files(directory, {"history.csv": csv_text(history.to_frame()), "history.png": png(charts.history(history))})


def png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return picture.getvalue()
