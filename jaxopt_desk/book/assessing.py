"""The risk of the positions on one underlying."""

import datetime as dt
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibration.marking.listed import GREEKS
from calibration.marking.surface import Marks, Move
from calibration.readers.products import product_of
from calibration.results.clock import Clock
from calibration.results.earlier import years_since
from calibration.results.saved import SavedFit
from jaxopt_desk.book.basis import Basis
from jaxopt_desk.book.explaining import explained
from jaxopt_desk.book.hedging import best_hedge, liquid_options
from jaxopt_desk.book.holdings import LINEAR
from jaxopt_desk.book.result import Risk
from jaxopt_desk.book.valuing import Valuer
from jaxopt_desk.positions.account import EXOTIC_COLUMNS
from jaxopt_desk.positions.costs import with_costs_checked
from jaxopt_desk.positions.terms import US_MULTIPLIER
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import Futures, domains

SUMMED = [*GREEKS, "cash_delta", "cash_gamma"]
_TRADED = ["symbol", "product", "kind", "strike", "expiry", "quantity", "multiplier", "bid", "ask"]
_SHAPES = {
    "skew steeper": Move(skew=0.01),
    "skew flatter": Move(skew=-0.01),
    "front vols up": Move(term=0.02),
    "front vols down": Move(term=-0.02),
}
_SHAPE_WEIGHT = 3.0  # in the hedge, of each of those against a cell of the ladder, in the root mean square


class Scenarios(NamedTuple):
    """Each in order, with 0 among them."""

    spots: np.ndarray
    vols: np.ndarray
    days: np.ndarray
    stickiness: float
    model_greeks: bool
    mixing: float | None

    @classmethod
    def of(
        cls, spots: Sequence[float], vols: Sequence[float], days: Sequence[float], stickiness: float, *others: Any
    ) -> "Scenarios":
        moves = _moves("spot_moves", spots, -1.0, np.inf), _moves("vol_moves", vols, -1.0, 1.0)
        return cls(*moves, _moves("days", days, -1e-9, np.inf), domains.REAL.check("stickiness", stickiness), *others)


def _moves(name: str, values: Sequence[float], low: float, high: float) -> np.ndarray:
    moves = np.unique(np.append(domains.REAL.check(name, values), 0.0).round(12)) + 0.0
    if (bad := moves[(moves <= low) | (moves >= high)]).size:
        raise InputError(f"{name} holds {bad[0]:g}, which is out of range." + " A move of 5% is 0.05." * (low == -1))
    return moves


