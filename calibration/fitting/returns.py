"""Variance gamma fitted to past returns by maximum likelihood."""

import dataclasses
import math
import os
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array, lax
from jax.scipy.special import logsumexp

import jaxopt_pricing as jp
from calibration.readers.cells import Format
from calibration.readers.closes import read_closes
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains, promoting

LEAST_RETURNS = 30
ASSUMPTION = (
    "The risk-neutral model keeps the fitted sigma, theta and nu. Only the drift changes, to the rate less the yield. "
    "That assumes that the market charges nothing for jump risk and that the future resembles the past."
)
# With nu above two periods the density has a pole, at which the likelihood is infinite.
_MOST_NU = 1.8
_NODES = 160
_MAX_STEPS = 300


@dataclasses.dataclass(frozen=True)
class ReturnsFit:
    """Log returns that are `drift` t + theta G(t) + sigma W(G(t)), with annual parameters and a gamma clock G.

    >>> import numpy as np
    >>> from calibration import fit_variance_gamma
    >>> closes = np.exp(np.cumsum(0.01 * np.random.default_rng(0).laplace(size=1000)))
    >>> fit_variance_gamma(closes).returns
    999
    """

    model: jp.VarianceGamma  # risk-neutral, on the `ASSUMPTION` that only the drift changes
    drift: float
    standard_errors: dict[str, float]
    log_likelihood: float
    normal_log_likelihood: float
    normal_vol: float
    returns: int
    periods_per_year: float
    last_close: float
    converged: bool
    warnings: list[str]

    @property
    def p_value(self) -> float:
        """The chance of so large a gain in likelihood, for two more parameters, if the returns were normal."""
        return math.exp(min(self.normal_log_likelihood - self.log_likelihood, 0.0))


@promoting
def fit_variance_gamma(
    closes: Any,
    *,
    periods_per_year: float | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
) -> ReturnsFit:
    """Fit a series of closes, oldest first, or a file or DataFrame of dates and closes.

    `periods_per_year` comes from the dates if there are any, and is otherwise 252.

    >>> import numpy as np
    >>> from calibration import fit_variance_gamma
    >>> closes = np.exp(np.cumsum(0.01 * np.random.default_rng(0).laplace(size=1000)))
    >>> fit_variance_gamma(closes).p_value < 0.01
    True
    """
    if isinstance(closes, str | os.PathLike | pd.DataFrame):
        closes = read_closes(closes, Format(columns or {}, decimal, date_order))
    dates = closes.index.sort_values() if isinstance(getattr(closes, "index", None), pd.DatetimeIndex) else None
    prices = np.asarray(
        domains.as_vector("closes", domains.POSITIVE.check("closes", closes if dates is None else closes.sort_index()))
    )
    returns = np.diff(np.log(prices))
    if len(returns) < LEAST_RETURNS:
        raise InputError(f"There are {len(returns)} returns, and the fit needs at least {LEAST_RETURNS}.")
    centre, scale = returns.mean(), returns.std()
    if scale < 1e-10:
        raise InputError("The returns do not vary, so there is no distribution to fit.")
    periods = domains.POSITIVE.check(
        "periods_per_year", _periods(dates) if periods_per_year is None else periods_per_year
    )

    # The fit is in units of one period and one standard deviation.
    standard = (returns - centre) / scale
    free, scores, converged = jax.device_get(_maximise(standard))
    units = np.array([scale * periods, scale * math.sqrt(periods), scale * periods, 1 / periods])
    drift, sigma, theta, nu = units * np.array(_parameters(free)) + [centre * periods, 0, 0, 0]
    # The outer product of the scores needs no second derivative, which a sharp peak would spoil.
    jacobian = np.array(jax.jacfwd(_parameters)(free))
    errors = units * np.sqrt(np.diag(jacobian @ np.linalg.pinv(scores.T @ scores) @ jacobian.T))

    warnings = [] if converged else ["The fit did not converge."]
    if nu * periods > 0.98 * _MOST_NU:
        warnings.append(
            "nu sits at its bound: the returns are more peaked than variance gamma can be. Are some prices stale?"
        )
    if np.abs(returns).max() > 0.4:
        warnings.append("One move is above 40% in logs. If it is a split, use adjusted closes.")
    return ReturnsFit(
        model=jp.VarianceGamma(sigma, theta, nu),
        drift=float(drift),
        standard_errors=dict(zip(["drift", "sigma", "theta", "nu"], errors.tolist(), strict=True)),
        log_likelihood=float(np.sum(_log_density(free, standard)) - len(returns) * math.log(scale)),
        normal_log_likelihood=-len(returns) * (math.log(2 * math.pi * scale**2) + 1) / 2,
        normal_vol=float(scale * math.sqrt(periods)),
        returns=len(returns),
        periods_per_year=float(periods),
        last_close=float(prices[-1]),
        converged=bool(converged),
        warnings=warnings,
    )


