"""What a numerical method must provide."""

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.batches.rows import Layout
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import differentiate
from jaxopt_pricing.engine.solution import PRICE, Solution, Wanted
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.numerics.elementary import is_double


class Method:
    """A way to compute a price. A subclass is decorated with `pytree` and holds only `static` settings.

    It defines `refusal` and `solve`. If it has no estimate of its error, it may define `price` in place of `solve`.

    >>> import jaxopt_pricing as jp
    >>> @jp.pytree
    ... class AtTheForward(jp.Method):
    ...     def refusal(self, problem):
    ...         return None if problem.option.style == "european" else "it prices only European options"
    ...     def price(self, problem):
    ...         option, market, _ = problem
    ...         return market.discount(option.expiry) * option.payoff(market.forward(option.expiry))
    >>> print(jp.greeks(jp.Option(90, 1, "call"), jp.Market(100, 0.0), jp.BlackScholes(0.2), AtTheForward()).delta)
    1.0
    """

    needs_key = False
    has_adjoint = False  # whether reverse mode gives a book's sensitivities to many parameters sooner than `solve` does

    @property
    def name(self) -> str:
        return type(self).__name__

    def refusal(self, problem: Problem) -> str | None:
        """Why the method cannot price this kind of problem, as in "it needs flat rates", or None if it can."""
        raise NotImplementedError

    def solve(self, problem: Problem, wanted: Wanted) -> Solution:
        """What is `wanted` of valid, unexpired options, at one resolution."""
        return differentiate(lambda at: Solution.of(self.price(at)), problem, wanted)

    def price(self, problem: Problem) -> Array:
        raise NotImplementedError(f"{self.name} defines neither solve nor price.")

    def levels(self, problem: Problem) -> tuple["Method", ...]:
        """The resolutions to `solve` at, coarsest first. Concrete inputs may make it raise, or leave some out."""
        return (self,)

    def price_near(self, problem: Problem, anchor: Problem) -> Array:
        """Replicates of one option's price, or just the one, on the grid or the time steps of the `anchor`."""
        return self.solve_block(problem, PRICE).price.reshape(1)

    def bump(self, problem: Problem) -> tuple[float, bool]:
        """The relative size of a finite difference of its prices, and whether that is so small as to be one-sided."""
        return 4e-3 if is_double(1.0) else 5e-2, False

    def boundary(self, problem: Problem, times: Array, variances: Array | None) -> tuple[Array, Array]:
        """For one option, the critical spots nearest to and farthest from the strike, by `times` and `variances`."""
        raise InputError(
            f"{type(self).__name__} gives no exercise boundary. Leave out the method, or use AndersenLake, "
            "FiniteDifference or FourierGrid."
        )

    def layout(self, problem: Problem) -> Layout:
        """Which options share work, and whether `solve` takes one of them, a row or a block. By default, a block."""
        return Layout()

    def solve_block(self, problem: Problem, wanted: Wanted) -> Solution:
        """`solve`, for a block of rows, a row or an option."""
        return self.layout(problem).apply(lambda part: self.solve(part, wanted), problem)


def unmet(
    problem: Problem,
    *,
    styles: tuple[str, ...],
    lognormal: bool = False,
    curves: bool = True,
    dividends: bool = True,
    straddles: bool = True,
    baskets: bool = False,
) -> str | None:
    """The usual reasons to refuse. The keywords say what the method accepts, or for `lognormal` what it needs."""
    option, market, model = problem
    if problem.assets and not baskets:
        return "it does not price baskets"
    if option.style not in styles:
        return f"it prices only {' and '.join(style.title() for style in styles)} options"
    if lognormal and not (model.is_lognormal or problem.assets):
        return "it needs the BlackScholes model"
    if not curves and market.has_curves:
        return "it needs a flat rate and yield"
    if not dividends and market.dividends is not None:
        return "it does not handle cash dividends"
    if not straddles and option.has_straddles:
        return "it does not price straddles"
    return None


def law_columns(problem: Problem) -> set[str]:
    """The columns that fix the law of the log return: the expiry and the model's parameters."""
    return {name for name in problem.columns() if name == "expiry" or name.startswith("model.")}


def upper_bound(problem: Problem) -> Array | float:
    """The most that the option can be worth. Noise or extrapolation must not carry a price past it."""
    option, market, _ = problem
    if problem.assets or market.has_curves or not option.is_vanilla:
        return jnp.inf
    spot, strike = (
        amount * jnp.exp(jnp.maximum(-rate * option.expiry, 0.0))
        for amount, rate in [(market.spot, market.dividend_yield), (option.strike, market.rate)]
    )
    return (option.sign >= 0) * spot + (option.sign <= 0) * strike
