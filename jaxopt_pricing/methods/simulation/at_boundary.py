"""Hold-or-exercise simulation on a given boundary."""

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.methods.base import unmet
from jaxopt_pricing.methods.boundary.andersen_lake import OneBoundary
from jaxopt_pricing.methods.simulation.policy import EARLY, PolicySimulation, Strategy, european_hedge
from jaxopt_pricing.methods.simulation.sampling import Source
from jaxopt_pricing.methods.simulation.stopping import Stopping, View
from jaxopt_pricing.pytrees import Numeric, pytree, static


@pytree
class ExerciseAtBoundary(PolicySimulation):
    """Exercise a put at or below a boundary, or a call at or above it. Any boundary gives a lower bound.

    The boundary joins the critical `spots` at `times` by straight lines. With neither, it is the exact American one
    under Black-Scholes. An American option is watched on `dates` dates. `exercise_report` gives the probabilities.

    >>> import jax, jaxopt_pricing as jp
    >>> put = jp.Option(45, 3, "put", jp.Bermudan(3)), jp.Market(40, 0.07), jp.BlackScholes(0.3)
    >>> bool(jp.price(*put, jp.ExerciseAtBoundary([0.0], [30.0]), key=jax.random.key(0)) < 7.4686)
    True
    """

    times: Numeric = None
    spots: Numeric = None
    paths: int = static(100_000)
    dates: int = static(100)

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.times is None) != (self.spots is None):
            raise InputError("Give ExerciseAtBoundary both times and spots, or neither.")
        if self.times is not None:
            times = domains.check_times("times", self.times)
            spots = domains.as_vector("spots", domains.NON_NEGATIVE.check("spots", self.spots))
            if times.shape != spots.shape or not times.size:
                raise InputError(
                    f"A boundary needs one spot for each time: got {times.size} times and {spots.size} spots."
                )
            self.__dict__.update(times=times, spots=spots)

    def refusal(self, problem: Problem) -> str | None:
        reason = self.times is None and unmet(problem, styles=EARLY, lognormal=True, curves=False, dividends=False)
        return super().refusal(problem) or (f"with no boundary given, {reason}" if reason else None)

    def stopping(self, problem: Problem) -> Stopping:
        return Stopping(problem, self.dates, extrapolate=False)

    def strategy(self, game: Stopping, source: Source) -> Strategy:
        if self.times is None:
            critical = OneBoundary("fast").boundary(game.problem, game.dates.end, None)[0]
        else:
            critical = jnp.interp(game.dates.end, self.times, self.spots)

        def policy(date: Array, view: View) -> Array:
            return ((view.payoff > 0) & (game.problem.option.sign * (view.state.spot - critical[date]) >= 0))[:1]

        return Strategy(policy, european_hedge(game))
