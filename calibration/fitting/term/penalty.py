"""The prior on the parameters, in coordinates where it is a normal law.

Quotes say little of the dynamics, and their errors are alike from strike to strike, so they count for more than they
know. The prior on `kappa`, `xi` and `v0` is therefore narrow. `speed` carries the calendar, and `theta` the level.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxopt_pricing as jp
from calibration.fitting.coordinates import Coordinates
from calibration.fitting.loss import DIFFERENCE, EXCESS, LEVEL, Penalty, Priors
from calibration.fitting.quotes import Quotes
from calibration.fitting.term.start import Levels
from calibration.fitting.vector import by_name, fitted_parameters, vector_of
from jaxopt_pricing.toolkit import Numeric, replace


class Spread(NamedTuple):
    """Standard deviations in a parameter's coordinate, which for most is its logarithm."""

    level: float  # from its ordinary value. The periods of one that has a `step` move together, and share this.
    step: float = np.inf  # from one period to the next
    overnight: float = np.inf  # from an earlier fit


SPREADS = {
    "v0": Spread(0.08),
    "kappa": Spread(0.04, 0.35, 0.03),
    "theta": Spread(0.6, 0.35, 1.0),
    "xi": Spread(0.06, 0.25, 0.2),
    "rho": Spread(0.25, 0.2, 0.6),
    "jump_rate": Spread(0.75, 0.45, 1.4),
    "jump_mean": Spread(0.5, 0.35, 1.0),
    "jump_std": Spread(0.5, 0.3, 1.0),
    "speed": Spread(0.15),
    "moves.sizes": Spread(30.0),
    "moves.up": Spread(0.7),
    "crash_rate": Spread(0.7, 0.6, 1.4),
    "crash_mean": Spread(0.4, 0.4, 1.0),
    "crash_std": Spread(0.4, 0.4, 1.0),
}
# Of a move that takes all the variance between two expiries. It is linear, so a needless move is exactly 0. Across a
# longer gap than this, that would be a move of a size that no event has, so it costs more.
_MOVE_COST, _USUAL_GAP = 5.0, 10 / 365
_SMALL_JUMP = 0.02  # the mean jump's coordinate is linear below this, and its logarithm above
_DAILY_SPREAD = 3.0  # how much more one day's speed strays than a long period's
# Past these the prior steepens: a speed; xi times the root of the speed, over the ordinary xi; and the size of rho.
_FAST, _WILD, _STRONG, _STEEPNESS = 2.3, 2.4, 0.88, 20.0
_NARROW = 0.3  # likewise below this share of the ordinary jump_std: jumps of one size make a lumpy law
_PLAUSIBLE = 1.0  # the least spread of a level, when asking what the quotes alone allow


def is_felt(model: jp.TermBates, quotes: Quotes) -> dict[str, Array]:
    """By name, whether each period begins, or each move comes, by the last expiry."""
    last = Levels.of(quotes).expiries[-1]
    periods = jnp.append(0.0, model.times[:-1]) < last
    moves: Any = model.moves and model.moves.times * (1 - 1e-11) <= last
    found = {name: moves if name.startswith("moves.") else periods for name in fitted_parameters(model)}
    return {name: each if np.ndim(fitted_parameters(model)[name]) else each.any() for name, each in found.items()}


def coordinates_of(model: jp.TermBates, levels: Levels) -> Coordinates:
    """A move's coordinate is its share of the variance between the expiries on either side of it."""
    coordinates, places = Coordinates.suiting(model), by_name(model, np.arange(len(vector_of(model))))
    for name in places.keys() & {"jump_mean", "crash_mean"}:
        coordinates.scales[places[name]] = _SMALL_JUMP
    if (sizes := places.get("moves.sizes")) is None:
        return coordinates
    coordinates.is_squared[sizes], coordinates.is_bounded[sizes] = True, False
    scales = 2 * jnp.sqrt(lax.stop_gradient(_by_move(model, levels, levels.gains)))
    return replace(coordinates, scales=jnp.asarray(coordinates.scales).at[sizes].set(scales))


