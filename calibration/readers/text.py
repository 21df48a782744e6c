"""Bytes and cells as text, and the limits on a file's size."""

import re
import unicodedata
from pathlib import Path
from typing import Any

import chardet

from jaxopt_pricing import InputError

# After unpacking. A year of daily SPX chains is about 6 million rows and 1 GB.
MAX_BYTES = 4_000_000_000
MAX_ROWS = 25_000_000
# Numbers and letters, as typed in East Asia.
_FULL_WIDTH = re.compile("[\uff0d\uff0e\uff10-\uff19\uff21-\uff3a\uff41-\uff5a]+")
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-32", "utf-16-le", "utf-16-be", "cp1252", "gb18030"]


class MissingFileError(FileNotFoundError, InputError):
    """A missing file is also bad input."""


class Number(str):
    """The text of a cell that holds a number, so that its point is never taken for a mark of thousands."""


def text_of(cell: Any) -> str:
    if type(cell) is not str and isinstance(cell, float | Number):
        return Number(str(cell).removesuffix(".0") if abs(float(cell)) < 1e15 else f"{float(cell):.0f}")
    text = str(cell).strip()
    return text if text.isascii() else _FULL_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), text)


def check_rows(name: str, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{name} has more than {MAX_ROWS:,} rows, which is the limit. Split it by date.")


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
    # Digits and separators are the same in every code page, so a wrong one can garble only labels.
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    content = data.decode(found["encoding"] or "cp1252", "replace").lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in content or len(re.findall("[\1-\x08]", content[:2000])) > 4:
        raise InputError(f"{name} is not a text file, a workbook, Parquet, gzip or zip, so it cannot be read.")
    return content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
