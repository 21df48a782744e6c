"""The parameters after a move in the market, from nine strikes on each fitted expiry.

With c the parameters' coordinates, J the Jacobian of the pillars' vols in them, W the pillars' precisions and P the
Hessian of the fit's own penalty, the implicit function theorem gives the change that a refit would make:

    (J' W J + P) dc = J' W (the change in the vols) + P (the change in the prior's centre).
"""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd

from calibration.fitting.fitter import Fitter, Stage, gram, precisions
from calibration.fitting.loss import SOFT
from calibration.fitting.recipes import recipe_for
from calibration.fitting.settings import Settings
from calibration.fitting.spreads import tolerances
from calibration.fitting.uncertainty import at_bound
from calibration.fitting.vector import by_name, fitted_parameters, slots_of, template_of, vector_of
from calibration.marking.surface import Marks, Move
from jaxopt_pricing.toolkit import INPUTS, Response, replace

_STDS = np.linspace(-2.0, 2.0, 9)
_TOLERANCE, _SEASON = 3e-4, 0.25  # in vol; it widens for expiries within so many years
_OTHER_EXPIRY = 0.02  # a pillar's weight, for a model without periods, beside one on the contract's own expiry
# These change each path's chance and not its place, which would fill a simulation's differences with noise.
_HELD = ("jump_rate", "crash_rate", "moves.up")
_BUMP, _LONGEST = 2e-3, 0.4  # and a share of the time to the model's first date


def pillars(marks: Marks, expiries: np.ndarray) -> pd.DataFrame:
    """A table of quotes, as a `Fitter` takes them, at the surface's own vols."""
    years, forward = expiries[:, None], marks.forward(expiries)[:, None]
    log_moneyness = np.zeros((len(expiries), len(_STDS)))
    for _ in range(2):
        log_moneyness = _STDS * marks.points(forward * np.exp(log_moneyness), years).vol * np.sqrt(years)
    strike = forward * np.exp(log_moneyness)
    columns = {"expiry": years + 0 * strike, "strike": strike, "moneyness": np.exp(log_moneyness)}
    table = pd.DataFrame({name: column.ravel() for name, column in columns.items()})
    vols, half = marks.points(strike, years).vol.ravel(), _TOLERANCE * np.sqrt(np.maximum(_SEASON / table["expiry"], 1))
    table = table.assign(vol=vols, target=vols, bid_vol=vols - half, ask_vol=vols + half)
    return table.assign(weight=tolerances(table) ** -2)


def staying_near(model: Any, before: pd.DataFrame, after: pd.DataFrame) -> tuple[Fitter, np.ndarray]:
    """A fitter that stays as near to the model as the change in the pillars allows, and where it should start."""
    recipe, template = recipe_for(model), template_of(model)
    penalty, start = recipe.inertia(template, before, after)
    rules, values = Settings().rules(template, recipe, True, after["target"].max()), vector_of(template)
    is_held = np.isin([slot.name for slot in slots_of(template)], _HELD) | (
        penalty.coordinates.is_squared & (values == 0)
    )
    lower, upper = np.where(is_held, values, rules[:2])
    rules = rules._replace(lower=lower, upper=upper, loss=SOFT)
    return Fitter(template, rules, penalty, recipe.pricer, Stage(0.01), None, 30), np.clip(start, lower, upper)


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
    fitter, start = staying_near(found.model, before, after)
    if horizon:
        after = _focused(found.model, after, horizon)
    return dataclasses.replace(found, model=fitter.model(fitter.run(after, start).parameters))


def shifted_marks(marks: Marks, move: Move) -> Marks:
    """The surface after the move, with the model only aged."""
    ahead = marks.expiries[marks.expiries > move.years] - move.years
    model = recipe_for(marks.model).aged(marks.model, move.years) if move.years else marks.model
    return Marks(model, move.market(marks.market), ahead if len(ahead) else marks.expiries[-1:], marks, move)


def _focused(model: Any, table: pd.DataFrame, expiry: float) -> pd.DataFrame:
    """A model without periods cannot follow every expiry, so it follows the contract's."""
    if recipe_for(model).follows_expiries:
        return table
    nearest = np.abs(table["expiry"] - expiry) == np.abs(table["expiry"] - expiry).min()
    width = np.where(nearest, 1.0, np.sqrt(table["expiry"].nunique() / _OTHER_EXPIRY))
    half = (table["ask_vol"] - table["bid_vol"]) / 2 * width
    table = table.assign(bid_vol=table["vol"] - half, ask_vol=table["vol"] + half)
    return table.assign(weight=tolerances(table) ** -2)


