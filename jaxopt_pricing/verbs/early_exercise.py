"""Where early exercise pays, and what the right to it is worth."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.batches import route
from jaxopt_pricing.batches.rows import Layout, each_option
from jaxopt_pricing.contracts.options import DATE_SLACK, Bermudan, Contract, Option
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.market import Market, accrued
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree, replace
from jaxopt_pricing.verbs.price import price
from jaxopt_pricing.verbs.problems import checked_problem, checked_variances


def early_exercise_premium(
    option: Contract, market: Market, model: Model, method: Method | None = None, *, key: Array | None = None
) -> Array:
    """The option's price less that of its European equivalent. Both come from one method, so that its errors cancel.

    It takes the arguments of `price`, and has its shape.

    >>> import jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", "american")
    >>> print(f"{jp.early_exercise_premium(put, jp.Market(40, 0.07), jp.BlackScholes(0.3)):.4f}")
    1.7796
    """
    held, problem = price(option, market, model, method, key=key), checked_problem(option, market, model)
    europeans = [replace(option, exercise=exercise) for exercise in ("european", Bermudan(1))]
    # A method that takes neither adds a premium to the exact European price.
    european = next(
        (each for each in europeans if method and method.refusal(problem._replace(option=each)) is None), None
    )
    return jnp.maximum(
        held - price(european or europeans[0], market, model, method if european else None, key=key), 0.0
    )


def exercise_boundary(
    option: Option,
    market: Market,
    model: Model,
    times: Numeric,
    method: Method | None = None,
    *,
    variances: Numeric = None,
    side: str = "near",
) -> Array:
    """The critical spot at `times` from today. The shape is the options', then that of `times`, then of `variances`.

    A put is exercised from the "near" boundary down to the "far" one, and a call from the near one up to the far one.
    The far one is 0 for a put and infinite for a call, unless negative rates give two boundaries. Where exercise never
    pays or is not allowed, so is the near one. Under Heston and Bates, `variances` defaults to v0.

    >>> import jaxopt_pricing as jp
    >>> put = jp.Option(100, 1, "put", "american")
    >>> print(jp.exercise_boundary(put, jp.Market(100, 0.05), jp.BlackScholes(0.2), [0, 0.5, 1]).round(1))
    [ 80.9  83.9 100. ]
    """
    problem = checked_problem(option, market, model)
    domains.check_choice("side", side, ("near", "far"))
    if option.style == "european" or option.has_straddles or problem.assets:
        raise InputError("exercise_boundary needs American or Bermudan calls and puts on one asset.")
    if getattr(method, "needs_key", False):
        raise InputError(
            "exercise_boundary takes a deterministic method. For a simulation's boundary, use exercise_report."
        )
    times = domains.NON_NEGATIVE.check("times", times)
    if is_concrete(times, option.expiry) and np.size(times) and np.max(times) > np.max(option.expiry) + DATE_SLACK:
        raise InputError(f"times reaches {np.max(times):g}, past the expiry. Times count from today, in years.")
    if variances is not None:
        variances = checked_variances(model, variances)
    found = route.run(_Boundary(choose(problem, method)[-1], times, variances), problem)
    return route.delivered(found[side == "far"], problem)


@pytree
class _Boundary:
    """The kernel for the near and the far boundary."""

    needs_key = False
    method: Method
    times: Numeric
    variances: Numeric

    def layout(self, problem: Problem) -> Layout:
        return Layout(
            option_bytes=self.method.layout(problem).bytes_of(1) + 1e6 + 1e4 * np.size(self.times), shapes=((1, 1),)
        )

    def __call__(self, block: Problem) -> tuple[Array, Array]:
        return each_option(self._of_one, block)

    def _of_one(self, problem: Problem) -> tuple[Array, Array]:
        problem, _, poison = problem.sanitized()
        times, variances = jnp.ravel(self.times), None if self.variances is None else jnp.ravel(self.variances)
        option, market, _ = living = problem.with_columns({"expiry": jnp.maximum(problem.option.expiry, DATE_SLACK)})
        is_last, is_known = times >= option.expiry - DATE_SLACK, (times >= 0) & (times <= option.expiry + DATE_SLACK)

        def finished(side: Array, limit: Array) -> Array:
            side = jnp.where(is_known, jnp.where(is_last, limit, side.T), jnp.nan).T + poison
            return side.reshape(jnp.shape(self.times) + jnp.shape(0.0 if variances is None else self.variances))

        near, far = map(finished, self.method.boundary(living, times, variances), _limits_at_expiry(option, market))
        return near, far


def _limits_at_expiry(option: Option, market: Market) -> tuple[Array, Array]:
    """The boundaries as an American option expires: exercise pays in the money wherever its carry is positive."""
    never = jnp.where(option.sign > 0, jnp.inf, 0.0) * jnp.ones_like(option.strike)
    if option.style != "american":
        return option.strike * jnp.ones_like(never), never
    rate, q = (
        accrued(r, option.expiry) - accrued(r, 0.999 * option.expiry) for r in (market.rate, market.dividend_yield)
    )
    gained, lost = jnp.where(option.sign > 0, q, rate), jnp.where(option.sign > 0, rate, q)
    ratio = gained / jnp.where(lost == 0, 1.0, lost)
    near = jnp.where(gained > lost, 1.0, jnp.where(gained > 0, jnp.minimum(ratio, 1.0), 0.0))
    far = jnp.where((gained < 0) & (gained > lost), ratio, 0.0)
    near, far = (option.strike * jnp.where(option.sign > 0, 1 / level, level) for level in (near, far))
    return near, far
