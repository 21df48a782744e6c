"""From positions and a fit to their risk."""

import dataclasses
import datetime as dt
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calibration.readers.cells import Format
from calibration.readers.symbols import parse_symbol
from calibration.readers.venues import VENUES, family
from calibration.results.clock import Clock
from calibration.results.saved import SavedFit, load_fit
from jaxopt_desk.book.hedging import best_hedge, liquid_options
from jaxopt_desk.book.positions import EXOTIC_COLUMNS, US_MULTIPLIER, read_positions
from jaxopt_desk.book.result import Assessment
from jaxopt_desk.book.valuing import Valuer
from jaxopt_desk.portfolio import GREEKS
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import Futures, domains

_QUOTED = ["symbol", "kind", "strike", "expiry", "bid", "ask", "mid", "volume", "forward", "vol", "used"]
_TRADED = ["symbol", "product", "kind", "strike", "expiry", "quantity", "multiplier", "bid", "ask"]


@dataclasses.dataclass(frozen=True, repr=False)
class Risk(Assessment):
    """What `risk` returns. Values and Greeks are in the units of `greeks`, times quantity and multiplier.

    Attributes:
        positions: a row for each, with its terms, its `status`, the `price` of one unit, its `value` and its Greeks.
        totals: the `value` and each Greek, summed.
        vega_by_expiry: the positions' vega, summed for each expiry.
        ladder, hedged_ladder: the profit, with moves in the spot down and moves in the vol across.
        hedge: the trades that lead from the one to the other.
        decay: the book's value and profit as `days` pass, with the spot and the vol unchanged.

    >>> import pandas as pd, jaxopt_pricing as jp
    >>> from calibration import calibrate, read_chain, synthetic
    >>> fit = calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes)
    >>> risk(pd.DataFrame({"symbol": ["stock"], "quantity": [2]}), fit).ladder.shape
    (11, 5)
    """

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write `risk.csv` and `risk.html`, each whole or not at all."""
        from jaxopt_desk.book.page import save_risk  # it needs matplotlib, which is slow to import

        save_risk(self, Path(directory))


def risk(
    positions: pd.DataFrame | str | os.PathLike[str],
    fit: SavedFit | str | os.PathLike[str],
    *,
    spot_moves: Sequence[float] = (-0.1, -0.08, -0.06, -0.04, -0.02, 0.0, 0.02, 0.04, 0.06, 0.08, 0.1),
    vol_moves: Sequence[float] = (-0.05, -0.025, 0.0, 0.025, 0.05),
    days: Sequence[float] = (1, 7, 30),
    date: str | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    expiry_unit: str | None = None,
    progress: Callable[[str], Any] | None = None,
) -> Risk:
    """The value, Greeks, scenarios and hedge of a book on one underlying.

    Args:
        positions: a table or a file, with a quantity and either a symbol, or a strike, expiry and kind.
        fit: a fit, or the directory that it was saved in. The hedge's options come from its quotes.
        spot_moves, vol_moves: the ladder's, as shares of the spot, and as decimals added to the vol that vega moves.
        days: the horizons at which to value the book again.
        date: today, for a fit that has no quote time.
        columns, decimal, date_order, expiry_unit: as for `read_chain`.
        progress: called with a few words as each stage begins.

    >>> import pandas as pd, jaxopt_pricing as jp
    >>> from calibration import calibrate, read_chain, synthetic
    >>> fit = calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes)
    >>> book = pd.DataFrame({"strike": 5000, "expiry": "1y", "kind": ["call", "put"], "quantity": [10, -10]})
    >>> print(f"{risk(book, fit).totals['delta']:.0f}")
    10
    """
    spots, vols = _moves("spot_moves", spot_moves, -1.0, np.inf), _moves("vol_moves", vol_moves, -1.0, 1.0)
    horizons, say = _moves("days", days, -1e-9, np.inf), progress or (lambda stage: None)
    chain = _chain_of(fit)
    fit = fit if isinstance(fit, SavedFit) else load_fit(fit)
    if date and fit.quote_time:
        raise InputError(f"The fit is of {fit.quote_time}, and so is its risk. Leave out --date.")
    underlying, clock = _identity(fit, chain, date)
    stated = Format(columns or {}, decimal, date_order, expiry_unit=expiry_unit)
    book, notes = read_positions(positions, stated, clock, underlying, fit.exercise)
    instruments = _instruments(book, chain, fit.exercise, US_MULTIPLIER if clock.venue.name == "us" else 1.0)
    units, count = (book["quantity"] * book["multiplier"]).to_numpy(), len(book)

    say("Taking the Greeks")
    table = _valued(book, Valuer(book, fit).greeks(), units)
    say("Repricing the scenarios")
    valuer = Valuer(pd.concat([book, instruments], ignore_index=True), fit)
    prices = np.stack([valuer.prices(spots, vol) for vol in vols], axis=1)
    today = prices[spots == 0, vols == 0][0]
    profits = (prices - today)[..., :count] @ units
    per_contract = ((prices - today)[..., count:] * instruments["multiplier"].to_numpy()).reshape(profits.size, -1)
    costs = (instruments["half_spread"] * instruments["multiplier"]).to_numpy()
    quantities = np.append(*best_hedge(profits.ravel(), per_contract[:, 0], per_contract[:, 1:], costs[1:]))
    # The same spot is repeated, so that the ladder's compiled code serves.
    later = [(valuer.prices(0 * spots, years=day / 365)[0] - today)[:count] @ units for day in horizons[1:]]

    def as_ladder(values: np.ndarray) -> pd.DataFrame:
        axes = pd.Index(spots, name="spot_move"), pd.Index(vols, name="vol_move")
        return pd.DataFrame(values.reshape(profits.shape), *axes)

    live = table[table["status"] == "live"]
    totals = live[["value", *GREEKS, *["pnl"] * bool(live["cost"].notna().all())]].sum(skipna=False)
    traded = quantities != 0
    return Risk(
        title=f"Risk of {count:,} position{'s' * (count > 1)}" + f" on {underlying}" * bool(underlying),
        spot=float(fit.market.spot),
        positions=table,
        totals=totals,
        vega_by_expiry=_vega_by_expiry(table, clock),
        ladder=as_ladder(profits),
        hedge=instruments.assign(quantity=quantities, cost=np.abs(quantities) * costs)[traded][
            [*_TRADED, "cost"]
        ].reset_index(drop=True),
        hedged_ladder=as_ladder(profits.ravel() + per_contract[:, traded] @ quantities[traded]),
        decay=pd.DataFrame({"days": horizons, "value": totals["value"] + np.append(0.0, later), "pnl": [0.0, *later]}),
        notes=_circumstances(fit, chain) + notes,
        warnings=_warnings(table, fit, np.isnan(prices[..., :count]).any(axis=(0, 1))),
    )


def _moves(name: str, values: Sequence[float], low: float, high: float) -> np.ndarray:
    """In order, with 0 among them."""
    moves = np.unique(np.append(domains.REAL.check(name, values), 0.0).round(12)) + 0.0
    if (bad := moves[(moves <= low) | (moves >= high)]).size:
        raise InputError(f"{name} holds {bad[0]:g}, which is out of range." + " A move of 5% is 0.05." * (low == -1))
    return moves


def _chain_of(fit: Any) -> pd.DataFrame | None:
    if isinstance(fit, SavedFit):
        return fit.to_frame()[_QUOTED] if hasattr(fit, "to_frame") else None
    path = (Path(fit) if Path(fit).is_dir() else Path(fit).parent) / "chain.csv"
    if not path.is_file() or (Path(fit).is_file() and Path(fit).name != "fit.json"):
        return None
    try:
        types = dict.fromkeys(_QUOTED, float) | {"symbol": str, "kind": str, "used": bool}
        return pd.read_csv(path, usecols=_QUOTED, dtype=types).fillna({"symbol": ""})
    except (ValueError, OSError) as error:
        raise InputError(f"{path} is not as calibrate wrote it: {error}. Fit again, or remove it.") from None


def _identity(fit: SavedFit, chain: pd.DataFrame | None, date: str | None) -> tuple[str, Clock]:
    """The underlying and its clock. An older fit names neither, but its quotes' symbols may."""
    clock = Clock.of(fit, date)
    listing = parse_symbol("" if chain is None else chain["symbol"][chain["used"]].iloc[0].lstrip("'"))
    return fit.underlying or family(listing.root), clock if fit.venue else clock._replace(venue=VENUES[listing.venue])


