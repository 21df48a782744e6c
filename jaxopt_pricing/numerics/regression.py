"""Least squares on masked samples, through small normal equations that devices can add up."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_pricing.numerics.elementary import epsilon

# A control this small beside its target says nothing about how the two move together.
NEGLIGIBLE = 1e-5

# Each family's polynomial of degree n + 1, from those of degrees n and n - 1.
FAMILIES: dict[str, Callable[[Array, int, Array, Array], Array]] = {
    "monomial": lambda x, n, last, before: x * last,
    "laguerre": lambda x, n, last, before: ((2 * n + 1 - x) * last - n * before) / (n + 1),
    "hermite": lambda x, n, last, before: x * last - n * before,
    "legendre": lambda x, n, last, before: ((2 * n + 1) * x * last - n * before) / (n + 1),
    "chebyshev": lambda x, n, last, before: (2 if n else 1) * x * last - before,
}


def polynomials(family: str, degree: int, variables: Sequence[Array]) -> list[Array]:
    """Every product of the family's polynomials in `variables` up to this total degree."""
    tables = []
    for x in variables:
        table = [jnp.zeros_like(x), jnp.ones_like(x)]
        for n in range(degree):
            table.append(FAMILIES[family](x, n, table[-1], table[-2]))
        tables.append(table[1:])
    products = []
    for chosen in itertools.combinations_with_replacement(range(len(tables) + 1), degree):
        product = jnp.ones_like(variables[0])
        for index, table in enumerate(tables):
            product = product * table[chosen.count(index)] if index in chosen else product
        products.append(product)
    return products


class Scale(NamedTuple):
    """Where each variable lay in a sample. Values far outside are clipped, since polynomials extrapolate wildly."""

    centre: Array
    spread: Array

    @classmethod
    def of(cls, variables: Sequence[Array], weight: Array, total: Callable[[Array], Array] = lambda x: x) -> "Scale":
        count = jnp.maximum(total(weight.sum()), 1e-30)
        centre = total(jnp.stack([(weight * x).sum() for x in variables])) / count
        squares = jnp.stack([(weight * (x - mean) ** 2).sum() for x, mean in zip(variables, centre, strict=True)])
        return cls(centre, jnp.sqrt(total(squares) / count + (1e3 * epsilon() * centre) ** 2 + 1e-30))

    def __call__(self, variables: Sequence[Array]) -> list[Array]:
        return [jnp.clip((x - self.centre[i]) * (1 / self.spread[i]), -5.0, 5.0) for i, x in enumerate(variables)]


def least_squares(
    columns: Sequence[Array],
    target: Array,
    weight: Array,
    total: Callable[[Array], Array] = lambda x: x,
    floors: Sequence[Array | float] = (),
) -> Array:
    """The weighted fit of `target`. Directions that the sample does not determine get 0, so any rank will do.

    `floors` are sizes for the last columns, below which their coefficients shrink to 0.
    """
    rows = jnp.where(weight > 0, jnp.stack([*columns, target]) * jnp.sqrt(weight), 0.0)
    products = total(jnp.matmul(rows, rows.T, precision="highest"))
    gram, moments = products[:-1, :-1], products[:-1, -1]
    gram += jnp.diag(jnp.array([0.0] * (len(columns) - len(floors)) + list(floors)) ** 2 * total(weight.sum()))
    unit = lax.rsqrt(jnp.diag(gram) + 1e-30)
    values, vectors = jnp.linalg.eigh(gram * unit * unit[:, None])
    kept = values > 30 * epsilon() ** 0.9 * values[-1]
    return unit * (vectors @ jnp.where(kept, (unit * moments) @ vectors / jnp.where(kept, values, 1.0), 0.0))


def control_amounts(
    controls: Array,
    others: Sequence[Array],
    target: Array,
    weight: Array,
    size: Array,
    total: Callable[[Array], Array] = lambda x: x,
) -> Array:
    """How much of each zero-mean control to subtract from `target`, which is about `size` and also depends on `others`.

    A control whose sample mean is far from 0 owes its mean to events too rare to be in the sample, and gets none.
    """
    count = total(weight.sum())
    mean, square = (total(controls**power @ weight) / count for power in (1, 2))
    trusted = mean**2 * count <= jnp.minimum(36.0, count / 2) * square
    columns = [*others, *jnp.where(trusted[:, None], controls, 0.0)]
    return least_squares(columns, target, weight, total, [NEGLIGIBLE * size] * len(controls))[len(others) :] * trusted


def non_negative_least_squares(columns: Array, target: Array, weight: Array, iterations: int = 400) -> Array:
    """The weighted fit with no negative coefficient, by accelerated projected gradients."""
    weighted = columns * weight
    gram, moments = jnp.matmul(weighted, columns.T, precision="highest"), weighted @ target
    # Dividing by the row sums, rather than by the largest eigenvalue, is a safe step for each coefficient.
    unit = lax.rsqrt(jnp.diag(gram) + 1e-30)
    step = unit / (jnp.abs(gram) @ unit + 1e-30)

    def improve(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        current, previous = state
        ahead = current + count / (count + 3) * (current - previous)
        return jnp.maximum(ahead - step * (gram @ ahead - moments), 0.0), current

    return lax.fori_loop(0, iterations, improve, (jnp.zeros_like(moments),) * 2)[0]


def combine(coefficients: Array, columns: Sequence[Array]) -> Array:
    return sum((coefficients[i] * column for i, column in enumerate(columns)), jnp.zeros(()))
