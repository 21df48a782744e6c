"""From the optimiser's last run to a fit: its errors and its warnings."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from calibration.fitting import uncertainty
from calibration.fitting.minimum import Minimum
from calibration.fitting.posing import least_quotes
from calibration.fitting.quotes import flat_quotes
from calibration.fitting.recipes import recipe_for
from calibration.fitting.search import Run
from calibration.fitting.spreads import is_liquid
from calibration.fitting.vector import by_name, slots_of, vector_of
from calibration.marking.pillars import to_store
from calibration.quotes.chain import Chain
from calibration.quotes.screening import dropped_counts
from calibration.readers.schema import checked
from calibration.results import payouts
from calibration.results.moves import moves_of
from calibration.results.saved import jsonable

_MOST_CORRELATED = 40  # parameters: more would give a table that nobody could read
_POOR_SHARE = 0.6


def fields_of(
    chain: Chain,
    minimum: Minimum,
    run: Run,
    frame: pd.DataFrame,
    settled: bool,
    events: np.ndarray,
    padded: Callable[[Any], Any],
) -> dict[str, Any]:
    """`frame` has the model's prices. `settled` says whether any correction for early exercise has converged.

    A model that is `padded` has the same prices, in a shape that has been compiled.
    """
    model, recipe, used = minimum.model, recipe_for(minimum.model), frame[frame["reason"].to_numpy() == ""]
    least, linear = least_quotes(minimum.objective.rules, recipe.follows_expiries), minimum.linear()
    known = uncertainty.uncertainty_of(minimum, linear, used, recipe.follows_expiries)
    errors, (lower, upper) = known.errors, minimum.own(minimum.objective.box)
    bid, ask, price, forward = (used[name].to_numpy() for name in ("bid", "ask", "model_price", "forward"))
    inside = np.where(np.isnan(bid), np.nan, (bid - 1e-9 * forward <= price) & (price <= ask + 1e-9 * forward))
    filtered = frame["vol_error"].to_numpy()[frame["sound"].to_numpy() & (frame["reason"] != "").to_numpy()]

    warnings = list(chain.warnings)
    if not recipe.follows_expiries:
        warnings += uncertainty.parameter_warnings(minimum.objective, vector_of(model), errors)
    if not run.converged:
        warnings.insert(0, f"The fit did not converge in {run.steps} steps, so these may not be the best parameters.")
    if not settled:
        warnings.insert(0, "The early-exercise correction did not settle, so these may not be the best parameters.")
    if unpriced := used["model_price"].isna().sum():
        warnings.append(f"{unpriced} quotes could not be priced accurately, and are left out of the errors.")
    if negative := (frame["reason"] == "zero or negative strike").sum():
        warnings.append(f"{negative} quotes have a zero or negative strike, which suggests a damaged file.")
    notes = [*chain.notes, *_prior_notes(by_name(model, known.is_decided_by_prior))]
    warnings += recipe.warnings(model, used)
    if chain.exercise == "american" and model.without_dynamics():
        notes.append(
            f"{type(model).__name__} has no grid, so its early-exercise premium is Black-Scholes's, at its own vol."
        )
    if not recipe.follows_expiries and _mean(inside) < _POOR_SHARE and used["expiry"].nunique() > 1:
        notes.append(
            "Under 60% of the quotes are priced inside their spread. The default, term-bates, fits far more closely."
        )
    if len(used) < 3 * least and not recipe.follows_expiries:
        warnings.append(f"There are only {len(used)} quotes for {least} parameters, so a small error proves little.")
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = known.covariance / np.sqrt(np.outer(*[np.diag(known.covariance)] * 2))
    return dict(  # noqa: C408
        model=model,
        market=chain.market,
        source=chain.name,
        quote_time=chain.quote_time.isoformat() if chain.quote_time else None,
        exercise=chain.exercise,
        converged=bool(run.converged) and settled,
        steps=int(run.steps),
        rmse_vol=rms(used["vol_error"]),
        held_out_rmse_vol=uncertainty.held_out_error(linear, used) if len(used) >= 5 * least else None,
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
        borrow=chain._terms.borrow,
        early_calls=jsonable(payouts.early_calls(chain, frame)),
        moves=jsonable(moves_of(chain, model, np.unique(used["expiry"]), events, known, padded)),
        prior_decided=[
            slot.label for slot, is_so in zip(slots_of(model), known.is_decided_by_prior, strict=True) if is_so
        ],
        pillars=to_store(flat_quotes(used), linear.weights, linear.scores),
        fixed=[name for name, is_so in by_name(model, lower == upper).items() if np.all(is_so)],
        _frame=checked(frame),
        _minimum=minimum,
    )


def _prior_notes(is_decided: dict[str, np.ndarray]) -> list[str]:
    names = [
        name if each.all() else f"{name} ({each.sum()} of {each.size})"
        for name, each in is_decided.items()
        if each.any()
    ]
    return [f"The prior, more than the quotes, decides {', '.join(names)}."] if names else []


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
