"""One option's prices in scenarios near today's, whose models the caller chooses. Market Greeks are made of these.

Every scenario is a call of one compiled program, on today's grid or random numbers. The inputs must be concrete.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_pricing.batches import route
from jaxopt_pricing.batches.device import side_by_side
from jaxopt_pricing.batches.programs import Program
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import Greeks, collect, moved, shift_names, terms_of
from jaxopt_pricing.engine.solution import PRICE, Status, Wanted
from jaxopt_pricing.engine.today import living
from jaxopt_pricing.market import Curve, Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.bumps import bumps_of
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.numerics.stencils import Stencil
from jaxopt_pricing.pytrees import replace
from jaxopt_pricing.verbs.price import reported, solve

Shifts = dict[str, float]  # as `moved` takes them, but for the vols, which the caller's model must carry


class Nearby:
    """Its results have a first axis of replicates, whose length is 1 unless the method simulates."""

    def __init__(self, problem: Problem, method: Method | None, key: Array) -> None:
        """The `level` is the first that is accurate for the price. If none is, every result is NaN."""
        self.problem, self.poison, levels = problem, 0.0, choose(problem, method, key)
        for self.level in levels:
            if len(levels) == 1 or (found := solve(problem, [self.level], PRICE)).status == Status.OK:
                break
        else:
            self.poison = float(reported(found, self.level))
        self.anchor = self._standardised(problem)
        names = shift_names(problem, "spot", "time", "rate", "yield", *["model"] * bool(problem.assets))
        self.still = {name: 0.0 for name in names if not name.startswith("vol")}
        self._program = _PRICE[self.level.needs_key]
        self._program.compile_ahead(self.level, self.anchor, self.anchor.model, self.still)

    @classmethod
    def each_of(cls, problem: Problem, method: Method | None, key: Array) -> Iterator["Nearby"]:
        """For each option of a batch, in order."""
        columns = {name: np.broadcast_to(column, problem.shape) for name, column in problem.columns().items()}
        for place in np.ndindex(problem.shape):
            yield cls(problem.with_columns({name: each[place].item() for name, each in columns.items()}), method, key)

    def prices(self, build: Callable[[Any], tuple[Model, Shifts]], scenarios: Sequence[Any]) -> np.ndarray:
        """(scenarios, replicates), on every core. Each scenario is `build` into a model and shifts."""

        def price(given: Any) -> np.ndarray:
            scenario = build(given)
            model = self._standardised(self.problem._replace(model=scenario[0])).model
            shifts = {name: float(scenario[1].get(name, 0.0)) for name in self.still}
            return np.asarray(self._program(self.level, self.anchor, model, shifts))

        return np.array(side_by_side(price, scenarios)) + self.poison

    def greeks(self, names: tuple[str, ...], model_after: Callable[[Shifts], Model], longest: float) -> Greeks:
        """The model follows each scenario's shifts, in which time passes for no more than the `longest`."""
        (size, is_lean), wanted = self.level.bump(self.problem), Wanted(names)
        stencil = Stencil(terms_of(self.problem, wanted), is_lean)
        bumps = np.array(_bumps(tuple(stencil.inputs), size, self.anchor))
        if "time" in stencil.inputs:
            times = bumps[:, stencil.inputs.index("time")]
            times *= min(1.0, longest / times[1])
        scenarios: Any = [dict(zip(stencil.inputs, each.tolist(), strict=True)) for each in stencil.shifts(bumps)]
        found = stencil.derivatives(self.prices(lambda each: (model_after(each), each), scenarios), bumps)
        # A grid's error may take a worthless option below 0.
        price = found[0] if self.level.needs_key else found[0].clip(0.0)
        return collect(self.problem, wanted, price, lambda *term: found[stencil.terms.index(term)])

    def _standardised(self, problem: Problem) -> Problem:
        if not self.level.needs_key:
            problem = route.standardised(problem, self.level.layout(problem).periods)
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), problem)


def _price(level: Method, anchor: Problem, model: Model, shifts: dict[str, Array]) -> Array:
    option, market, model = moved(anchor._replace(model=model), shifts)
    near = living(Problem(option, _on_same_dates(market, shifts["time"]), model))
    # A policy that was fitted to another model would lose much of every second derivative.
    return level.price_near(near, near if option.style in ("american", "bermudan") else living(anchor))


_PRICE = {runs_long: Program(_price, 0, runs_long) for runs_long in (False, True)}


@functools.partial(Program, static=2)
def _bumps(names: tuple[str, ...], size: float, problem: Problem) -> Array:
    return bumps_of(living(problem), list(names), size)


def _on_same_dates(market: Market, elapsed: Array) -> Market:
    """As time passes, each date keeps its rate and yield."""
    changes: dict[str, Any] = {
        name: replace(curve, times=curve.times - elapsed)
        for name in ("rate", "dividend_yield")
        if isinstance(curve := getattr(market, name), Curve)
    }
    if hasattr(market, "parts"):
        changes["parts"] = tuple(_on_same_dates(part, elapsed) for part in market.parts)
    return replace(market, **changes)
