"""Extrapolation from exact Bermudan prices with one, two and three dates."""

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing import domains
from jaxopt_pricing.methods.boundary.put_formula import LOWEST_LOG, PutFormula
from jaxopt_pricing.methods.boundary.symmetry import PutTerms
from jaxopt_pricing.numerics import normal
from jaxopt_pricing.numerics.maxima import maximum
from jaxopt_pricing.numerics.multinormal import bivariate_cdf, chain_cdf
from jaxopt_pricing.numerics.roots import bracketed_root
from jaxopt_pricing.pytrees import pytree, static


@pytree
class GeskeJohnson(PutFormula):
    """Richardson's extrapolation from one, two and three evenly spaced dates (Geske and Johnson 1984).

    >>> import jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", "american"), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.price(*put, jp.GeskeJohnson()):.4f}")
    8.0649
    """

    def put(self, put: PutTerms) -> Array:
        two, three = (bermudan(put, [put.expiry * (i + 1) / n for i in range(n)]) for n in (2, 3))
        return from_three(put.european, two, three)


@pytree
class BunchJohnson(PutFormula):
    """The same extrapolation from up to `points` dates, each placed where it is worth most (Bunch and Johnson 1992).

    >>> import jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", "american"), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> print(f"{jp.price(*put, jp.BunchJohnson(points=2)):.4f}")
    8.3196
    """

    points: int = static(2)

    def __post_init__(self) -> None:
        domains.check_choice("points", self.points, (2, 3))

    def put(self, put: PutTerms) -> Array:
        best = [maximum(_with_dates, put, len(put.spot), early, rounds=9) for early in range(1, self.points)]
        value = 2 * best[0] - put.european if self.points == 2 else from_three(put.european, *best)
        # If exercise today beats the best dates, there is nothing to extrapolate.
        return jnp.where(best[-1] > 1 - put.spot, value, 1 - put.spot)


def from_three(one: Array, two: Array, three: Array) -> Array:
    return three + 3.5 * (three - two) - 0.5 * (two - one)


def _with_dates(shares: Array, put: PutTerms) -> Array:
    dates = [put.expiry + 0 * shares[0]]
    for share in shares:
        dates.insert(0, dates[0] * (1e-4 + 0.95 * share))
    return bermudan(put, dates)


def bermudan(put: PutTerms, dates: list[Array]) -> Array:
    """The exact price with up to three exercise dates."""
    log_criticals = [jnp.zeros_like(dates[0])]
    for index in range(len(dates) - 2, -1, -1):
        later = put, [date - dates[index] for date in dates[index + 1 :]], log_criticals
        zero = lax.stop_gradient(log_criticals[-1])
        log_criticals = [bracketed_root(_holding_gain, zero + LOWEST_LOG, zero, later), *log_criticals]
    return _value(jnp.log(put.spot), put, dates, log_criticals)


def _holding_gain(log_spot: Array, later: tuple[PutTerms, list[Array], list[Array]]) -> Array:
    return _value(log_spot, *later) + jnp.expm1(log_spot)


def _value(log_spot: Array, put: PutTerms, dates: list[Array], log_criticals: list[Array]) -> Array:
    """At each date, the strike less the spot, times the chance of a first exercise then under each one's measure."""
    total = jnp.zeros(())
    rho = [jnp.sqrt(earlier / later) for earlier, later in zip(dates, dates[1:], strict=False)]
    for amount, rate, drift in [
        (jnp.ones(()), put.rate, put.drift),
        (-jnp.exp(log_spot), put.dividend_yield, put.drift + put.vol**2),
    ]:
        d = [
            (log_spot - level + drift * t) / (put.vol * jnp.sqrt(t))
            for t, level in zip(dates, log_criticals, strict=True)
        ]
        chances = [normal.cdf(-d[0])]
        if len(d) > 1:
            chances.append(bivariate_cdf(d[0], -d[1], -rho[0]))
        if len(d) > 2:
            chances.append(chain_cdf(d[0], d[1], -d[2], rho[0], -rho[1]))
        total += amount * sum(jnp.exp(-rate * t) * chance for t, chance in zip(dates, chances, strict=True))
    return total
