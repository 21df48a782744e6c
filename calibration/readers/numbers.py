"""Numbers as people write them: decimal commas, thousands separators, currency and percent signs."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxopt_pricing import InputError

# Between digits, an apostrophe may only mark thousands. In 8'2 it marks eighths, and in 0'45 sixty-fourths.
_DECORATION = re.compile(
    r"""[\s$€£¥₹%=]|(?<!\d)['’"]|['’"](?!\d)|['’](?=\d{3}(?!\d))|^R(?=\$)|\b(?:usd|eur|gbp|chf)\b""", re.IGNORECASE
)
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_WITH_POINT = re.compile(rf"[-+]?(?:[1-9]\d{{0,2}}(?:,\d{{2,3}})*,\d{{3}}|\d*)(?:\.\d*)?{_EXPONENT}")
_WITH_COMMA = re.compile(rf"[-+]?(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+|\d*)(?:,\d*)?{_EXPONENT}")


class Readings(NamedTuple):
    """Each cell's value if the decimal mark is a point, and if it is a comma. NaN where it cannot be so read."""

    point: np.ndarray
    comma: np.ndarray

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell proves."""
        no_point, no_comma = np.isnan(self.point), np.isnan(self.comma)
        return {mark for mark, proof in [(".", no_comma & ~no_point), (",", no_point & ~no_comma)] if proof.any()}


def readings(cells: Iterable[Any], lettered: bool = False) -> Readings:
    """A cell that is already a number reads the same both ways."""
    cells = np.asarray(cells, dtype=object)
    is_text = np.array([type(cell) is str for cell in cells], bool)
    plain = np.array(pd.to_numeric(cells, errors="coerce"), dtype=float)
    plain[np.isinf(plain)] = np.nan
    point, comma = np.where(is_text, plain, np.nan), np.where(is_text, np.nan, plain)
    # One plain decimal such as 0.25 settles the column, and leaves only the decorated cells for the slow path.
    settled = ((np.abs(point) < 1) & (point != 0) & (np.abs(point) > 1e-3)).any()
    settled |= (np.abs(point) > 1000).any() and (point[np.abs(point) > 1000] % 1 > 0).any()
    for index in np.flatnonzero(is_text & (np.isnan(point) | ~settled)):
        cell = _DECORATION.sub("", cells[index]).replace("−", "-").replace("–", "-")
        cell = re.sub(r"(?<=\d)[sSABCP]$", "", cell) if lettered else cell
        cell = re.sub(r"^\((.*)\)$|^(.*\d)-$", lambda match: f"-{match[1] or match[2]}", cell)
        point[index] = _to_float(cell.replace(",", "")) if _WITH_POINT.fullmatch(cell) else np.nan
        comma[index] = _to_float(cell.replace(".", "").replace(",", ".")) if _WITH_COMMA.fullmatch(cell) else np.nan
    return Readings(np.where(is_text, point, plain), comma)


def resolve(found: Readings, cells: Iterable[str], mark: str | None, where: str) -> np.ndarray:
    """The values, taking the column's own decimal mark, or else `mark`, for a cell such as 1,234."""
    mark = next(iter(found.marks)) if len(found.marks) == 1 else mark
    is_ambiguous = np.abs(found.point - found.comma) > 0
    if mark is None and is_ambiguous.any():
        raise InputError(
            f"{where} holds {list(cells)[is_ambiguous.argmax()]!r}, whose separator may mark decimals or thousands. "
            "Pass --decimal point or --decimal comma."
        )
    first, second = found[::-1] if mark == "," else found
    return np.where(np.isnan(first), second, first)


def _to_float(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        return np.nan
    return value if np.isfinite(value) else np.nan