class Linearised:
    """The implicit function around a fit, for contracts with these `expiries`."""

    def __init__(self, marks: Marks, expiries: np.ndarray) -> None:
        self.marks, self.recipe = Marks(marks.model, marks.market, marks.expiries), recipe_for(marks.model)
        has_periods = self.recipe.follows_expiries
        self.expiries = expiries[-1:] if has_periods else expiries
        added = self.expiries[self.expiries > marks.expiries[-1]] if has_periods else expiries
        self.table = pillars(self.marks, np.union1d(marks.expiries, added))
        self.fitter, _ = staying_near(marks.model, self.table, self.table)
        self.coordinates, values = self.fitter.penalty.coordinates, vector_of(self.fitter.template)
        self.point, self.is_free = self.coordinates.of(values), ~at_bound(self.fitter, values)
        self.pricer = self.recipe.pricer(self.fitter.template, self.table)
        self.jacobian = self.pricer(values)[1] * self.coordinates.parameters(self.point)[1]
        self.stiffness = self.fitter.penalty.staged()(self.point).curvature
        self.weights = [precisions(_focused(marks.model, self.table, expiry)) for expiry in self.expiries]

    @functools.cached_property
    def _inverses(self) -> list[np.ndarray]:
        free = np.ix_(self.is_free, self.is_free)
        return [np.linalg.inv((gram(self.jacobian, weights) + self.stiffness)[free]) for weights in self.weights]

    def change(self, own: int, misses: np.ndarray, vols: np.ndarray | None = None) -> np.ndarray:
        """In the coordinates, for the expiry numbered `own`: to make up the `misses`, as the `vols` move."""
        force, found = (self.weights[own] * misses) @ self.jacobian, np.zeros(len(self.point))
        if vols is not None and vols.any():
            size = _BUMP / np.abs(vols).max()
            ends = (self.table.assign(target=self.table["target"] + way * size * vols) for way in (1, -1))
            up, down = (self.recipe.centre(self.fitter.template, end, self.coordinates) for end in ends)
            force += self.stiffness @ (up - down) / (2 * size)
        found[self.is_free] = self._inverses[own] @ force[self.is_free]
        return found

    def model_at(self, change: np.ndarray) -> Any:
        return self.fitter.model(self._parameters(change))

    def _parameters(self, change: np.ndarray) -> np.ndarray:
        point = self.point + change
        point = np.where(self.coordinates.is_squared, np.maximum(point, 0.0), point)  # a small move can only vanish
        return np.where(self.is_free, self.coordinates.parameters(point)[0], vector_of(self.fitter.template))

    def response(self, stickiness: float) -> Response:
        """The parameters' first and second derivatives in each of the `INPUTS`."""
        table, template, moves = self.table, self.fitter.template, self.marks.model.scheduled_moves
        longest = _LONGEST * min(self.marks.expiries[0], np.inf if moves is None else moves.times[0])
        sizes = np.array(
            [_BUMP * min(1.0, np.sqrt(self.expiries[0])), _BUMP, min(longest, 1e-4), _BUMP / 10, _BUMP / 10]
        )
        years, skew = table["expiry"].to_numpy(), self.marks.points(table["strike"], table["expiry"]).skew
        width = 0.02 * table["vol"].to_numpy() * np.sqrt(years)
        down, middle, up = (
            self.recipe.pricer(template, table.assign(moneyness=table["moneyness"] * np.exp(way * width)))(
                vector_of(template)
            )[0]
            for way in (-1, 0, 1)
        )
        smile = np.array([middle, (up - down) / (2 * width), (up + down - 2 * middle) / (2 * width**2)])

        @functools.cache
        def pricer_after(time: float) -> Any:
            later = template_of(self.recipe.aged(template, time)) if time else template
            pricer = self.recipe.pricer(later, table.assign(expiry=years - time)) if time else self.pricer
            return getattr(pricer, "vols", lambda values: pricer(values)[0])

        def wanted(x: np.ndarray) -> np.ndarray:
            """At the same moneyness as before, which is now another strike."""
            move = Move(np.exp(x[0]), years=x[2], rate=x[3], dividend_yield=x[4])
            later = Marks(template, move.market(self.marks.market), self.marks.expiries).forward(years - x[2])
            shift = np.log(later / self.marks.forward(years))
            return smile[0] + shift * (smile[1] + shift * smile[2]) + x[1] + (stickiness - 1) * skew * x[0]

        def derivatives(own: int) -> tuple[np.ndarray, np.ndarray]:
            def misses(x: np.ndarray, change: np.ndarray) -> np.ndarray:
                return wanted(x) - pricer_after(x[2])(self._parameters(change))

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
        for name, places in by_name(self.fitter.template, np.arange(values.shape[-1])).items():
            spare = np.zeros((*values.shape[:-1], np.size(padded[name]) - np.size(places)))
            found[name] = np.append(values[..., places], spare, axis=-1) if np.ndim(places) else values[..., places]
        return found
