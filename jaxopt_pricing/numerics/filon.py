"""Fourier integrals over the half line, by adaptive Filon quadrature.

The transform is fitted by a polynomial on each panel, and the polynomial times exp(iux) is integrated exactly. So the
panels follow the transform alone: one set serves every x, and a slowly decaying tail costs a few wide panels.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from numpy.polynomial import legendre

from jaxopt_pricing.numerics.branching import computed_once, optimisation_barrier
from jaxopt_pricing.numerics.elementary import complex_exp, horner, is_double, sincos
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.numerics.tables import tabulated

NODES = 16
MAX_PANELS = 20_000
_SERIES_TERMS = 20


class Samples(NamedTuple):
    """A transform on one panel. Arrays are (nodes, rows), and flags and widths are (rows,)."""

    values: Array
    phase: Array  # a continuous angle, whose linear trend is removed before the fit
    is_last: Array  # nothing that matters lies beyond this panel
    max_width: Array  # of the next panel
    leeway: Array | float = 0.0  # this many further tolerances are allowed, for a transform that decays slowly


Transform = Callable[[list[Array], Array], Samples]


def fourier_integral(
    transform: Callable[[Any, Any, Array], Samples],
    own: Any,
    shared: Any,
    x: Array,
    first_width: Array,
    tolerance: Array,
) -> Array:
    """The integral of Re[exp(iux) f(u)] over u > 0, for each row's transform f and that row's `x`, (rows, members).

    `transform(own, shared, u)` samples f, where each array of `own` is (rows,). `tolerance` bounds a panel's error. A
    row that does not converge gives NaN. Derivatives to `own`, `shared` and `x` work to any order in either mode.
    """
    leaves, structure = jax.tree.flatten((own, shared))
    # Each number that can move gets a row: (1, rows) for an array of `own`, and (size, 1) for one of `shared`.
    count = len(jax.tree.leaves(own))
    shapes = [(-1,)] * count + [jnp.shape(leaf) for leaf in leaves[count:]]
    tables = [jnp.reshape(leaf, (1, -1) if index < count else (-1, 1)) for index, leaf in enumerate(leaves)]

    def on_tables(tables: list[Array], u: Array) -> Samples:
        rows, shared = jax.tree.unflatten(structure, list(map(jnp.reshape, tables, shapes)))
        return transform(rows, shared, u)

    return _differentiable(on_tables)(tables, x, *lax.stop_gradient((first_width, tolerance)))


def _differentiable(transform: Transform) -> Callable[..., Array]:
    """Differentiate under the integral sign: a stack of f and its derivatives goes through the same panels."""
    transform = jax.jit(transform)
    integral = jax.custom_jvp(functools.partial(_march, transform))

    @promoting
    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        moving = [index for index, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero)]
        x_moves = not isinstance(tangents[1], SymbolicZero)
        starts = np.cumsum([1, *(len(primals[0][index]) for index in moving)])

        def stacked(tables: list[Array], u: Array) -> Samples:
            def along(shifts: Array) -> tuple[Array, Samples]:
                moved = {
                    index: tables[index] + shifts[starts[i] : starts[i + 1], None] for i, index in enumerate(moving)
                }
                samples = transform([moved.get(index, table) for index, table in enumerate(tables)], u)
                return samples.values * (1 + shifts[0] + (1j * u * shifts[-1] if x_moves else 0)), samples

            origin, directions = jnp.zeros(starts[-1] + x_moves), jnp.eye(starts[-1] + x_moves)
            _, stack, samples = jax.vmap(
                lambda direction: jax.jvp(along, (origin,), (direction,), has_aux=True), out_axes=(None, 0, None)
            )(directions)
            return samples._replace(values=stack)

        found = _differentiable(stacked)(*primals)
        change = found[-1] * tangents[1] if x_moves else jnp.zeros_like(found[0])
        for place, index in enumerate(moving):
            partials = jnp.moveaxis(found[starts[place] : starts[place + 1]], 0, -3)
            change += jnp.sum(partials * tangents[0][index][..., None], axis=-3)
        return found[0], change

    integral.defjvp(rule, symbolic_zeros=True)
    return integral


def _march(transform: Transform, leaves: list[Array], x: Array, first_width: Array, tolerance: Array) -> Array:
    def add_panel(state: tuple[Array, ...]) -> Any:
        total, start, width, done, panels = state
        half = width / 2
        points, to_legendre = _nodes()
        offsets = points[:, None] * half
        samples = transform(leaves, start + half + offsets)
        trend = (samples.phase[-1] - samples.phase[0]) / (offsets[-1] - offsets[0])
        unwound = half * complex_exp(-1j * trend * offsets)
        # Stored first: fused with the transposition below, the transform would not be vectorised.
        smooth = computed_once(lambda: samples.values, panels) * computed_once(lambda: unwound, panels)
        parts = jnp.moveaxis(jnp.stack([smooth.real, smooth.imag]), -2, 0)
        # Two products, not one: the second matrix is huge where the coefficients are tiny.
        coefficients = _transformed(to_legendre, parts)
        tables = _transformed(_tables(), coefficients.reshape(2 * NODES, *coefficients.shape[2:]))

        last = coefficients.reshape(NODES, 2, -1, len(x))[-2:, :, 0]
        misfit = jnp.sqrt(jnp.sum((last / (tolerance * (1 + samples.leeway))) ** 2, axis=1).max(axis=0))
        accepted = ~done & ~(misfit > 1)
        piece = _integrate_panel(tables[..., None], x * (start + half)[:, None], (x + trend[:, None]) * half[:, None])
        total += jnp.where(accepted[:, None], piece, 0.0)
        start = jnp.where(accepted, start + width, start)
        # Panels widen with their distance from the origin, near which a transform's singularities lie.
        proposed = width * jnp.where(accepted, jnp.clip(1.3 * misfit ** (-1 / 12), 1.0, 3.0), 0.5)
        done |= accepted & (samples.is_last | jnp.isnan(misfit))
        width = jnp.where(done, width, jnp.minimum(proposed, samples.max_width))
        return total, start, width, done, panels + 1

    start = jnp.zeros_like(first_width)
    stack = jax.eval_shape(transform, leaves, jnp.zeros((NODES, len(x)))).values.shape[:-2]
    total, _, _, done, _ = lax.while_loop(
        lambda state: ~jnp.all(state[3]) & (state[4] < MAX_PANELS),
        add_panel,
        (jnp.zeros(stack + x.shape), start, first_width, start > 0, jnp.array(0)),
    )
    return jnp.where(done[:, None], total, jnp.nan)


def points(middle: Array, half: Array) -> Array:
    """The nodes of fixed panels, (panels, nodes)."""
    return middle[:, None] + half[:, None] * _nodes()[0]


def weights(middle: Array, half: Array, x: Array) -> Array:
    """What multiplies a function at the `points` in its integral times exp(iux). The panels and the nodes come last."""
    frequency = x[..., None] * half
    slow = jnp.abs(frequency) < (2.0 if is_double(frequency) else 4.0)
    small, inverse = jnp.where(slow, frequency, 0.0), jnp.where(slow, 0.0, 1 / jnp.where(slow, 1.0, frequency))
    (sine, cosine), inverses = sincos(frequency), _powers(inverse, NODES) * inverse[..., None]
    terms = [slow[..., None] * _powers(small, _SERIES_TERMS), sine[..., None] * inverses, cosine[..., None] * inverses]
    # Two products, for the reason that `_march` gives.
    moments = jnp.matmul(
        jnp.concatenate(terms, axis=-1), np.hstack(np.split(_tables()[:, ::2], 2)), precision="highest"
    )
    real, imaginary = (jnp.matmul(part, _nodes()[1], precision="highest") for part in jnp.split(moments, 2, axis=-1))
    return (
        lax.complex(real, imaginary) * optimisation_barrier(half * complex_exp(1j * x[..., None] * middle))[..., None]
    )


def _powers(x: Array, count: int) -> Array:
    """From the power of 0, on a new last axis, by repeated squaring."""
    found, x = jnp.ones(count), x[..., None]
    for bit in range((count - 1).bit_length()):
        found, x = found * jnp.where(np.arange(count) >> bit & 1, x, 1.0), x * x
    return found


@tabulated
def _nodes() -> tuple[np.ndarray, np.ndarray]:
    """Gauss's points, and the matrix from values there to Legendre coefficients."""
    points, weights = legendre.leggauss(NODES)
    return points, (np.arange(NODES)[:, None] + 0.5) * legendre.legvander(points, NODES - 1).T * weights