def assess(
    book: pd.DataFrame,
    basis: Basis,
    asked: Scenarios,
    since: SavedFit | None,
    say: Callable[[str], Any],
    beta: float = 1.0,
) -> tuple[Risk, np.ndarray]:
    """The risk, and the ladder of an account in which this underlying moves by `beta` times each move."""
    (fit, chain, underlying, clock), (spots, vols, days, stickiness, of_model, mixing) = basis, asked
    marks, units, count = fit._mixed_marks(mixing), (book["quantity"] * book["multiplier"]).to_numpy(), len(book)
    listed = getattr(product_of(underlying, clock.venue.name), "multiplier", None)
    instruments = _instruments(
        book, chain, fit.exercise, listed or (US_MULTIPLIER if clock.venue.name == "us" else 1.0)
    )
    valuer, hedges = Valuer(book, marks), Valuer(instruments, marks)

    say("Taking the Greeks")
    hedge_changes = _changes(hedges, asked)
    costs, cost_warnings = with_costs_checked(book, (greeks := valuer.greeks(stickiness, of_model))["price"])
    table = _valued(book.assign(cost=costs), greeks, units, marks).join(valuer.ranges(fit))
    say("Repricing the scenarios")
    changes = _changes(valuer, asked)
    profits, per_contract = changes @ units, hedge_changes * instruments["multiplier"].to_numpy()
    costs, cells = (instruments["half_spread"] * instruments["multiplier"]).to_numpy(), len(spots) * len(vols)
    weights = np.append(np.ones(cells), np.full(len(_SHAPES), _SHAPE_WEIGHT))
    weighted = weights[:, None] * per_contract
    quantities = np.append(*best_hedge(weights * profits, weighted[:, 0], weighted[:, 1:], costs[1:]))
    hedged = profits + per_contract[:, quantities != 0] @ quantities[quantities != 0]
    today, *later = (valuer.prices(Move(years=day / 365))[0] @ units for day in days)
    decay = np.append(0.0, np.subtract(later, today))

    def as_ladder(values: np.ndarray) -> pd.DataFrame:
        axes = pd.Index(spots, name="spot_move"), pd.Index(vols, name="vol_move")
        return pd.DataFrame(values[:cells].reshape(len(spots), -1), *axes)

    live = table[table["status"] != "expired"]
    totals = live[["value", *SUMMED, *["pnl"] * bool(live["cost"].notna().all())]].sum(skipna=False)
    trades = instruments.assign(quantity=quantities, cost=np.abs(quantities) * costs)[quantities != 0]
    at_beta = profits if beta == 1 else _changes(valuer, asked._replace(spots=scaled(spots, beta))) @ units
    found = Risk(
        title=f"Risk of {count:,} position{'s' * (count > 1)}" + f" on {underlying}" * bool(underlying),
        spot=float(fit.market.spot),
        positions=table,
        totals=totals,
        vega_by_expiry=_vega_by_expiry(table, clock),
        ladder=as_ladder(profits),
        hedge=trades[[*_TRADED, "cost"]].reset_index(drop=True),
        hedged_ladder=as_ladder(hedged),
        decay=pd.DataFrame({"days": days, "value": totals["value"] + decay, "pnl": decay}),
        notes=_circumstances(fit, chain, asked),
        warnings=_warnings(table, fit, np.isnan(changes).any(axis=0)) + cost_warnings,
        model_totals=live[[f"model_{name}" for name in SUMMED]].sum(skipna=False).set_axis(SUMMED)
        if of_model
        else None,
        scenarios=pd.DataFrame({"scenario": list(_SHAPES), "pnl": profits[cells:], "hedged_pnl": hedged[cells:]}),
        explained=since and _explained(book, since, basis, asked).mul(units, axis=0).assign(line=book["line"]),
    )
    return found, as_ladder(at_beta).to_numpy()


def scaled(moves: np.ndarray, beta: float) -> np.ndarray:
    return np.maximum(beta * moves, -0.999)


def _changes(valuer: Valuer, asked: Scenarios) -> np.ndarray:
    """(scenarios, positions): the ladder a row at a time, and then the `_SHAPES`."""
    ladder = np.stack([valuer.prices(Move(1 + asked.spots, vol, stickiness=asked.stickiness)) for vol in asked.vols], 1)
    shapes = [valuer.prices(move) for move in _SHAPES.values()]
    return (
        np.vstack([ladder.reshape(-1, ladder.shape[-1]), *shapes])
        - ladder[np.argmax(asked.spots == 0), asked.vols == 0]
    )


def _explained(book: pd.DataFrame, since: SavedFit, basis: Basis, asked: Scenarios) -> pd.DataFrame:
    if since.underlying and basis.underlying and since.underlying != basis.underlying:
        raise InputError(f"--since is a fit of {since.underlying}, but --fit is of {basis.underlying}.")
    if not (since.quote_time and basis.clock.now):
        raise InputError("To explain a profit, both fits need their quote times. Fit them with --date.")
    if (years := years_since(since, basis.clock.now)) < 0:
        raise InputError(f"--since is of {since.quote_time}, which is after --fit. Swap the two.")
    before, now = (fit._mixed_marks(asked.mixing) for fit in (since, basis.fit))
    return explained(book, before, now, years, asked.stickiness)


