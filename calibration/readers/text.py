"""Bytes as text, in any usual encoding, and the limits on their size."""

import codecs
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from jaxopt_pricing import InputError

# After unpacking. A year of daily SPX chains is about 6 million rows and 1 GB.
MAX_BYTES = 4_000_000_000
MAX_ROWS = 25_000_000
# Numbers and letters, as typed in East Asia.
_FULL_WIDTH = re.compile("[\uff0d\uff0e\uff10-\uff19\uff21-\uff3a\uff41-\uff5a]+")
_CHINESE_HEADERS = [word.encode("gbk") for word in ("行权", "执行", "认购", "到期", "日期", "收盘")]


class MissingFileError(FileNotFoundError, InputError):
    """A missing file is also bad input."""


class Text(NamedTuple):
    """Delimited text. `part` names the sheet or the archive's member that it came from."""

    name: str
    content: str
    part: str = ""

    @classmethod
    def of(cls, name: str, content: str, part: str = "") -> "Text":
        if not content.isascii():
            content = _FULL_WIDTH.sub(lambda match: unicodedata.normalize("NFKC", match[0]), content)
        check_rows(name, len(content) > MAX_ROWS and content.count("\n"))
        return cls(name, content, part)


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
    start = data[:2000]
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif start.count(0) > len(start) / 3:
        encodings = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    else:
        # Digits and separators are the same in every code page, so the fallback can garble only labels.
        encodings = ["utf-8", *["gb18030"] * any(word in start for word in _CHINESE_HEADERS), "cp1252", "latin-1"]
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
    raise InputError(f"{name} is not a text file, a workbook, Parquet, gzip or zip, so it cannot be read.")
