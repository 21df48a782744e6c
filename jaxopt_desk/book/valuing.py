"""A book's prices and Greeks, today and in scenarios."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting.threads import one_blas_thread
from calibration.marking.greeks import is_listed
from calibration.marking.listed import GREEKS, Listed, call_spread
from calibration.marking.mixing import mixed
from calibration.marking.moving import Mover
from calibration.marking.surface import Marks, Move
from calibration.marking.valuing import market_columns
from calibration.results.saved import SavedFit
from jaxopt_desk.book.holdings import LINEAR
from jaxopt_desk.portfolio import exercise_named
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import side_by_side

# Scenarios share their random numbers, so their differences need far fewer paths than a price does.
_SCENARIO_PATHS, _SCENARIO_STEPS, _LEVERAGE_STEPS = 2**14, 48, 128
_RANGE = ["price_low", "price_high", "price_local_vol"]


class Batch(NamedTuple):
    """Positions that one call can price."""

    rows: np.ndarray
    contract: Any


class Valuer:
    """Everything here is for one unit of each position, in the order of the book."""

    def __init__(self, book: pd.DataFrame, marks: Marks) -> None:
        self.marks, self.is_stock = marks, (book["product"] == "stock").to_numpy()
        linear = book.reindex(columns=LINEAR).to_numpy(float).T
        self.shares, self.level, self.cash = np.where(
            np.isnan(linear), [self.is_stock, [1.0] * len(book), [0.0] * len(book)], linear
        )
        self.batches, self.known = list(_batches(book.reset_index(drop=True))), np.full(len(book), np.nan)
        self._movers: dict[tuple[int, float], Mover] = {}
        self._listed: dict[int, tuple[Listed, Any]] = {}

    def greeks(self, stickiness: float, of_model: bool = False) -> pd.DataFrame:
        """The `price` and each market Greek; and if asked the model's, as in `model_delta`."""
        prefixes = ["", "model_"] if of_model else [""]
        names = ["price", "stderr", *(prefix + name for prefix in prefixes for name in GREEKS)]
        found = pd.DataFrame(0.0, range(len(self.is_stock)), names)
        found = found.assign(**{prefix + "delta": self.shares for prefix in prefixes})
        found["price"] = self.shares * self.level * float(self.marks.market.spot) + self.cash
        for rows, contract in self.batches:
            columns = market_columns(self.marks, contract, stickiness, GREEKS * of_model)
            found.loc[rows, list(columns)] = np.column_stack(list(columns.values()))
        self.known = found["price"].to_numpy()
        return found

    def prices(self, move: Move) -> np.ndarray:
        """(ratios, positions). As time passes, the stock collects its dividends, and what expires pays off."""
        ratios, market = np.reshape(move.ratio, (-1, 1)), self.marks.market
        found = (ratios * self.level * market.spot + dividends_paid(market, move.years)) * self.shares + self.cash
        for place, (rows, contract) in enumerate(self.batches):
            if self.is_listed(contract):
                listed, amounts = self.listed(place)
                each = listed.prices(move._replace(ratio=ratios[..., None] if amounts is not None else ratios))
                found[:, rows] = each if amounts is None else (amounts * each).sum(axis=1)
            else:
                found[:, rows] = self._exotic_prices(
                    place, [move._replace(ratio=each) for each in ratios.ravel().tolist()]
                )
        return found

    def _exotic_prices(self, place: int, moves: list[Move]) -> list[np.ndarray]:
        contract, years = self.batches[place].contract, moves[0].years

        def price(move: Move) -> np.ndarray:
            marks = self._movers[place, years].after(move)
            return exotic_prices(contract, marks.market, marks.model, years, marks.mixing)

        with one_blas_thread():
            if (place, years) not in self._movers:
                self._movers[place, years] = Mover(self.marks, years, max(float(np.max(contract.expiry)) - years, 1e-6))
            return side_by_side(price, moves)

    def ranges(self, fit: SavedFit) -> pd.DataFrame:
        """How much the model matters to each exotic. A book that has none gets no columns."""
        found = pd.DataFrame(index=range(len(self.is_stock)))
        for rows, contract in self.batches:
            if not (self.is_listed(contract) or self.marks.model.is_lognormal):
                each = fit.price_range(contract, mixing=self.marks.mixing)
                columns = dict(zip(_RANGE, each[1:], strict=False))
                columns |= {f"price_mixing_{at:g}": price for at, price in getattr(each, "by_mixing", {}).items()}
                found.loc[rows, list(columns)] = np.column_stack(list(columns.values()))
        return found

    def is_listed(self, contract: Any) -> bool:
        return is_listed(self.marks, contract)

    def listed(self, place: int) -> tuple[Listed, Any]:
        """A batch as vanillas, and for digitals the amounts of the two that make each."""
        if place not in self._listed:
            rows, contract = self.batches[place]
            option, amounts = (contract, None) if contract.is_vanilla else call_spread(self.marks, contract)
            is_known = contract.is_vanilla and not np.isnan(self.known[rows]).all()
            self._listed[place] = Listed(self.marks, option, self.known[rows] if is_known else None), amounts
        return self._listed[place]


