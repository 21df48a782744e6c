"""The change that a refit would make in a model, as the vols at its pillars move.

With c the parameters' coordinates, J the Jacobian of the vols in them, W the pillars' weights and P the Hessian of the
fit's own penalty, the implicit function theorem gives

    (J' W J + P) dc = J' W (the change in the vols) + P (the change in the prior's centre).
"""

import copy
import dataclasses
import functools
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.linalg import LinearOperator, gmres

from calibration.fitting.loss import Penalty
from calibration.fitting.objective import Linear
from calibration.fitting.quotes import Quotes
from calibration.fitting.recipes import recipe_for
from calibration.fitting.settings import Settings, rules_for
from calibration.fitting.uncertainty import at_bound
from calibration.fitting.vector import by_name, fitted_parameters, model_at, slots_of, template_of, vector_of
from calibration.marking.pillars import STRIKES, Pillars
from jaxopt_pricing.toolkit import MANY_PERIODS, Program, known_units

_TINY, _PRODUCTS = 1e-5, 6
_SHARE_IN_A_REFIT = 2e-3  # of the inertia of a model with no periods: enough to hold what the quotes leave free
_STEPS, _LONGEST_STEP, _SETTLED = 12, 1.0, 0.03  # the last is a share of the loss


def template_for(model: Any, horizon: float) -> Any:
    """Padded, so that every fit has one shape."""
    return template_of(recipe_for(model).roomy(template_of(model), horizon))