def _instruments(book: pd.DataFrame, chain: pd.DataFrame | None, exercise: str, multiplier: float) -> pd.DataFrame:
    """What a hedge may trade: the stock first."""
    parts = [pd.DataFrame([{"symbol": "", "product": "stock", "kind": "", "multiplier": 1.0, "half_spread": 0.0}])]
    if chain is not None:
        options = liquid_options(chain, book["expiry"][book["expiry"] > 0].to_numpy())
        listed = book["multiplier"][book["product"] == "option"].unique()
        multiplier = listed[0] if len(listed) == 1 and multiplier == 1 else multiplier
        parts.append(options.assign(product="option", exercise=exercise, multiplier=multiplier, average=""))
    return pd.concat(parts, ignore_index=True).reindex(columns=list(dict.fromkeys([*book, *_TRADED, "half_spread"])))


def _valued(book: pd.DataFrame, greeks: pd.DataFrame, units: np.ndarray, marks: Marks) -> pd.DataFrame:
    unused = [name for name in EXOTIC_COLUMNS if (book[name].isna() | (book[name] == "")).all()]
    book = book.assign(contract=book["contract"].map(lambda contract: type(contract).__name__, na_action="ignore"))
    status = np.select([book["expiry"] < 0, book["expiry"] == 0], ["expired", "expiring"], "live")
    table = book.drop(columns=unused + LINEAR).assign(
        status=status, price=greeks["price"], value=greeks["price"] * units
    )
    table["pnl"] = (table["value"] - book["cost"] * units).where(status != "expired")
    table = table.assign(stderr=greeks["stderr"] * np.abs(units)) if greeks["stderr"].any() else table
    is_future = isinstance(marks.market, Futures)
    level = book["level"] * (
        marks.forward(book["expiry"].fillna(0.0).clip(lower=0.0)) if is_future else marks.market.spot
    )
    for prefix in [each for each in ("", "model_") if each + "delta" in greeks]:
        own = greeks[[prefix + name for name in GREEKS]].set_axis(GREEKS, axis=1)
        own = own.assign(cash_delta=own["delta"] * level, cash_gamma=own["gamma"] * level**2 / 100)
        table = table.join(own.add_prefix(prefix).mul(units, axis=0) + 0.0)
    return table.assign(underlying_price=level)


def _vega_by_expiry(table: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    groups = table[table["expiry"] > 0].groupby("expiry")[[name for name in ("vega", "model_vega") if name in table]]
    vega = groups.agg(lambda each: each.sum(skipna=False)).reset_index()
    dates = [clock.now and f"{clock.now + dt.timedelta(days=365 * years):%Y-%m-%d}" for years in vega["expiry"]]
    return vega.assign(date=dates)[["expiry", "date", *vega.columns[1:]]]


def _circumstances(fit: SavedFit, chain: pd.DataFrame | None, asked: Scenarios) -> list[str]:
    when = f" at {fit.quote_time[:16].replace('T', ' ')}" if fit.quote_time else ""
    notes = [f"Under {type(fit.model).__name__} fitted to {fit.source}, with a spot of {fit.market.spot:g}{when}."]
    notes += fit.notes[-1:] * bool(fit._origin)
    notes.append(f"The Greeks and the scenarios hold the implied vols, with a stickiness of {asked.stickiness:g}.")
    if asked.mixing is not None:
        notes.append(f"Exotics are under local-stochastic vol, with a mixing of {asked.mixing:g}.")
    if isinstance(fit.market, Futures):
        notes.append("Each option's delta is to its own future, and the ladder moves every future by the same share.")
    return notes + ["The fit comes without its chain.csv, so the hedge is in the stock alone."] * (chain is None)


def _warnings(table: pd.DataFrame, fit: SavedFit, lacks_scenarios: np.ndarray) -> list[str]:
    last = fit.expiries[-1]["expiry"]
    found = []
    for rows, complaint in [
        (table["status"] == "expired", "Expired, and so counted as nothing"),
        (table["expiry"] > 1.001 * last, f"Beyond the fit's last expiry of {365 * last:.0f} days, so extrapolated"),
        (table["price"].isna() | lacks_scenarios, "Not priced accurately everywhere, so some sums are blank"),
    ]:
        if lines := [str(line) for line in table["line"][rows]]:
            more = f" and {len(lines) - 10} more" * (len(lines) > 10)
            found.append(f"{complaint}: line{'s' * (len(lines) > 1)} {', '.join(lines[:10])}{more}.")
    return found
