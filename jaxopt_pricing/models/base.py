"""What a model must provide, and what it gets in return."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric, replace


def parameter(
    lower: float | domains.Domain = -math.inf,
    upper: float = math.inf,
    *,
    typical: tuple[float, float],
    search: tuple[float, float] | None = None,
) -> Any:
    """Declare a model parameter that is valid from `lower` to `upper`.

    Calibration draws its starting points from the `typical` range, and stays inside `search` (by default, wherever the
    parameter is valid).
    """
    domain = lower if isinstance(lower, domains.Domain) else domains.Domain(lower, upper)
    return domains.within(domain, typical=typical, search=search or (domain.lower, domain.upper))


class Step(NamedTuple):
    """One time step of many paths."""

    log_return: Array  # the change in X, whose exponential has mean 1
    variance: Array  # at the end of the step, for a model that has one
    log_likelihood: Numeric = 0.0  # of any draws that do not move smoothly with the parameters, such as jump counts


class Model:
    """The risk-neutral law of X(t), the log of the spot over its forward, so that E[exp X(t)] = 1.

    A subclass is decorated with `pytree`, declares its fields with `parameter`, and defines `characteristic_exponent`.
    To be simulated, it also defines `step`.
    """

    # Set this if the exponent is t times a function of u. `FourierGrid` can then price early exercise.
    independent_increments: ClassVar[bool] = False

    # Clear this if `step` is accurate only when it is short.
    exact_steps: ClassVar[bool] = True

    def __post_init__(self) -> None:
        domains.check_fields(self)

    @property
    def factors(self) -> int:
        """How many random draws `step` takes for each path."""
        return 1

    @property
    def initial_variance(self) -> Numeric:
        return 0.0

    def step(self, variance: Array, dt: Array, noise: Noise) -> Step:
        """A step of length `dt` > 0, from paths with this `variance`."""
        raise NotImplementedError

    def without_paths(self) -> str | None:
        return f"{type(self).__name__} defines no step" if type(self).step is Model.step else None

    def characteristic_exponent(self, u: Array, t: Array) -> Array:
        """log E[exp(iu X(t))], continuous in u, for complex u with an imaginary part from -1 to 0."""
        raise NotImplementedError(f"{type(self).__name__} does not define characteristic_exponent.")

    def exponent_swing(self, u: Array, t: Array) -> Array:
        """How far the exponent's real part can rise again beyond `u`. It is 0 unless the transform dies and revives."""
        return jnp.zeros_like(u.real)

    def cumulants(self, t: Array) -> Array:
        """The first four cumulants of X(t), on a new leading axis."""

        def generating(order: Array) -> Array:
            return self.characteristic_exponent(-1j * order, t).real

        derivative, found = generating, []
        for _ in range(4):
            derivative = jax.jacfwd(derivative)
            found.append(derivative(jnp.zeros(())))
        return jnp.stack(found)

    def with_vol_shift(self, shift: Numeric) -> Self:
        """The model with its vol raised by `shift`, which defines vega."""
        for name in ("vol", "sigma"):
            if hasattr(self, name):
                return replace(self, **{name: getattr(self, name) + shift})
        raise ValueError(f"{type(self).__name__} has no parameter named vol or sigma: define with_vol_shift for vega.")

    def is_valid(self) -> Numeric:
        """Whether the parameters are valid together, beyond each being in its own range."""
        return True

    @property
    def parameters(self) -> dict[str, Numeric]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