def range_labels(table: pd.DataFrame) -> dict[str, str]:
    """The heading of each of the columns that `Valuer.ranges` gave to the `table`."""
    names = [name for name in table if name.startswith("price_")]
    return {name: name.removeprefix("price_").replace("_", " ").capitalize() for name in names}


def exotic_prices(contract: Any, market: jp.Market, model: Any, years: float, mixing: float | None) -> np.ndarray:
    aged, method = contract.aged(np.minimum(years, contract.expiry)), None
    model = mixed(model, mixing, aged, paths=_SCENARIO_PATHS, steps=_LEVERAGE_STEPS)
    is_simulated = model.has_leverage or contract.style == "path"
    is_simulated |= contract.style == "asian" and (contract.average == "arithmetic" or market.dividends is not None)
    if is_simulated and not isinstance(contract, jp.CallableNote):  # which needs a policy too
        steps = None if model.exact_steps or model.has_leverage else _SCENARIO_STEPS
        method = jp.MonteCarlo(_SCENARIO_PATHS, steps=steps)
    return np.atleast_1d(jp.price(aged, market, model, method, key=jax.random.key(0)))


def dividends_paid(market: jp.Market, years: float) -> float:
    paid = market.dividends
    return float(np.dot(paid.times <= years, paid.amounts)) if paid is not None and years else 0.0


def _batches(book: pd.DataFrame) -> Iterator[Batch]:
    live = book[book["expiry"] > 0]
    shapes = [live[name].fillna(0) for name in ("product", "exercise", "dates", "average", "pay")]
    shapes += [live[name].notna() for name in ("next_date", "lower", "upper")]
    shapes += [live["past_dates"] > 0, live.index.where(live["contract"].notna(), -1)]
    for _, rows in live.groupby(shapes):
        try:
            yield Batch(rows.index.to_numpy(), _contract(rows))
        except InputError as error:
            match = re.match(r"(\w+)\[(\d+)\](.*)", str(error))
            place, cause = (int(match[2]), match[1] + match[3]) if match else (0, str(error))
            raise InputError(f"Line {rows['line'].iloc[place]}: {cause}") from None


def _contract(rows: pd.DataFrame) -> Any:
    def column(name: str) -> Any:
        return rows[name].to_numpy(float) if rows[name].notna().all() else None

    first, terms = rows.iloc[0], (column("strike"), column("expiry"), rows["kind"].to_numpy(str))
    dates = None if np.isnan(first["dates"]) else int(first["dates"])
    knocks, rebate = rows["knock"].to_numpy(str), rows["rebate"].fillna(0.0).to_numpy()
    if first["product"] == "contract":
        elapsed = float(first["contract"].expiry) - first["expiry"]
        return first["contract"].aged(elapsed) if elapsed else first["contract"]
    if first["product"] == "barrier":
        return jp.BarrierOption(*terms, column("barrier"), knocks, rebate, dates, first["exercise"])
    if first["product"] == "double barrier":
        return jp.DoubleBarrierOption(*terms, column("lower"), column("upper"), knocks, rebate, dates)
    if first["product"] == "touch":
        return jp.TouchOption(column("expiry"), column("lower"), column("upper"), first["pay"], dates)
    if first["product"] == "forward start":
        return jp.ForwardStartOption(column("moneyness"), column("start"), *terms[1:])
    if first["product"] == "asian":
        count, mean = (column("past_dates"), column("past_average")) if first["past_dates"] > 0 else (0.0, None)
        return jp.AsianOption(*terms, dates or 0, first["average"], count, mean, column("next_date"))
    if first["product"] == "digital":
        return jp.DigitalOption(*terms)
    return jp.Option(*terms, exercise_named(first["exercise"]))