def _periods(dates: pd.DatetimeIndex | None) -> float:
    if dates is None:
        return 252.0
    days = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
    if 0.9 < np.median(days) < 1.1:
        return 365.0 if (dates.day_of_week >= 5).mean() > 0.2 else 252.0
    usual = [periods for periods in (52.0, 12.0, 4.0) if abs(periods * np.median(days) / 365 - 1) < 0.1]
    if not usual:
        raise InputError("The closes are not daily, weekly, monthly or quarterly. Pass --periods-per-year.")
    return usual[0]


def _parameters(free: Array) -> tuple[Array, Array, Array, Array]:
    """Drift, sigma, theta and nu. The first free number is the mean, which the data fix far better than the drift."""
    return free[0] - free[2], jnp.exp(free[1]), free[2], 1e-3 + (_MOST_NU - 1e-3) * jax.nn.sigmoid(free[3])


@jax.jit
def _log_density(free: Array, returns: Array) -> Array:
    """A normal mixed over the gamma clock, by the trapezoid rule in the clock's log, around the integrand's peak."""
    drift, sigma, theta, nu = _parameters(free)
    move = returns[:, None] - drift
    power, inner, outer = 1 / nu - 0.5, move**2 / (2 * sigma**2), theta**2 / (2 * sigma**2) + 1 / nu
    peak = (power + jnp.sqrt(power**2 + 4 * inner * outer + 1e-30)) / (2 * outer)
    peak, width = lax.stop_gradient((peak, jnp.minimum(lax.rsqrt(inner / peak + outer * peak), 0.7)))
    nodes = np.linspace(-5.0, 3.5, _NODES)
    log_clock = jnp.log(peak) + width * jnp.sinh(nodes)
    terms = power * log_clock - inner * jnp.exp(-log_clock) - outer * jnp.exp(log_clock)
    integral = logsumexp(terms + jnp.log(width * np.cosh(nodes) * (nodes[1] - nodes[0])), axis=1)
    constant = jnp.log(nu) / nu + lax.lgamma(1 / nu) + jnp.log(math.sqrt(2 * math.pi) * sigma)
    return integral + move[:, 0] * theta / sigma**2 - constant


@jax.jit
def _maximise(returns: Array) -> tuple[Array, Array, Array]:
    """The best free parameters, each return's score there, and whether the likelihood stopped rising."""
    optimizer = optax.lbfgs()

    def loss(free: Array) -> Array:
        return -_log_density(free, returns).mean()

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        free, state, last, _, steps = carry
        value, gradient = optax.value_and_grad_from_state(loss)(free, state=state)
        updates, state = optimizer.update(gradient, state, free, value=value, grad=gradient, value_fn=loss)
        return optax.apply_updates(free, updates), state, value, jnp.abs(last - value) < 1e-6 / len(returns), steps + 1

    share = jnp.clip((jnp.mean(returns**4) / 3 - 1) / _MOST_NU, 0.02, 0.5)
    start = jnp.zeros(4).at[3].set(jnp.log(share / (1 - share)))
    first = start, optimizer.init(start), jnp.full((), jnp.inf, start.dtype), jnp.array(False), 0
    free, _, _, settled, _ = lax.while_loop(lambda carry: ~carry[3] & (carry[4] < _MAX_STEPS), improve, first)
    return free, jax.jacfwd(_log_density)(free, returns), settled
