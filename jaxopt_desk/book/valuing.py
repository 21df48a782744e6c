"""A book's prices and Greeks, today and in scenarios."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.results.saved import SavedFit
from jaxopt_desk.portfolio import GREEKS, exercise_named
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import LEAST_VOL_SHARE, domains, replace, vol_of

# Scenarios share their random numbers, so their differences need far fewer paths than a price does.
_SCENARIO_PATHS = 2**14


class Batch(NamedTuple):
    """Positions that one call can price."""

    rows: np.ndarray
    contract: Any
    market: jp.Market
    is_simulated: bool


class Valuer:
    """Everything here is for one unit of each position, in the order of the book."""

    def __init__(self, book: pd.DataFrame, fit: SavedFit) -> None:
        self.fit, self.is_stock = fit, (book["product"] == "stock").to_numpy()
        self.batches = list(_batches(book.reset_index(drop=True), fit.market))

    def greeks(self) -> pd.DataFrame:
        found = {name: np.zeros(len(self.is_stock)) for name in ("price", *GREEKS, "stderr")}
        found["price"][self.is_stock], found["delta"][self.is_stock] = self.fit.market.spot, 1.0
        for rows, contract, market, _ in self.batches:
            greeks = jp.greeks(contract, market, self.fit.model, key=jax.random.key(0), only=GREEKS)
            for name in ("price", *GREEKS):
                found[name][rows] = getattr(greeks, name)
            found["stderr"][rows] = 0.0 if greeks.stderr is None else greeks.stderr.price
        return pd.DataFrame(found)

    def prices(self, spot_moves: np.ndarray, vol_move: float = 0.0, years: float = 0.0) -> np.ndarray:
        """(spot moves, positions). As `years` pass, the stock collects its dividends, and what expires pays off."""
        model, factors = self.fit.model, 1 + spot_moves[:, None]
        if model.vol_is_state:  # or else it has a floor for each period
            vol_move = max(vol_move, (LEAST_VOL_SHARE - 1) * float(vol_of(model)))
        model = model.with_vol_shift(vol_move).aged(years)
        dividends, paid = _after(self.fit.market.dividends, years)
        found = (factors * self.fit.market.spot + paid) * self.is_stock
        for rows, contract, market, is_simulated in self.batches:
            aged = contract.aged(np.minimum(years, contract.expiry))
            moved = replace(market, spot=factors * np.asarray(market.spot), dividends=dividends)
            method = jp.MonteCarlo(_SCENARIO_PATHS) if is_simulated else None
            found[:, rows] = jp.price(aged, moved, model, method, key=jax.random.key(0))
        return found


def _after(dividends: jp.Dividends | None, years: float) -> tuple[jp.Dividends | None, float]:
    """Those still to come, and the sum of the others. The list keeps its length, and so its compiled code."""
    if dividends is None or not years:
        return dividends, 0.0
    is_paid, amounts = dividends.times <= years, np.asarray(dividends.amounts)
    times = np.where(is_paid, domains.NEVER, dividends.times - years)
    order = np.argsort(times, kind="stable")
    return jp.Dividends(times[order], (amounts * ~is_paid)[order]), float(amounts[is_paid].sum())


def _batches(book: pd.DataFrame, market: jp.Market) -> Iterator[Batch]:
    live = book[book["expiry"] > 0]
    shapes = [live[name].fillna(0) for name in ("product", "exercise", "dates", "average")]
    for _, rows in live.groupby([*shapes, live["past_dates"] > 0, live["next_date"].notna()]):
        try:
            contract = _contract(rows)
        except InputError as error:
            match = re.match(r"(\w+)\[(\d+)\](.*)", str(error))
            place, cause = (int(match[2]), match[1] + match[3]) if match else (0, str(error))
            raise InputError(f"Line {rows['line'].iloc[place]}: {cause}") from None
        is_simulated = isinstance(contract, jp.AsianOption) and (
            contract.average == "arithmetic" or market.dividends is not None
        )
        yield Batch(rows.index.to_numpy(), contract, market.underlying(contract.expiry), is_simulated)


def _contract(rows: pd.DataFrame) -> Any:
    def column(name: str) -> Any:
        return rows[name].to_numpy(float) if rows[name].notna().all() else None

    first, terms = rows.iloc[0], (column("strike"), column("expiry"), rows["kind"].to_numpy(str))
    dates = None if np.isnan(first["dates"]) else int(first["dates"])
    if first["product"] == "barrier":
        rebate = rows["rebate"].fillna(0.0).to_numpy()
        return jp.BarrierOption(*terms, column("barrier"), rows["knock"].to_numpy(str), rebate, dates)
    if first["product"] == "asian":
        count, mean = (column("past_dates"), column("past_average")) if first["past_dates"] > 0 else (0.0, None)
        return jp.AsianOption(*terms, dates or 0, first["average"], count, mean, column("next_date"))
    if first["product"] == "digital":
        return jp.DigitalOption(*terms)
    return jp.Option(*terms, exercise_named(first["exercise"]))
