"""The parameters after a move in the market, from nine strikes on each fitted expiry.

With c the parameters' coordinates, J the Jacobian of the pillars' vols in them, W the pillars' precisions and P the
Hessian of the fit's own penalty, the implicit function theorem gives the change that a refit would make:

    (J' W J + P) dc = J' W (the change in the vols) + P (the change in the prior's centre).
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from calibration.fitting.loss import SOFT, Rules
from calibration.fitting.objective import Objective, linear_at
from calibration.fitting.pricer import vols_of
from calibration.fitting.quotes import Quotes
from calibration.fitting.recipes import recipe_for
from calibration.fitting.search import Stage, descended
from calibration.fitting.settings import Settings, rules_for
from calibration.fitting.spreads import tolerances
from calibration.fitting.uncertainty import at_bound
from calibration.fitting.vector import by_name, fitted_parameters, model_at, slots_of, template_of, vector_of
from calibration.marking.surface import Marks, Move
from jaxopt_pricing.toolkit import INPUTS, Numeric, Program, Response, known_units, numbers_of, replace, spare_periods

_STDS = np.linspace(-2.0, 2.0, 9)
_TOLERANCE, _SEASON = 3e-4, 0.25  # in vol; it widens for expiries within so many years
_OTHER_EXPIRY = 0.02  # a pillar's weight, for a model without periods, beside one on the contract's own expiry
# These change each path's chance and not its place, which would fill a simulation's differences with noise.
_HELD = ("jump_rate", "crash_rate", "moves.up")
_BUMP, _LONGEST = 2e-3, 0.4  # and a share of the time to the model's first date


def pillars(marks: Marks, expiries: np.ndarray) -> Quotes:
    """At the surface's own vols, and padded."""
    years, forward = expiries[:, None], marks.forward(expiries)[:, None]
    log_moneyness = np.zeros((len(expiries), len(_STDS)))
    for _ in range(2):
        log_moneyness = _STDS * marks.points(forward * np.exp(log_moneyness), years).vol * np.sqrt(years)
    vols, half = (
        marks.points(forward * np.exp(log_moneyness), years).vol,
        _TOLERANCE * np.sqrt(np.maximum(_SEASON / years, 1)),
    )
    found = Quotes(expiries, np.exp(log_moneyness), vols, half).checked()
    return found.padded(len(expiries) + spare_periods(len(expiries)), len(_STDS))


class Staying(NamedTuple):
    """A fit that stays as near to a model as the change in its pillars allows. The objective's model is padded."""

    model: Any
    asked: Rules
    objective: Objective
    centre: np.ndarray  # the point that costs nothing

    @classmethod
    def near(cls, model: Any, before: Quotes, after: Quotes) -> "Staying":
        recipe, model = recipe_for(model), template_of(model)
        template = recipe.roomy(model, before.filled().expiry.max())
        values, names = vector_of(template), np.array([slot.name for slot in slots_of(template)])
        held = np.where(np.isin(names, _HELD) | ((names == "moves.sizes") & (values == 0)), values, np.nan)
        asked = replace(Settings().asked(template, recipe), lower=held, upper=held, loss=np.array(SOFT))
        return cls(model, asked, *jax.device_get(_staying_near(template, asked, before, after)))

    @property
    def places(self) -> dict[str, np.ndarray]:
        """Where each of the model's parameters lies among the objective's."""
        padded = by_name(self.objective.template, np.arange(len(self.centre)))
        own = fitted_parameters(self.model).items()
        return {name: padded[name][: len(value)] if np.ndim(value) else padded[name] for name, value in own}

    def model_at(self, parameters: np.ndarray) -> Any:
        within = parameters.clip(self.objective.rules.lower, self.objective.rules.upper)
        with known_units():
            return dataclasses.replace(model_at(self.model, within[np.hstack(list(self.places.values()))]))  # type: ignore[type-var]


@Program
def _staying_near(template: Any, asked: Rules, before: Quotes, after: Quotes) -> tuple[Objective, Array]:
    penalty, centre = (recipe := recipe_for(template)).inertia(template, before, after)
    return Objective(
        template, after, _precision(after), rules_for(asked, template, recipe, after, True), penalty
    ), centre


