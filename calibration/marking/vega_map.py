"""Market vega, by expiry and strike."""

from typing import Any

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting.threads import one_blas_thread
from calibration.marking.greeks import is_a_spread, key_or_first
from calibration.marking.listed import Listed, call_spread
from calibration.marking.refit import Refit
from calibration.marking.response import CHANCES, fitted_pillars
from calibration.marking.surface import Marks
from jaxopt_pricing.toolkit import Nearby, Stencil, checked_problem, checked_quantities, has_many_parameters

BUCKETS = np.array([0.7, 0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2, 1.3])  # of the strike over the forward
_MOST_ROWS = 12  # of a simulated contract's map, under a model with periods
_SIMULATED_STEP, _STEP = 0.05, 1e-3  # the largest change in a parameter's coordinate


def vega_map(marks: Marks, option: Any, quantities: Any = None, method: Any = None, key: Any = None) -> pd.DataFrame:
    problem = checked_problem(option, marks.market, marks.model, True)
    amounts = checked_quantities(1.0 if quantities is None else quantities, problem.shape)
    if is_a_spread(marks, option, method):
        option, legs = call_spread(marks, option)
        amounts = amounts * legs
    if option.is_vanilla:
        points = (listed := Listed(marks, option)).points
        vegas, expiry, moneyness = np.broadcast_arrays(
            amounts * listed.greeks(1.0).vega, points.expiry, np.exp(points.log_moneyness)
        )
        found = (_shares(marks.expiries, expiry).T * vegas.ravel()) @ _shares(BUCKETS, moneyness)
    else:
        with one_blas_thread():
            each = Nearby.each_of(problem, method, key := key_or_first(key))
            found = np.tensordot(np.ravel(amounts), [_of_exotic(marks, near, key) for near in each], 1)
    return pd.DataFrame(found, pd.Index(marks.expiries, name="expiry"), pd.Index(BUCKETS, name="moneyness"))


def _shares(nodes: np.ndarray, values: Any) -> np.ndarray:
    """(values, nodes): each value is split between the two nodes around it."""
    return np.transpose([np.interp(np.ravel(values), nodes, unit) for unit in np.eye(len(nodes))])


def _of_exotic(marks: Marks, near: Nearby, key: Any) -> np.ndarray:
    """The derivative of the price in each bucket's vols, as the model is fitted again."""
    (option, market, model), level = near.problem, near.level
    if not option.expiry > 0:
        return np.zeros((len(marks.expiries), len(BUCKETS)))
    refit = Refit(model, *fitted_pillars(marks, option.expiry), [*marks.fixed, *CHANCES * level.needs_key])
    by_strike = _shares(BUCKETS, refit.pillars.moneyness).reshape(*refit.pillars.moneyness.shape, -1)
    if level.needs_key and has_many_parameters(model):
        return _by_bucket(refit, near, by_strike)
    if level.has_adjoint and has_many_parameters(model):
        found = jp.greeks(option, market, model, level, key=key, only="model", quantities=1.0)
        sensitivities = refit.sensitivities(found.model)
    else:
        sensitivities = _along(refit, near, np.eye(len(refit.point)))
    return np.einsum("es,esb->eb", refit.vegas(sensitivities), by_strike)


def _by_bucket(refit: Refit, near: Nearby, by_strike: np.ndarray) -> np.ndarray:
    """A simulation has no adjoint, and its buckets are fewer than the parameters. Close expiries share a row."""
    expiries, found = refit.pillars.expiry, np.zeros((len(by_strike), len(BUCKETS)))
    felt = expiries[: np.searchsorted(expiries, near.problem.option.expiry * (1 - 1e-9)) + 1]
    wanted = felt if len(felt) <= _MOST_ROWS else np.linspace(0.0, np.sqrt(felt[-1]), _MOST_ROWS + 1)[1:] ** 2
    rows = np.unique(np.abs(felt[:, None] - wanted).argmin(axis=0))
    vols = np.einsum(
        "er,esb->rbes", _shares(expiries[rows], expiries), by_strike * (refit.pillars.weight > 0)[..., None]
    )
    is_quoted, of_rows = vols.any(axis=(2, 3)), found[rows]
    of_rows[is_quoted] = _along(refit, near, np.array([refit.change(each, each) for each in vols[is_quoted]]))
    found[rows] = of_rows
    return found


def _along(refit: Refit, near: Nearby, changes: np.ndarray) -> np.ndarray:
    """The price's derivative along each change in the coordinates."""
    sizes = (_SIMULATED_STEP if near.level.needs_key else _STEP) / np.abs(changes).max(axis=1).clip(1.0)
    stencil, bumps = Stencil((place,) for place in range(len(changes))), np.array([sizes, -sizes])
    prices = near.prices(lambda shifts: (refit.model_at(shifts @ changes), {}), stencil.shifts(bumps))
    return stencil.derivatives(prices.mean(axis=1), bumps)[1:]