class Refit:
    """Its vectors of coordinates hold only those that are free: not `held` by name, or at a bound."""

    def __init__(
        self, model: Any, template: Any, pillars: Pillars, held: Collection[str], count: int | None = None
    ) -> None:
        """The prior knows only the first `count` expiries of the pillars, or all."""
        self.model, self.template, self.pillars = model, template, pillars
        self.values, self.names = vector_of(template), np.array([slot.name for slot in slots_of(template)])
        rows, quotes = len(pillars.expiry), Quotes(*(each[:count] for each in pillars.quotes))
        self.quotes = quotes.padded(rows + -rows % MANY_PERIODS, STRIKES)
        pillars.compile_ahead(template)
        penalty, self.rules, curvature = jax.device_get(_surroundings(template, self.quotes))
        is_idle = (self.names == "moves.sizes") & (self.values == 0)
        self.free = np.flatnonzero(
            ~(at_bound(template, self.rules, self.values) | np.isin(self.names, list(held)) | is_idle)
        )
        self.coordinates = jax.tree.map(lambda each: each[self.free], penalty.coordinates)
        self.point, self.of_priors = (
            self.coordinates.of(self.values[self.free]),
            curvature[np.ix_(self.free, self.free)],
        )
        self.bounds = [self.coordinates.of(end[self.free]) - self.point for end in (self.rules.lower, self.rules.upper)]

    def model_at(self, change: np.ndarray) -> Any:
        """In the model's own shape."""
        padded, own = by_name(self.template, self._parameters(change)), fitted_parameters(self.model).items()
        vector = np.hstack([padded[name][: len(value)] if np.ndim(value) else padded[name] for name, value in own])
        with known_units():
            return dataclasses.replace(model_at(template_of(self.model), vector))  # type: ignore[type-var]

    def template_at(self, change: np.ndarray) -> Any:
        return template_of(model_at(self.template, self._parameters(change)))

    def _parameters(self, change: np.ndarray) -> np.ndarray:
        found = self.values.copy()
        found[self.free] = self.coordinates.parameters(self.point + change)[0]
        return found.clip(self.rules.lower, self.rules.upper)

    def sensitivities(self, of_model: Any) -> np.ndarray:
        """From a model whose fields are sensitivities, those to the coordinates."""
        padded, found = by_name(self.template, np.arange(len(self.values))), np.zeros(len(self.values))
        for name, each in fitted_parameters(jax.device_get(of_model)).items():
            found[padded[name][: len(each)] if np.ndim(each) else padded[name]] = each
        return found[self.free] * self.coordinates.parameters(self.point)[1]

    # To first order

    def _linearised(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        vols, jacobian = self.pillars.linearised(self.template_at(change))
        return vols, jacobian[:, self.free] * self.coordinates.parameters(self.point + change)[1]

    @functools.cached_property
    def linear(self) -> Linear:
        errors, weights, is_free = self.pillars.error.ravel(), self.pillars.weight.ravel(), self.free >= 0
        jacobian = self._linearised(0 * self.point)[1]
        return Linear(errors, jacobian, weights * errors, weights, self.of_priors, self.of_priors, is_free)

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        return self.linear.solve(np.eye(len(self.point)))

    def change(self, misses: np.ndarray, rise: np.ndarray | None = None) -> np.ndarray:
        """That which makes up the pillars' `misses`, as the prior's centre follows any `rise` in their vols."""
        force = (self.linear.weights * misses.ravel()) @ self.linear.jacobian
        if rise is not None:
            force += self.of_priors @ self._centre(self.pillars.vol, rise)[1]
        return self._inverse @ force

    def curved(self, change: np.ndarray) -> np.ndarray:
        """What becomes of a `change` once the vols' own curvature counts, as it does wherever quotes are missed."""
        linear, has_periods = self.linear, recipe_for(self.model).follows_expiries
        released = self.of_priors * (0.0 if has_periods else 1 - _SHARE_IN_A_REFIT)

        def product(along: np.ndarray) -> np.ndarray:
            size = _TINY / max(np.abs(along).max(), 1e-30)
            bend = linear.scores @ (self._linearised(size * along)[1] - linear.jacobian) / size
            return along + self._inverse @ (bend - released @ along)

        operator = LinearOperator(self._inverse.shape, product, dtype=float)
        return gmres(operator, change, rtol=1e-6, restart=_PRODUCTS if has_periods else len(change), maxiter=1)[0]

    def vegas(self, sensitivities: np.ndarray) -> np.ndarray:
        """A price's derivatives in the pillars' vols, from its `sensitivities`: the transpose of `change`."""
        adjoint = self.curved(self._inverse @ sensitivities)
        found = (self.linear.weights * (self.linear.jacobian @ adjoint)).reshape(self.pillars.vol.shape)
        if not recipe_for(self.model).follows_expiries:
            return found
        force = np.zeros(len(self.values))
        force[self.free] = self.of_priors @ adjoint
        return found + np.asarray(_pulled_back(self.template, self.quotes, force))[: len(found)]

    def _centre(self, vols: np.ndarray, rise: np.ndarray) -> np.ndarray:
        """The prior's at these vols, and its derivative along the `rise`."""
        if not recipe_for(self.model).follows_expiries:
            return np.zeros((2, len(self.free)))
        padded = (np.pad(each, ((0, len(self.quotes.vol) - len(each)), (0, 0))) for each in (vols, rise))
        return np.array(_centre_along(self.template, self.quotes, *padded))[:, self.free]

    # For a move of any size

    def pinned(self, name: str, values: np.ndarray) -> "Refit":
        """With one parameter held at its part of these values of them all."""
        found, is_kept = copy.copy(self), self.names[self.free] != name
        found.values = np.where(self.names == name, values.clip(self.rules.lower, self.rules.upper), self.values)
        found.free, found.point, found.coordinates, found.bounds = jax.tree.map(
            lambda each: each[is_kept], (self.free, self.point, self.coordinates, self.bounds)
        )
        found.of_priors = self.of_priors[np.ix_(is_kept, is_kept)]
        found.__dict__.pop("_covariance", None)
        return found

    @functools.cached_property
    def _covariance(self) -> np.ndarray:
        return np.linalg.inv(self.of_priors)

    def following(self, vols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The change that comes nearest to these vols, by Gauss-Newton steps, and each pillar's miss.

        The loss turns linear outside each pillar's tolerance. The steps are solved among the pillars, which are few.
        """
        weights, change = self.pillars.weight.ravel(), np.zeros(len(self.point))
        centre = self._centre(vols, 0 * vols)[0] - self._centre(self.pillars.vol, 0 * vols)[0]
        trial, best, misses = np.clip(centre, *self.bounds), np.inf, 0 * weights
        for _ in range(_STEPS):
            found, jacobian = self._linearised(trial)
            sizes = np.sqrt(1 + weights * (found - vols.ravel()) ** 2)
            loss = np.sum(sizes - 1) + (trial - centre) @ self.of_priors @ (trial - centre) / 2
            if not loss < best:
                trial = change + (trial - change) / 3
                continue
            is_settled, change, best, misses = loss > (1 - _SETTLED) * best - 0.1, trial, loss, found - vols.ravel()
            if is_settled:
                break
            rows = jacobian * (roots := np.sqrt(weights / sizes))[:, None]
            spread, wanted = rows @ self._covariance, rows @ (change - centre) - roots * misses
            step = centre - change + np.linalg.solve(spread @ rows.T + np.eye(len(rows)), wanted) @ spread
            trial = np.clip(change + step / max(np.abs(step).max(initial=0.0) / _LONGEST_STEP, 1.0), *self.bounds)
        return change, misses.reshape(vols.shape)


@Program
def _surroundings(template: Any, quotes: Quotes) -> tuple[Penalty, Any, Array]:
    """The fit's penalty and bounds, and the penalty's Hessian."""
    recipe = recipe_for(template)
    penalty, rules = (
        recipe.inertia(template, quotes),
        rules_for(Settings().asked(template, recipe), template, recipe, quotes, True),
    )
    return penalty, rules, penalty.at(penalty.coordinates.of(vector_of(template))).curvature


def _centre(template: Any, quotes: Quotes, vols: Array) -> Array:
    return recipe_for(template).centre(
        template, quotes, quotes._replace(vol=jnp.where(quotes.is_quoted, vols, jnp.nan))
    )


@Program
def _centre_along(template: Any, quotes: Quotes, vols: Array, rise: Array) -> tuple[Array, Array]:
    return jax.jvp(functools.partial(_centre, template, quotes), (vols,), (rise,))


@Program
def _pulled_back(template: Any, quotes: Quotes, force: Array) -> Array:
    return jax.vjp(functools.partial(_centre, template, quotes), quotes.vol)[1](force)[0]