def _precision(quotes: Quotes) -> Numeric:
    return numbers_of(quotes).where(quotes.is_quoted, tolerances(quotes.filled()) ** -2, 0.0)


def moved_marks(marks: Marks, move: Move, horizon: float | None = None) -> Marks:
    """The surface after the move, with the model brought as near to it as it can be, up to any `horizon`."""
    found = shifted_marks(marks, move)
    if move == Move(stickiness=move.stickiness):
        return found
    if found.model.is_lognormal and not (move.skew or move.term):
        return dataclasses.replace(found, model=replace(found.model, vol=float(found.points(1.0, 1.0).vol)))
    expiries = found.expiries[: np.searchsorted(found.expiries, horizon or np.inf) + 1]
    after = pillars(found, expiries)
    before = pillars(Marks(found.model, found.market, expiries), expiries)
    staying = Staying.near(found.model, before, after)
    objective = replace(staying.objective, precision=_focused(found.model, after, horizon))
    run = descended(objective, objective.parameters(staying.centre), Stage(0.01), 30)
    return dataclasses.replace(found, model=staying.model_at(objective.parameters(run.point)))


def shifted_marks(marks: Marks, move: Move) -> Marks:
    """The surface after the move, with the model only aged."""
    ahead = marks.expiries[marks.expiries > move.years] - move.years
    model = recipe_for(marks.model).aged(marks.model, move.years) if move.years else marks.model
    return Marks(model, move.market(marks.market), ahead if len(ahead) else marks.expiries[-1:], marks, move)


def _focused(model: Any, quotes: Quotes, expiry: float | None) -> np.ndarray:
    """The pillars' precisions. A model without periods cannot follow every expiry, so it follows the contract's."""
    if recipe_for(model).follows_expiries or not expiry:
        return _precision(quotes)
    distances = np.abs(quotes.expiry - expiry)[is_live := quotes.is_quoted.any(axis=1)]
    width = np.ones((len(is_live), 1))
    width[is_live, 0] = np.where(distances == distances.min(), 1.0, np.sqrt(len(distances) / _OTHER_EXPIRY))
    return _precision(quotes._replace(half_spread=quotes.half_spread * width))