def _by_move(model: jp.TermBates, levels: Levels, by_gap: Array) -> Array:
    found = by_gap[levels.gap_of(model.moves.times)]  # type: ignore[union-attr]
    return found if np.ndim(model.moves.sizes) else found[0]  # type: ignore[union-attr]


def _usual_rows(model: jp.TermBates, quotes: Quotes, centre: Array, width: float) -> list[Priors]:
    """Each parameter near the `centre`, and each period's near its neighbour's."""
    rows, felt = [], is_felt(model, quotes)
    for name, place in by_name(model, np.arange(len(centre))).items():
        (level, step, _), live = SPREADS[name], 1.0 * felt[name]
        spread: Numeric = level * width
        if np.isfinite(step) and np.size(place) > 1:
            spread *= jnp.sqrt(live.sum())
            rows.append(
                Priors.on(DIFFERENCE, centre, (place[1:], live[1:] / step), (place[:-1], -live[1:] / step), slack=1.0)
            )
        elif name == "speed" and np.ndim(place):
            spread *= 1 + _DAILY_SPREAD / jnp.sqrt(365 * jnp.diff(model.times, prepend=0.0))
        rows.append(Priors.on(LEVEL, centre, (place, live / spread), slack=min(level * width / _PLAUSIBLE, 1.0) ** 2))
    return rows


def penalty_around(model: jp.TermBates, quotes: Quotes, events: Array, width: float, is_own: bool) -> Penalty:
    """A model that `is_own` came from the user, so it has no limits, and keeps its moves however small."""
    coordinates, values = coordinates_of(model, levels := Levels.of(quotes)), jnp.asarray(vector_of(model))
    places, costs = by_name(model, np.arange(len(values))), jnp.zeros(len(values))
    slight = costs
    if model.moves is not None:
        sizes, is_event = places["moves.sizes"], jnp.isin(model.moves.times, events)
        is_event, gaps = is_event if np.ndim(sizes) else is_event[0], jnp.diff(levels.expiries, prepend=0.0)
        # The coordinate's scale has no derivative, so its dependence on the quotes goes here.
        each = _MOVE_COST * jnp.maximum(gaps / _USUAL_GAP, 1.0) * (lax.stop_gradient(levels.gains) / levels.gains)
        values, costs = values.at[sizes].set(0.0), costs.at[sizes].set(_by_move(model, levels, each) * ~is_event)
        days = _by_move(model, levels, jnp.maximum(365 * gaps, 2.0))
        slight = slight.at[sizes].set(jnp.where(is_event | is_own, 0.0, 1 / days))
    rows = _usual_rows(model, quotes, centre := coordinates.of(values), width)
    if not is_own:
        speed, xi, rho, jump_std = (places[name] for name in ("speed", "xi", "rho", "jump_std"))
        steep, gentle = _STEEPNESS, 0.3 * _STEEPNESS
        calm = centre.at[speed].set(coordinates.of(jnp.ones_like(values))[speed]).at[rho].set(0.0)
        rows += [
            Priors.on(EXCESS, calm, (speed, steep), offset=steep * np.log(_FAST)),
            Priors.on(EXCESS, calm, (xi, steep), (speed, steep / 2), offset=steep * np.log(_WILD)),
            *(Priors.on(EXCESS, calm, (rho, sign * gentle), offset=gentle * np.arctanh(_STRONG)) for sign in (-1, 1)),
            Priors.on(EXCESS, calm, (jump_std, -gentle), offset=-gentle * np.log(_NARROW)),
        ]
    return Penalty.of(coordinates, rows, costs, slight)


def tied(penalty: Penalty, model: jp.TermBates, days: float) -> Penalty:
    """The penalty with a tie to `model`, which loosens as a random walk would over the `days`."""
    overnight = np.hstack(
        [np.full(np.size(value), SPREADS[name].overnight) for name, value in fitted_parameters(model).items()]
    )
    return penalty.tied(penalty.coordinates.of(vector_of(model)), overnight * np.sqrt(0.3 + 0.7 * abs(days)))
