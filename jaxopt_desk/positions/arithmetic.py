"""A reading of positions, checked against the file's own sums. They settle a doubt, or else stop the reading."""

import numpy as np
import pandas as pd

from jaxopt_pricing import InputError

_LARGE_GAP, _SAME = 3.0, 0.05
_ROUND = np.outer(10.0 ** np.arange(-2, 8), [1, 1.25, 2, 2.5, 5]).ravel()
_BOND = 0.01  # whose price is for 100 of its face
_FAR_FROM_MARK, _MUCH = 20.0, 0.01  # a ratio; and the share of the spot below which two prices are too small to compare


def with_sizes_checked(name: str, rows: pd.DataFrame, usual: pd.Series, notes: list[str]) -> pd.DataFrame:
    """The quantity times the mark times the multiplier, which is `usual` if none is known, is the market value."""
    size = (rows["value"] / (rows["quantity"] * rows["mark"])).abs()
    # A future's value may be only its profit, and values in another currency than the marks cannot be compared.
    is_known = (rows["value"].abs() >= 1) & (rows["mark"].abs() >= 0.02) & (rows["product"] != "other")
    is_off = is_known & _is_far(size / usual, _LARGE_GAP)
    nearest = pd.Series(
        _ROUND[np.abs(np.log(size.fillna(1.0).clip(1e-9).to_numpy()[:, None] / _ROUND)).argmin(axis=1)], rows.index
    )
    is_settled = (
        is_off & ~_is_far(size / nearest, 1 + _SAME / 2) & (~rows["is_sized"] | (nearest == 1)) & ~rows["is_future"]
    )
    for row in rows[is_off & ~is_settled & ~rows["is_future"] & (rows["currency"].nunique() < 2)].itertuples():
        raise InputError(
            f"Line {row.line} of {name} has a value of {row.value:,.10g}, but its quantity, its mark and a "
            f"multiplier of {usual[row.Index]:g} make {row.quantity * abs(row.mark) * usual[row.Index]:,.10g}. "
            "Give its multiplier, or pass over the column of values with --columns ignore=NAME."
        )
    is_stock = is_settled & (rows["product"] == "stock")
    notes += [
        f"The value on line {rows['line'][at]} shows a multiplier of {nearest[at]:g}." for at in rows.index[is_settled]
    ]
    return rows.assign(
        multiplier=rows["multiplier"].mask(is_settled, nearest),
        is_sized=rows["is_sized"] | is_settled,
        product=rows["product"].mask(is_stock & (nearest <= _BOND), "other"),
        is_future=rows["is_future"] | (is_stock & (nearest > 1)),
        venue=rows["venue"].mask(is_stock & (nearest > 1), "futures"),
    )


def costs_by_profit(name: str, rows: pd.DataFrame, usual: pd.Series) -> tuple[pd.Series, str] | None:
    """The cost of one unit, and what the column was for, if the profits say."""
    multiplier = rows["multiplier"].fillna(usual)
    units, stated = rows["quantity"] * multiplier, rows["cost"].fillna(rows["total_cost"]).abs()
    implied = (
        (units * rows["mark"].abs()).fillna(rows["value"]) - rows["profit"].replace(0, np.nan)
    ).abs() / units.abs()
    readings = {
        "per unit, as options are quoted": stated,
        "the whole position's": stated / units.abs(),
        "for a whole contract": stated / multiplier,
    }
    if not (is_known := (implied > 0.02) & (stated > 0)).any():
        return None
    matches = {
        meaning: int((is_known & ~_is_far(cost / implied, 1 + _SAME)).sum()) for meaning, cost in readings.items()
    }
    best = max(matches, key=matches.__getitem__)
    is_wrong = is_known & np.all([_is_far(cost / implied, _LARGE_GAP) for cost in readings.values()], axis=0)
    for row in rows[is_wrong & (rows["currency"].nunique() < 2)].itertuples():
        raise InputError(
            f"Line {row.line} of {name} has a cost of {stated[row.Index]:,.10g}, but its mark and its profit make it "
            f"{implied[row.Index]:,.6g} a unit. Name the right column with --columns cost=NAME, or pass "
            "--columns ignore=NAME."
        )
    return (readings[best], best) if 2 * matches[best] > is_known.sum() else None


def check_marks(name: str, rows: pd.DataFrame, prices: np.ndarray, spot: float) -> None:
    """A price that is nothing like the file's own mark means that the contract was misread."""
    marks = rows["mark"].abs().where((rows["venue"] != "crypto") & (rows["mark"] != 0) & (prices != 0))
    is_wrong = _is_far(marks / prices, _FAR_FROM_MARK) & (np.maximum(marks, prices) > _MUCH * spot)
    for line, symbol, mark, price in zip(
        *(each[is_wrong] for each in (rows["line"], rows["symbol"], marks, prices)), strict=True
    ):
        raise InputError(
            f"Line {line} of {name}{f', {symbol},' * bool(symbol)} is marked at {mark:,.6g}, but as it was read the "
            f"fit prices it at {price:,.6g}. Check its terms with `jaxopt-pricing read`, and the fit's date."
        )


def _is_far(ratio: pd.Series, limit: float) -> pd.Series:
    return (ratio > limit) | (ratio < 1 / limit)