class Linearised:
    """The implicit function around a fit, for contracts with these `expiries`."""

    def __init__(self, marks: Marks, expiries: np.ndarray) -> None:
        self.marks, self.recipe = Marks(marks.model, marks.market, marks.expiries), recipe_for(marks.model)
        has_periods = self.recipe.follows_expiries
        self.expiries = expiries[-1:] if has_periods else expiries
        added = self.expiries[self.expiries > marks.expiries[-1]] if has_periods else expiries
        self.quotes = pillars(self.marks, np.union1d(marks.expiries, added))
        self.staying = Staying.near(marks.model, self.quotes, self.quotes)
        objective, self.point = self.staying.objective, self.staying.centre
        self.template, self.coordinates = objective.template, objective.penalty.coordinates
        self.values = vector_of(self.template)
        linear = replace(jax.device_get(linear_at(objective, self.point)), is_free=~at_bound(objective, self.values))
        self.linears = [
            replace(linear, weights=_focused(marks.model, self.quotes, each).ravel()) for each in self.expiries
        ]
        self.inverses = [each.solve(np.eye(len(self.point))) for each in self.linears]

    def change(self, own: int, misses: np.ndarray, vols: np.ndarray | None = None) -> np.ndarray:
        """In the coordinates, for the expiry numbered `own`: to make up the `misses`, as the `vols` move."""
        linear = self.linears[own]
        force = (linear.weights * np.where(self.quotes.is_quoted, misses, 0.0).ravel()) @ linear.jacobian
        if vols is not None and self.recipe.follows_expiries and (most := np.abs(vols[self.quotes.is_quoted]).max()):
            ends = (self.quotes._replace(vol=self.quotes.vol + way * _BUMP / most * vols) for way in (1, -1))
            up, down = (
                np.asarray(_staying_near(self.template, self.staying.asked, self.quotes, end)[1]) for end in ends
            )
            force += linear.of_priors @ (up - down) * most / (2 * _BUMP)
        return self.inverses[own] @ force

    def model_at(self, change: np.ndarray) -> Any:
        return self.staying.model_at(self._parameters(change))

    def _parameters(self, change: np.ndarray) -> np.ndarray:
        moved: np.ndarray = self.coordinates.parameters(self.point + change)[0]
        return np.where(np.asarray(self.linears[0].is_free), moved, self.values)

    def response(self, stickiness: float) -> Response:
        """The parameters' first and second derivatives in each of the `INPUTS`."""
        quotes, template, moves = self.quotes, self.template, self.marks.model.scheduled_moves
        longest = _LONGEST * min(self.marks.expiries[0], np.inf if moves is None else moves.times[0])
        sizes = np.array(
            [_BUMP * min(1.0, np.sqrt(self.expiries[0])), _BUMP, min(longest, 1e-4), _BUMP / 10, _BUMP / 10]
        )
        years, moneyness, vols, _ = quotes.filled()
        skew = self.marks.points(moneyness * self.marks.forward(years)[:, None], years[:, None]).skew
        width = 0.02 * vols * np.sqrt(years[:, None])
        down, middle, up = (
            np.asarray(vols_of(template, quotes._replace(moneyness=moneyness * np.exp(way * width))))
            for way in (-1, 0, 1)
        )
        smile = np.array([middle, (up - down) / (2 * width), (up + down - 2 * middle) / (2 * width**2)])

        aged = functools.cache(lambda time: template_of(self.recipe.aged(template, time)))

        def wanted(x: np.ndarray) -> np.ndarray:
            """At the same moneyness as before, which is now another strike."""
            move = Move(np.exp(x[0]), years=x[2], rate=x[3], dividend_yield=x[4])
            later = Marks(template, move.market(self.marks.market), self.marks.expiries).forward(years - x[2])
            shift = np.log(later / self.marks.forward(years))[:, None]
            return smile[0] + shift * (smile[1] + shift * smile[2]) + x[1] + (stickiness - 1) * skew * x[0]

        def derivatives(own: int) -> tuple[np.ndarray, np.ndarray]:
            def misses(x: np.ndarray, change: np.ndarray) -> np.ndarray:
                model = model_at(aged(x[2]) if x[2] else template, self._parameters(change))
                return wanted(x) - np.asarray(vols_of(model, quotes._replace(expiry=years - x[2])))

            bumps, still = np.diag(sizes), 0 * self.point
            first = np.array(
                [
                    self.change(own, misses(x, still) - misses(-x, still), wanted(x) - wanted(-x)) / (2 * size)
                    for x, size in zip(bumps, sizes, strict=True)
                ]
            )

            def curvature(x: np.ndarray) -> np.ndarray:
                """The parameters' second difference, along the path on which the vols stay as they should."""
                change = x @ first
                curved = self.change(own, misses(x, change) + misses(-x, -change) - 2 * misses(0 * x, still)) / 2
                rise, fall = (self._parameters(curved + way * change) for way in (1, -1))
                return rise + fall - 2 * self._parameters(still)

            second, squares = np.zeros((len(INPUTS), *first.shape)), [curvature(x) for x in bumps[:3]]
            for one, other in itertools.combinations_with_replacement(range(3), 2):
                mixed = squares[one]
                if one != other:
                    mixed = (curvature(bumps[one] + bumps[other]) - squares[one] - squares[other]) / 2
                second[one, other] = second[other, one] = mixed / (sizes[one] * sizes[other])
            return first * self.coordinates.parameters(self.point)[1], second

        first, second = map(np.stack, zip(*map(derivatives, range(len(self.expiries))), strict=True))
        return Response(self.expiries, self._by_parameter(first), self._by_parameter(second), np.asarray(longest))  # type: ignore[arg-type]

    def _by_parameter(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The last axis cut up by name, with room for the model's padding."""
        padded, found = fitted_parameters(self.marks.model.padded()), {}
        for name, places in self.staying.places.items():
            spare = np.zeros((*values.shape[:-1], np.size(padded[name]) - np.size(places)))
            found[name] = np.append(values[..., places], spare, axis=-1) if np.ndim(places) else values[..., places]
        return found
