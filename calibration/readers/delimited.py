"""The cells of delimited text."""

import csv
import io
from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxopt_pricing import InputError

_LONG = 200_000  # characters: from here, pyarrow is the faster


def cells_of(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def categorical(cells: np.ndarray | pd.Series) -> pd.Categorical:
    codes, distinct = pd.factorize(np.asarray(cells, object))
    return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object), validate=False)


def repeated(cell: str, count: int) -> pd.Categorical:
    return pd.Categorical.from_codes(np.zeros(count, np.int8), pd.Index([cell], dtype=object))


def is_filled(column: pd.Categorical) -> np.ndarray:
    return np.array([bool(cell.strip()) for cell in column.categories.tolist()], bool)[column.codes]


def read_columns(
    name: str, body: str, delimiter: str, width: int, wanted: Collection[int]
) -> dict[int, pd.Categorical]:
    """The `wanted` columns, with a row for each line. Column `width` holds any cell that slipped past the header."""
    data, names = body.encode(errors="replace"), [str(index) for index in range(width + 1)]
    if len(body) > _LONG and (columns := _regular_columns(data, delimiter, names[:-1], wanted)):
        return columns | {width: repeated("", len(columns[min(wanted)]))}
    try:
        frame = pd.read_csv(
            io.BytesIO(f"{delimiter.join(names)}\n".encode() + data),
            sep=delimiter,
            usecols=[*wanted, width],
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        cause = "a quotation mark is never closed" if "EOF inside" in str(error) else str(error).strip()
        raise InputError(f"{name} cannot be read as a table: {cause}.") from None
    return {int(index): categorical(column) for index, column in frame.items()}


def _regular_columns(
    data: bytes, delimiter: str, names: list[str], wanted: Collection[int]
) -> dict[int, pd.Categorical] | None:
    """None unless every row has as many cells as the header."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    kept, coded = [names[index] for index in wanted], pa.dictionary(pa.int32(), pa.string())
    try:
        table = arrow.read_csv(
            pa.BufferReader(data),
            arrow.ReadOptions(column_names=names, block_size=2**22),
            arrow.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow.ConvertOptions(include_columns=kept, column_types=dict.fromkeys(kept, coded)),
        )
    except pa.ArrowInvalid:
        return None
    columns = {int(name): table[name].combine_chunks() for name in kept}
    return {
        index: pd.Categorical.from_codes(
            column.indices.to_numpy(), pd.Index(column.dictionary.to_numpy(False), dtype=object), validate=False
        )
        for index, column in columns.items()
    }
