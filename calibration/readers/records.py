"""Frames, nested records such as JSON's, and yfinance's objects, as sheets."""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from calibration.readers.columns import meaning_of, side_of
from calibration.readers.dates import has_date
from calibration.readers.sheets import Typed
from calibration.readers.text import text_of
from jaxopt_pricing import InputError

MAX_DEPTH, _NOT_SPACE = 20, re.compile(r"\S")
# What an option takes from the records around it. Their prices and symbols are the underlying's.
_INHERITED = {name: name for name in ("date", "expiry", "strike", "kind", "spot", "underlying")}
_INHERITED |= {"symbol": "underlying", "last": "spot", "price": "spot"}

Record = dict[str, Any]


def name_of(source: Any) -> str:
    return f"the {type(source).__name__}"


def parsed(name: str, content: str) -> Any:
    """Each JSON value in the text, of which there may be one a line."""
    values, end, decoder = [], 0, json.JSONDecoder()
    try:
        while start := _NOT_SPACE.search(content, end):
            value, end = decoder.raw_decode(content, start.start())
            values.append(value)
        return values
    except RecursionError:
        raise _too_deep(name) from None
    except ValueError as error:
        raise InputError(f"{name} is not sound JSON: {error}.") from None


def sheet_of(name: str, source: Any, part: str = "") -> Typed:
    if isinstance(source, pd.Series):
        source = source.to_frame("close").rename_axis("date")
    if not isinstance(source, pd.DataFrame):
        if hasattr(type(source), "option_chain"):  # a yfinance Ticker
            source = [source.option_chain(day) for day in source.options]
        if not isinstance(source, Mapping | list | tuple) and not hasattr(source, "calls"):
            raise InputError(f"Expected a path, a DataFrame or records, not {type(source).__name__}.")
        source = pd.DataFrame(list(_options(name, _plain(name, source, -1), {})))
        if source.empty:
            raise InputError(f"{name} holds no records with a strike or a symbol, and a price.")
    if isinstance(source.index, pd.DatetimeIndex) and not source.index.name and not _has(source.columns, "date"):
        source = source.rename_axis("date")
    labels = [text_of(each or "") for each in source.index.names] * any(source.index.names)
    headers = [[*map(text_of, source.columns.get_level_values(level))] for level in range(source.columns.nlevels)]
    if len(headers) > 1 and labels:  # the index is named on a row of its own, as when pandas saves it
        headers = [[""] * len(labels) + row for row in headers] + [labels + [""] * source.shape[1]]
    else:
        headers = [labels + row for row in headers]
    return Typed(name, part, headers, source.reset_index(drop=not labels, allow_duplicates=True))


def _too_deep(name: str) -> InputError:
    return InputError(f"{name} is nested more than {MAX_DEPTH} deep, which is the limit.")


def _plain(name: str, node: Any, depth: int) -> Any:
    """Only dicts, lists and values, with any table as a list of its rows."""
    if depth > MAX_DEPTH:
        raise _too_deep(name)
    if isinstance(node, pd.DataFrame):
        return node.to_dict("records")
    if hasattr(node, "calls") and hasattr(node, "puts"):
        node = {part: getattr(node, part, None) for part in ("calls", "puts", "underlying")}
    if isinstance(node, list | tuple):
        return [_plain(name, item, depth + 1) for item in node]
    if not isinstance(node, Mapping):
        return node
    node = {str(key): _plain(name, value, depth + 1) for key, value in node.items()}
    if isinstance(names := node.get("columns"), list) and _are(node.get("data"), list):
        return [dict(zip(map(str, names), row, strict=False)) for row in node["data"]]
    columns = {key: list(v.values()) if isinstance(v, dict) else v for key, v in node.items()}
    columns = {key: values for key, values in columns.items() if _are(values, str | float | int | None)}
    if _is_option(columns) and len({*map(len, columns.values())}) == 1:
        rest = {key: value for key, value in node.items() if key not in columns}
        return rest | {"rows": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]}
    return node


def _are(values: Any, kind: Any) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(value, kind) for value in values)


def _has(names: Any, *meanings: str) -> bool:
    return any(meaning_of(str(name)) in meanings for name in names)


def _is_option(record: Record) -> bool:
    return _has(record, "strike", "symbol", "date") and _has(record, "bid", "price", "last", "vol")


def _holds_options(key: str, node: Any) -> bool:
    if isinstance(node, list):
        return any(isinstance(item, dict | list) for item in node)
    if not isinstance(node, dict) or key.lower().startswith("underlying"):
        return False
    return bool(side_of(key)) or any(_holds_options(*item) for item in node.items())


def _flat(node: Record, prefix: str = "") -> Record:
    found = {prefix + key: value for key, value in node.items() if not isinstance(value, dict | list)}
    for key, value in node.items():
        if isinstance(value, dict) and not _holds_options(key, value):
            found = _flat(value, "underlying_" if key.lower().startswith("underlying") else prefix) | found
    return found


def _options(name: str, node: Any, around: Record) -> Iterator[Record]:
    if isinstance(node, list):
        for item in node:
            yield from _options(name, item, around)
    elif isinstance(node, dict):
        inner = {key: value for key, value in node.items() if _holds_options(key, value)}
        own = _flat(node)
        if not inner and _are(list(node.values()), dict) and all(map(_is_option, node.values())):
            inner, own = node, {}
        if not inner:
            if _is_option(own | around):
                yield own | {key: value for key, value in around.items() if not _has(own, key)}
            return
        for key, value in reversed(own.items()):
            meaning = _INHERITED.get(meaning_of(key) or meaning_of(key.removeprefix("underlying_")))
            meaning = meaning or ("date" if key in ("time", "ts") and re.fullmatch(r"1\d{9,}", str(value)) else None)
            if meaning and value is not None:
                around = around | {meaning: value}
        for key, value in inner.items():
            yield from _options(name, value, around | _told_by(key))


def _told_by(key: str) -> Record:
    """What a key says of the options under it, as in "calls", "putExpDateMap", "2025-03-21:31" or "205.0"."""
    if side := side_of(key) or side_of(re.split("(?=[A-Z_])", key)[0]):
        return {"kind": side}
    return {"expiry": key[:10] if ":" in key else key} if has_date(key) else {}
