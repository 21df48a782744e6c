"""Writing files whole or not at all, with users' text kept as text."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

from calibration.display import printable
from jaxopt_pricing import InputError

# Spreadsheets take full-width signs too, and may split a cell at a separator other than the file's own.
_FORMULA = re.compile(r"""(?:^|(?<=[,;|，；]))(?=[\s"\u200b-\u200f\ufeff]*[=+\-@＝＋－＠﹦﹢﹣﹫])""")


def csv_text(frame: pd.DataFrame) -> str:
    """The table as CSV. A leading apostrophe keeps a spreadsheet from running a cell as a formula."""

    def inert(cell: object) -> object:
        return _FORMULA.sub("'", printable(cell)) if isinstance(cell, str) else cell

    texts = [name for name in frame if frame[name].dtype.kind == "O"]
    return frame.assign(**{name: frame[name].map(inert) for name in texts}).to_csv(index=False, lineterminator="\n")


@contextlib.contextmanager
def _writing(directory: Path) -> Iterator[Path]:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=directory, prefix=".partial-") as staging:
            yield Path(staging)
    except OSError as error:
        cause = "it is a file, not a directory" if isinstance(error, FileExistsError) else error.strerror or str(error)
        raise InputError(f"Cannot write to {directory}: {cause.lower()}.") from None


def check_writable(directory: Path) -> None:
    with _writing(directory):
        pass


def write_files(directory: Path, contents: Mapping[str, str | bytes]) -> None:
    """Write every file aside, and then move them into place in order."""
    with _writing(directory) as staging:
        for name, content in contents.items():
            if (directory / name).is_dir():
                raise InputError(f"Cannot write {directory / name}: it is a directory.")
            with open(staging / name, "wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
        for name in contents:
            os.replace(staging / name, directory / name)