def _instruments(book: pd.DataFrame, chain: pd.DataFrame | None, exercise: str, multiplier: float) -> pd.DataFrame:
    """What a hedge may trade: the stock first."""
    parts = [pd.DataFrame([{"symbol": "", "product": "stock", "kind": "", "multiplier": 1.0, "half_spread": 0.0}])]
    if chain is not None:
        options = liquid_options(chain, book["expiry"][book["expiry"] > 0].to_numpy())
        listed = book["multiplier"][book["product"] == "option"].unique()
        multiplier = listed[0] if len(listed) == 1 and multiplier == 1 else multiplier
        parts.append(options.assign(product="option", exercise=exercise, multiplier=multiplier, average=""))
    return pd.concat(parts, ignore_index=True).reindex(columns=list(dict.fromkeys([*book, *_TRADED, "half_spread"])))


def _valued(book: pd.DataFrame, greeks: pd.DataFrame, units: np.ndarray) -> pd.DataFrame:
    unused = [name for name in EXOTIC_COLUMNS if (book[name].isna() | (book[name] == "")).all()]
    table = book.drop(columns=unused).assign(
        status=np.where(book["expiry"] <= 0, "expired", "live"), price=greeks["price"], value=greeks["price"] * units
    )
    table = table.join(greeks[list(GREEKS)].mul(units, axis=0) + 0.0)
    table["pnl"] = (table["value"] - book["cost"] * units).where(table["status"] == "live")
    return table.assign(stderr=greeks["stderr"] * np.abs(units)) if greeks["stderr"].any() else table


def _vega_by_expiry(table: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    vega = table[table["expiry"] > 0].groupby("expiry")["vega"].agg(lambda each: each.sum(skipna=False)).reset_index()
    dates = [clock.now and f"{clock.now + dt.timedelta(days=365 * years):%Y-%m-%d}" for years in vega["expiry"]]
    return vega.assign(date=dates)[["expiry", "date", "vega"]]


def _circumstances(fit: SavedFit, chain: pd.DataFrame | None) -> list[str]:
    when = f" at {fit.quote_time[:16].replace('T', ' ')}" if fit.quote_time else ""
    notes = [f"Under {type(fit.model).__name__} fitted to {fit.source}, with a spot of {fit.market.spot:g}{when}."]
    if hasattr(fit.model, "v0") and fit.model.vol_is_state:
        notes.append(
            "Vega and the ladder move today's vol alone, which fades with time. Under term-bates all vols move."
        )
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
