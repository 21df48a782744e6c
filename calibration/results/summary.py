"""From the optimiser's last run to a fit: its errors and its warnings."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from calibration.fitting import uncertainty
from calibration.fitting.fitter import Fitter, Run
from calibration.fitting.recipes import recipe_for
from calibration.fitting.spreads import is_liquid
from calibration.fitting.vector import by_name
from calibration.quotes.chain import Chain, dropped_counts
from calibration.readers.schema import checked
from calibration.results import payouts
from calibration.results.moves import notable_moves
from calibration.results.quoted import QuotedFit
from calibration.results.saved import jsonable

_MOST_CORRELATED = 40  # parameters: more would give a table that nobody could read
_POOR_SHARE = 0.6


def summarise(
    chain: Chain, fitter: Fitter, run: Run, frame: pd.DataFrame, settled: bool, events: np.ndarray
) -> QuotedFit:
    """`frame` has the model's prices. `settled` says whether any correction for early exercise has converged."""
    model, least, used = fitter.model(run.parameters), fitter.least_quotes, frame[frame["reason"] == ""]
    covariance = uncertainty.covariance(fitter, used, run)
    errors = np.sqrt(np.diag(covariance))
    bid, ask, price, forward = (used[name].to_numpy() for name in ("bid", "ask", "model_price", "forward"))
    inside = np.where(np.isnan(bid), np.nan, (bid - 1e-9 * forward <= price) & (price <= ask + 1e-9 * forward))
    filtered = frame["vol_error"].to_numpy()[frame["sound"].to_numpy() & (frame["reason"] != "").to_numpy()]

    warnings = [*chain.warnings, *uncertainty.parameter_warnings(fitter, run.parameters, errors)]
    if not run.converged:
        warnings.insert(0, f"The fit did not converge in {run.steps} steps, so these may not be the best parameters.")
    if not settled:
        warnings.insert(0, "The early-exercise correction did not settle, so these may not be the best parameters.")
    if unpriced := used["model_price"].isna().sum():
        warnings.append(f"{unpriced} quotes could not be priced accurately, and are left out of the errors.")
    if negative := (frame["reason"] == "zero or negative strike").sum():
        warnings.append(f"{negative} quotes have a zero or negative strike, which suggests a damaged file.")
    notes = list(chain.notes)
    warnings += recipe_for(model).warnings(model, used, run)
    if chain.exercise == "american" and model.without_dynamics():
        notes.append(
            f"{type(model).__name__} has no grid, so its early-exercise premium is Black-Scholes's, at its own vol."
        )
    if not fitter.is_penalised and _mean(inside) < _POOR_SHARE and used["expiry"].nunique() > 1:
        notes.append(
            "Under 60% of the quotes are priced inside their spread. --model term-bates fits far more closely."
        )
    if len(used) < 3 * least and not fitter.is_penalised:
        warnings.append(f"There are only {len(used)} quotes for {least} parameters, so a small error proves little.")
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = covariance / np.outer(errors, errors)
    return QuotedFit(
        model=model,
        market=chain.market,
        source=chain.name,
        quote_time=chain.quote_time.isoformat() if chain.quote_time else None,
        exercise=chain.exercise,
        converged=run.converged and settled,
        steps=run.steps,
        rmse_vol=rms(used["vol_error"]),
        held_out_rmse_vol=uncertainty.held_out_error(fitter, used, run) if len(used) >= 5 * least else None,
        filtered_rmse_vol=rms(filtered) if len(filtered) else None,
        inside_spread=jsonable(_mean(inside)),
        liquid_inside_spread=jsonable(_mean(inside[is_liquid(used)])),
        wings_outside_spread=None if np.isnan(bid).all() else int((inside[~is_liquid(used)] == 0).sum()),
        quotes={"read": len(frame), "used": len(used), "dropped": dropped_counts(frame)},
        expiries=_by_expiry(used, inside),
        standard_errors=jsonable(by_name(model, errors)),
        correlations=jsonable(correlations) if len(errors) <= _MOST_CORRELATED else [],
        rate_source=chain.rate_source,
        notes=notes,
        warnings=warnings,
        fingerprint=None,
        venue=used["venue"].iloc[0],
        underlying=chain._underlying,
        dividends=jsonable(payouts.dividends_of(chain)),
        borrow=chain._carry and chain._carry.borrow,
        early_calls=jsonable(payouts.early_calls(chain, frame)),
        moves=jsonable(notable_moves(chain, model, np.unique(used["expiry"]), events)),
        _frame=checked(frame),
        _fitter=dataclasses.replace(fitter, optimizer=None),
        _run=run,
    )


def rms(errors: Any) -> float:
    return float(np.sqrt(_mean(np.square(np.asarray(errors)))))


def _mean(values: np.ndarray) -> float:
    """The mean of the values that are not missing, or NaN."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan


def _by_expiry(used: pd.DataFrame, inside: np.ndarray) -> list[dict[str, Any]]:
    expiry, forward, discount, errors = (
        used[name].to_numpy() for name in ("expiry", "forward", "discount", "vol_error")
    )
    settlements, rows = used["settlement"].array, []
    for first in np.unique(expiry, return_index=True)[1]:
        own, settlement = expiry == expiry[first], settlements[first]
        rows.append(
            {
                "expiry": expiry[first],
                "settlement": None if pd.isna(settlement) else settlement.isoformat(),
                "forward": forward[first],
                "discount": discount[first],
                "quotes": own.sum(),
                "rmse_vol": rms(errors[own]),
                "inside_spread": _mean(inside[own]),
            }
        )
    return jsonable(rows)
