"""The derivatives of a row's prices, in a form that JAX can transpose.

Exercise is optimal, so a first derivative may hold the exercise region still, and the sweep is then linear. Its
transpose carries the density of the paths that are not yet exercised forward from today, and meets each step's change
in the generator on the way. So one sweep and its transpose give the derivatives in every parameter, rate and dividend.
Only the fine solve takes part: the extrapolation and the error estimate are left out.
"""

import jax.numpy as jnp
from jax import Array

from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.sensitivities import has_many_parameters
from jaxopt_pricing.methods.fourier.lewis import Fourier
from jaxopt_pricing.methods.fourier_grid.plan import Outline
from jaxopt_pricing.methods.fourier_grid.row import Row
from jaxopt_pricing.methods.fourier_grid.spot_axis import SpotAxis
from jaxopt_pricing.methods.fourier_grid.sweep import Grid, Solved, normal_exp, sweep
from jaxopt_pricing.numerics.branching import where_needed
from jaxopt_pricing.numerics.interpolation import interpolate
from jaxopt_pricing.numerics.tangents import differentiated_as, frozen


def differentiable(row: Row, grid: Grid, solved: Solved) -> Solved:
    """`solved`, which has no derivatives, with those of the row's fine solve."""
    size, shapes = row.size, [each.shape for each in solved]

    def fine(one: Problem, outline: Outline, grid: Grid) -> Solved:
        steps, nothing = Row(one, one, outline, size).steps(2), Solved(*map(jnp.zeros, shapes))
        return where_needed(outline.premium_bound > 0, lambda: sweep(one, grid, steps)[0], nothing)

    return differentiated_as(solved, fine, row.one, row.outline, grid)


def european_prices(options: Problem, axis: SpotAxis) -> Array:
    """Exact prices. Differentiating their integral takes a pass for each parameter, so many go by way of the `axis`."""
    if not has_many_parameters(options.model):
        return Fourier().price(options)
    exact = Fourier().price(options._replace(model=frozen(options.model)))
    return differentiated_as(exact, _change_with_model, options, axis)


def _change_with_model(options: Problem, axis: SpotAxis) -> Array:
    """The European prices on the `axis`, less the same with the model held."""
    option, market, model = options
    live, held = (normal_exp(each.characteristic_exponent(axis.z, option.expiry)) for each in (model, frozen(model)))
    least = axis.inner * axis.values(axis.capped_spectrum() * (live - held))  # of the spot and the strike
    moneyness = market.forward(option.expiry) / option.strike
    change = market.discount(option.expiry) * option.strike * interpolate(jnp.exp(axis.x), least, moneyness, 6)
    return -jnp.where(option.sign == 0, 2.0, 1.0) * change
