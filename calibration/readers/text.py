"""Any source as text: a delimited file in any usual encoding, a workbook, or a DataFrame."""

import codecs
import csv
import io
import itertools
import os
import re
import unicodedata
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxopt_pricing import InputError

# A year of daily SPX chains is about 6 million rows and 1 GB.
MAX_BYTES = 4_000_000_000
MAX_ROWS = 25_000_000
MAX_WORKBOOK_BYTES = 1_000_000_000  # unpacked
_FULL_WIDTH = re.compile(
    "[\uff0d\uff0e\uff10-\uff19\uff21-\uff3a\uff41-\uff5a]+"
)  # numbers and letters, as typed in East Asia


class MissingFileError(FileNotFoundError, InputError):
    """A missing file is also bad input."""


class Text(NamedTuple):
    name: str
    content: str


def load_text(source: Any) -> Text:
    if isinstance(source, pd.DataFrame):
        return Text("the DataFrame", source.to_csv(index=any(source.index.names), lineterminator="\n"))
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a path or a pandas DataFrame, not {type(source).__name__}.")
    path = Path(source)
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        content = _workbook_text(path.name, data)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old or encrypted Excel workbook. Save it as .xlsx or CSV.")
    else:
        content = decode(path.name, data)
    if not content.isascii():
        content = _FULL_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), content)
    if not content or content.isspace():
        raise InputError(f"{path.name} is empty.")
    if content.count("\n") > MAX_ROWS:
        raise InputError(f"{path.name} has more than {MAX_ROWS:,} rows, which is the limit. Split it by date.")
    return Text(path.name, content)


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{path.name} is over {MAX_BYTES / 1e9:g} GB, which is the limit. Split it by date.")
        return path.read_bytes()
    except FileNotFoundError:
        raise MissingFileError(f"{path} does not exist: no such file.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {(error.strerror or str(error)).lower()}.") from None


def decode(name: str, data: bytes) -> str:
    start = data[:2000]
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif start.count(0) > len(start) / 3:
        encodings = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    else:
        # Digits and separators are the same in every code page, so the fallback can garble only labels.
        encodings = ["utf-8", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            content = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
        except UnicodeDecodeError:
            continue
        if "\0" not in content and sum(char < "\t" for char in content[:2000]) < 5:
            return (
                content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
                if "\r" in content
                else content
            )
    raise InputError(f"{name} is not a text file or an .xlsx workbook, so it cannot be read.")


def _workbook_text(name: str, data: bytes) -> str:
    """The sheet with the most rows."""
    import openpyxl  # slow to import, and seldom needed

    text = io.StringIO()
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if unpacked <= MAX_WORKBOOK_BYTES:
            with warnings.catch_warnings(action="ignore"):  # of styles that we do not read
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
                sheets = [list(itertools.islice(sheet.values, MAX_ROWS + 1)) for sheet in book.worksheets]
            csv.writer(text, lineterminator="\n").writerows(sorted(sheets, key=len, reverse=True)[0])
    except Exception as error:  # openpyxl lets out many kinds
        raise InputError(f"{name} is not a readable .xlsx workbook ({type(error).__name__}).") from None
    if unpacked > MAX_WORKBOOK_BYTES:
        raise InputError(f"{name} unpacks to over {MAX_WORKBOOK_BYTES / 1e9:g} GB, which is the limit. Save it as CSV.")
    return text.getvalue()