def _transformed(matrix: np.ndarray, columns: Array) -> Array:
    return jnp.tensordot(matrix, columns, 1, precision="highest")


def _integrate_panel(tables: Array, angle: Array, frequency: Array) -> Array:
    """Re of exp(i angle) times the integral of p(y) exp(i frequency y) over [-1, 1], from the tables of p."""
    slow = jnp.abs(frequency) < (2.0 if is_double(frequency) else 4.0)
    small, inverse = jnp.where(slow, frequency, 0.0), 1 / jnp.where(slow, 1.0, frequency)
    sine, cosine = sincos(frequency)
    parts = []
    for part in jnp.split(tables, 2):
        series, by_sine, by_cosine = jnp.split(part, [_SERIES_TERMS, _SERIES_TERMS + NODES])
        by_parts = inverse * (sine * horner(by_sine, inverse) + cosine * horner(by_cosine, inverse))
        parts.append(jnp.where(slow, horner(series, small), by_parts))
    sine, cosine = sincos(angle)
    return cosine * parts[0] - sine * parts[1]


@tabulated
def _tables() -> np.ndarray:
    """The matrix from a panel's Legendre coefficients to those that `_integrate_panel` needs.

    For slow Fourier modes these are a Taylor series in the frequency; for fast ones, the end terms of repeated
    integration by parts. It takes real and imaginary parts in turn, and gives all the real parts first: real products
    are faster.
    """
    fine_points, fine_weights = legendre.leggauss(NODES + _SERIES_TERMS)
    fine_values = legendre.legvander(fine_points, NODES - 1)
    series = [1j**n / math.factorial(n) * (fine_weights * fine_points**n) @ fine_values for n in range(_SERIES_TERMS)]
    by_sine, by_cosine = [], []
    for order in range(NODES):
        left, right = legendre.legval([-1.0, 1.0], legendre.legder(np.eye(NODES), order)).T
        by_sine.append(1j**order * (right + left))
        by_cosine.append(-(1j ** (order + 1)) * (right - left))
    matrix = np.stack([np.array(series + by_sine + by_cosine) * unit for unit in (1, 1j)], axis=-1).reshape(
        -1, 2 * NODES
    )
    return np.concatenate([matrix.real, matrix.imag])
