"""The vols of a fixed table of quotes under `TermBates`, with their derivatives in every parameter.

The frequencies of Lewis's integral are fixed for each expiry, so the prices are one matrix times the transform. The
exponent at one frequency is a number, so one reverse pass gives all its derivatives, and the same matrix turns those
into the Jacobian. A period touches only later expiries, and no work is done for the others.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from numpy.polynomial import legendre

import jaxopt_pricing as jp
from calibration.fitting.vector import by_name, fitted_parameters
from calibration.quotes.vols import black_prices, black_vegas
from jaxopt_pricing.toolkit import Jumps, Program, computed_once, move_exponent, side_by_side

_JUMPS = [f"{family}_{field}" for family in ("jump", "crash") for field in Jumps._fields]
_COLUMNS = (*jp.SquareRoot._fields, *_JUMPS, "moves.sizes", "moves.up")
_PANELS, _NODES = 8, 12
_REACH = 60.0  # the highest frequency, times the standard deviation at the money
_GROUP, _ROOM = 4, 64  # expiries at a time, and the periods that one compiled program serves


class _Expiry(NamedTuple):
    years: float
    rows: np.ndarray  # among the quotes
    frequencies: np.ndarray
    matrix: np.ndarray  # (rows, frequencies): from the transform to the price over the forward
    base: np.ndarray  # the part of that price that no model changes


class FixedPricer:
    def __init__(self, template: jp.TermBates, quotes: pd.DataFrame) -> None:
        self.template = template
        years, self.strikes = quotes["expiry"].to_numpy(), quotes["moneyness"].to_numpy()
        self.unit = pd.DataFrame({"expiry": years, "strike": self.strikes, "forward": 1.0, "discount": 1.0})
        kinds, vols = np.where(self.strikes < 1, "put", "call"), quotes["vol"].to_numpy()
        self.option = jp.Option(self.strikes, years, kinds)
        self.expiries = []
        for expiry in np.unique(years):
            rows = np.flatnonzero(years == expiry)
            vol = np.median(vols[rows][np.argsort(np.abs(np.log(self.strikes[rows])))[:5]])
            control = black_prices(vol, self.unit.iloc[rows], kinds[rows])
            self.expiries.append(_expiry(expiry, rows, self.strikes[rows], vol * np.sqrt(expiry), control))
        self.starts = np.append(0.0, template.times[:-1])
        self.move_times = template.moves.times if template.moves else np.zeros(0)
        self.places = by_name(template, np.arange(sum(map(np.size, fitted_parameters(template).values()))))
        self.count = sum(map(np.size, self.places.values()))

    def __call__(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vols, and their Jacobian."""
        jacobian = np.zeros((len(self.strikes), self.count))
        vols, is_priced = self._vols(self._prices(parameters, jacobian))
        jacobian *= (is_priced / black_vegas(vols, self.unit))[:, None]
        return vols, jacobian

    def vols(self, parameters: np.ndarray) -> np.ndarray:
        return self._vols(self._prices(parameters, None))[0]

    def _vols(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A price that is lost in the quadrature's noise has no meaningful vol or derivative.
        bounded = np.clip(prices, 1e-9, 0.9999 * np.minimum(self.strikes, 1.0))
        return np.asarray(jp.implied_vol(bounded, self.option, jp.Market(1.0, 0.0)).vol), bounded == prices

    def _prices(self, parameters: np.ndarray, jacobian: np.ndarray | None) -> np.ndarray:
        """The prices over the forward. Their derivatives are written into any `jacobian`."""
        room = -(-max(len(self.starts), len(self.move_times)) // _ROOM) * _ROOM
        table = np.tile(0.5 * (np.array(_COLUMNS) != "crash_rate"), (room, 1))
        for name in self.places.keys() & _COLUMNS:
            values = parameters[self.places[name]]
            table[: len(values) if np.ndim(values) else room, _COLUMNS.index(name)] = values
        prices, v0 = np.empty(len(self.strikes)), parameters[self.places["v0"]]

        def fill(last: int) -> None:
            group = self.expiries[max(last - _GROUP, 0) : last]
            padded = group + group[-1:] * (_GROUP - len(group))
            years, spans, due = np.array([each.years for each in padded]), *np.zeros((2, room, _GROUP, 1))
            edges = np.minimum(np.append(self.starts, np.inf)[:, None], years)
            spans[: len(self.starts), :, 0] = np.diff(edges, axis=0)
            due[: len(self.move_times), :, 0] = self.move_times[:, None] <= years * (1 + 1e-11)
            counts = np.maximum((spans > 0).sum(axis=0), due.sum(axis=0)).astype(int).ravel()
            frequencies = np.stack([each.frequencies for each in padded])
            found = _exponents(table, v0, spans, due, frequencies, counts.max(), np.bool_(jacobian is not None))
            exponent, by_v0, gradients = map(np.asarray, found)
            for index, (_, rows, _, matrix, base) in enumerate(group):
                prices[rows] = base + (matrix @ (transform := np.exp(exponent[index]))).real
                if jacobian is None:
                    continue
                weighted = matrix * transform
                own = np.ascontiguousarray(gradients[: counts[index], :, index]).view(np.float32)
                block = weighted.conj().astype(np.complex64).view(np.float32) @ own.reshape(-1, own.shape[-1]).T
                jacobian[rows] = self._by_slot(block.reshape(len(rows), -1, len(_COLUMNS)))
                jacobian[rows, self.places["v0"]] = (weighted @ by_v0[index]).real

        side_by_side(fill, range(len(self.expiries), 0, -_GROUP))
        return prices

    def _by_slot(self, block: np.ndarray) -> np.ndarray:
        """From derivatives by (quotes, periods, columns) to derivatives in the parameters."""
        found = np.zeros((len(block), self.count))
        for column, name in enumerate(_COLUMNS):
            if np.ndim(place := self.places.get(name, -1)):
                length = min(len(place), block.shape[1])  # type: ignore[arg-type]
                found[:, place[0] : place[0] + length] = block[:, :length, column]  # type: ignore[index]
            elif name in self.places:
                found[:, place] = block[:, :, column].sum(axis=1)
        return found


def _expiry(years: float, rows: np.ndarray, strikes: np.ndarray, std: float, control: np.ndarray) -> _Expiry:
    """Filon's rule, on panels that widen in proportion. `control` holds Black's prices at this `std`."""
    edges = np.append(0.0, np.geomspace(min(4.0, 0.7 / std), _REACH / std, _PANELS))
    (points, polynomials), half, x = _gauss(_NODES), np.diff(edges) / 2, -np.log(strikes)[:, None]
    middle, to_legendre = edges[:-1] + half, (np.arange(_NODES)[:, None] + 0.5) * polynomials.T
    modes = (_legendre_moments(x * half).reshape(-1, _NODES) @ to_legendre).reshape(len(x), _PANELS, _NODES)
    u = (middle[:, None] + half[:, None] * points).ravel()
    matrix = (modes * (half * np.exp(1j * x * middle))[..., None]).reshape(len(x), -1)
    matrix *= -np.sqrt(strikes)[:, None] / (np.pi * (u**2 + 0.25))
    return _Expiry(years, rows, u, matrix, control - matrix.real @ np.exp(-(std**2) * (u**2 + 0.25) / 2))


@functools.cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points, and each Legendre polynomial there times the weights."""
    points, weights = legendre.leggauss(count)
    return points, weights[:, None] * legendre.legvander(points, _NODES - 1)


def _legendre_moments(frequency: np.ndarray) -> np.ndarray:
    """The integral of exp(i frequency y) times each Legendre polynomial, over [-1, 1], on a new last axis."""
    found, is_slow = np.empty((*frequency.shape, _NODES), complex), np.abs(frequency) < 8
    points, polynomials = _gauss(2 * _NODES)
    found[is_slow] = np.exp(1j * np.outer(frequency[is_slow], points)) @ polynomials
    # These are spherical Bessel functions, whose recurrence is stable where the mode is fast.
    fast = frequency[~is_slow]
    bessel = [np.cos(fast) / fast, np.sin(fast) / fast]
    for order in range(_NODES - 1):
        bessel.append((2 * order + 1) / fast * bessel[-1] - bessel[-2])
    found[~is_slow] = 2 * 1j ** np.arange(_NODES) * np.stack(bessel[1:], axis=-1)
    return found


@Program
def _exponents(
    table: Array, v0: Array, spans: Array, due: Array, u: Array, count: Array, has_gradients: Array
) -> tuple[Array, Array, Array]:
    """For a group of expiries: the exponent, and its derivatives in v0 and in the first `count` rows of the table."""
    z, diffusion = u - 0.5j, len(jp.SquareRoot._fields)

    def of_variance(period: Array, later: Array, *fields: Array) -> tuple[Array, Array]:
        return jp.SquareRoot(*fields).riccati(z, spans[period], later)

    def of_jumps(period: Array, row: Array) -> Array:
        yearly = Jumps(*row[:3]).exponent(z) + Jumps(*row[3:6]).exponent(z)
        return spans[period] * yearly + due[period] * move_exponent(z, *row[6:])

    def backward(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (exponent, laters), period = state, count - 1 - step
        constant, loading = of_variance(period, laters[period + 1], *table[period, :diffusion])
        return exponent + constant + of_jumps(period, table[period, diffusion:]), laters.at[period].set(loading)

    exponent, laters = lax.fori_loop(0, count, backward, (0 * z, jnp.zeros((len(table) + 1, *z.shape), z.dtype)))

    def forward(period: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        adjoint, gradients = state
        # With a complex copy of each parameter for each point, one pass gives every point's own derivatives.
        fields = (value + 0 * z for value in table[period, :diffusion])
        transposed = jax.vjp(functools.partial(of_variance, period), laters[period + 1], *fields)[1]
        adjoint, *by_variance = transposed((jnp.ones_like(z), adjoint))
        push = jax.linearize(functools.partial(of_jumps, period), table[period, diffusion:])[1]
        parts = computed_once(lambda: [*by_variance, *map(push, np.eye(len(_COLUMNS) - diffusion))], period)
        return adjoint, gradients.at[period].set(jnp.stack(parts).astype(gradients.dtype))

    first = v0 + 0 * z, jnp.zeros((len(table), len(_COLUMNS), *z.shape), jnp.complex64)
    return exponent + v0 * laters[0], laters[0], lax.fori_loop(0, count * has_gradients, forward, first)[1]
