"""Any source as sheets: those of a workbook, or the members of an archive."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from calibration.readers import records, text
from calibration.readers.delimited import Delimited
from calibration.readers.sheets import Sheet, Typed
from jaxopt_pricing import InputError

MAX_NESTING, MAX_MEMBERS, MAX_CELLS = 3, 5000, 20_000_000
# Real chains pack 5 to 30 times. A file may unpack to this many times its size, or to this many bytes.
_MOST_RATIO, _ALWAYS_ALLOWED = 150, 100_000_000
_STREAMS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh91": bz2.open, b"\xfd7zXZ": lzma.open}
_JSON_START = re.compile(r'\s*(?:\{\s*["}]|\[\s*[\[{\]])')


def sheets_of(source: Any) -> list[list[Sheet]]:
    """For each part that is not empty, the sheets that it may be: text is one for each delimiter in it."""
    if isinstance(source, str | os.PathLike):
        name, data = Path(source).name, text.read_bytes(Path(source))
        parts = list(_Unpacker(name, len(data)).parts(data))
    else:
        parts = [[records.sheet_of(name := records.name_of(source), source)]]
    for sheet, *_ in parts:
        text.check_rows(name, sheet.length - 1)
    if not parts:
        raise InputError(f"{name} is empty.")
    return parts


class _Unpacker:
    """All that one file unpacks to counts against one allowance, which is checked before the memory is taken."""

    def __init__(self, name: str, size: int) -> None:
        self.name = name
        self.left = self.allowed = min(text.MAX_BYTES, max(_ALWAYS_ALLOWED, _MOST_RATIO * size))

    def parts(self, data: bytes, part: str = "", depth: int = 0) -> Iterator[list[Sheet]]:
        if depth > MAX_NESTING:
            raise InputError(f"{self.name} is packed more than {MAX_NESTING} deep, which is the limit. Unpack it.")
        if opener := next((opener for magic, opener in _STREAMS.items() if data.startswith(magic)), None):
            yield from self.parts(self._inflated(opener, data), part, depth + 1)
        elif data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            yield from self._members(data, depth)
        elif data.startswith(b"\xd0\xcf\x11\xe0"):
            yield from self._sheets(data)
        elif data.startswith(b"PAR1"):
            yield [records.sheet_of(self.name, self._parquet(data), part)]
        elif _JSON_START.match(content := text.decode(self.name, data)):
            yield [records.sheet_of(self.name, records.parsed(self.name, content), part)]
        elif content and not content.isspace():
            utf8, marks = content.encode(), [*filter(content[:1_000_000].__contains__, ",;\t|")]
            yield [Delimited(self.name, part, utf8, mark) for mark in marks or ","]

    def _take(self, size: float) -> None:
        self.left -= int(size)
        if self.left < 0:
            raise InputError(
                f"{self.name} unpacks to over {self.allowed / 1e6:,.0f} MB, which is the limit for a file of its size. "
                "Unpack it, and split it by date."
            )

    @contextlib.contextmanager
    def _reading(self, kind: str) -> Iterator[None]:
        try:
            yield
        except (InputError, KeyboardInterrupt):
            raise
        except BaseException as error:  # each library has its own kinds, and a panic in Rust is no Exception
            cause = str(error)[:100].rstrip(".") or type(error).__name__
            raise InputError(f"{self.name} is not a readable {kind}: {cause}.") from None

    def _inflated(self, opener: Callable[..., Any], data: bytes) -> bytes:
        with self._reading("compressed file"), opener(io.BytesIO(data)) as stream:
            while piece := stream.read(2**22):
                self._take(len(piece))
            stream.seek(0)
            return stream.read()

    def _members(self, data: bytes, depth: int) -> Iterator[list[Sheet]]:
        with self._reading("zip archive or workbook"):
            archive = zipfile.ZipFile(io.BytesIO(data))
        members = [each for each in archive.infolist() if not re.search(r"(^|/)(\.|__MACOSX)|/$", each.filename)]
        if len(members) > MAX_MEMBERS:
            raise InputError(f"{self.name} holds more than {MAX_MEMBERS:,} files, which is the limit.")
        self._take(sum(member.file_size for member in members))
        if any(member.filename.lower() == "xl/workbook.xml" for member in members):
            with self._reading("workbook"):
                for member in members:
                    self._check_extent(archive.read(member) if member.filename.endswith(".xml") else b"")
            yield from self._sheets(data)
            return
        for member in members:
            if not re.search(r"\.(pdf|png|jpe?g|md|docx?|html?)$", member.filename, re.I):
                with self._reading("zip archive"):
                    content = archive.read(member)
                yield from self.parts(content, Path(member.filename).name, depth + 1)

    def _check_extent(self, sheet: bytes) -> None:
        """A sheet is held as one rectangle, so a lone cell in a far corner would fill the memory."""
        letters = rows = 0
        for match in re.finditer(rb"""\br=["']([A-Za-z]*)(\d+)["'][^>/]*>""", sheet):
            letters, rows = max(letters, int(match[1] or b"0", 36)), max(rows, int(match[2]))
        columns = sum(max(letters // 36**place % 36 - 9, 0) * 26**place for place in range(6))
        if columns * rows > MAX_CELLS:
            raise InputError(
                f"{self.name} has a sheet of over {MAX_CELLS:,} cells, which is the limit. Save it as CSV."
            )

    def _sheets(self, data: bytes) -> Iterator[list[Sheet]]:
        from python_calamine import CalamineWorkbook, SheetTypeEnum

        with self._reading("workbook"):
            book = CalamineWorkbook.from_filelike(io.BytesIO(data))
            names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        for name in names:
            with self._reading("workbook"):
                rows = book.get_sheet_by_name(name, load_merged_cells=False).to_python(skip_empty_area=False)
            if rows:
                yield [Typed(self.name, name, [], pd.DataFrame(rows, dtype=object))]

    def _parquet(self, data: bytes) -> pd.DataFrame:
        from pyarrow import parquet

        with self._reading("Parquet file"):
            about = parquet.read_metadata(io.BytesIO(data))
            text.check_rows(self.name, about.num_rows)
            stored = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
            self._take(stored + 8 * about.num_rows * about.num_columns)
            paths = [about.schema.column(place).path for place in range(about.num_columns)]
            table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=paths).read()
            frame = table.drop_columns([each.name for each in table.schema if each.type.num_fields]).to_pandas()
            # A struct's fields count as columns of their own, unless those names are taken.
            fields = table.select([each.name for each in table.schema if each.type.num_fields]).flatten()
            for name in (each.name for each in fields.schema if not each.type.num_fields):
                header = name.replace(".", "_") if name.lower().startswith("underlying") else name.rpartition(".")[2]
                frame[name if header in frame else header] = fields[name].to_pandas().array
        return frame
