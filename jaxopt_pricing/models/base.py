"""What a model may provide, and what it gets in return."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.models.square_root import SquareRoot
from jaxopt_pricing.models.subclasses import adapt, named_by
from jaxopt_pricing.numerics.elementary import safe_sqrt
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import Numeric, is_concrete, replace

LEAST_VOL_SHARE = 0.2  # of a vol, that a shift down may leave


def parameter(
    lower: float | domains.Domain = -math.inf,
    upper: float = math.inf,
    *,
    typical: tuple[float, float],
    search: tuple[float, float] | None = None,
    axis: str | None = None,
    default: Any = dataclasses.MISSING,
    power: int | None = None,
) -> Any:
    """Declare a field of a model as a parameter.

    Args:
        lower, upper: where it is valid.
        typical: the range from which calibration draws its starting points.
        search: the range that calibration stays inside. By default, wherever the parameter is valid.
        axis: for a parameter that may be a vector, what it runs over. If that names a field, their lengths must agree.
            All the options share such a vector. Without an `axis`, an array is a batch of models.
        default: its value if it is left out.
        power: 1 if it is a vol, or 2 if a variance. Calibration then starts it at the level of the quotes.

    >>> import jaxopt_pricing as jp
    >>> @jp.pytree
    ... class TwoVols(jp.Model):
    ...     vols: float = jp.parameter(0.0, 5.0, typical=(0.1, 0.4), axis="factors")
    >>> TwoVols([0.1, 0.2]).vols.shape
    (2,)
    """
    domain = lower if isinstance(lower, domains.Domain) else domains.Domain(lower, upper)
    search = search or (domain.lower, domain.upper)
    return domains.within(domain, default, typical=typical, search=search, axis=axis, power=power)


def schedule() -> Any:
    """A field of times. They are part of a model's shape: they have no derivative, and are not calibrated."""
    return dataclasses.field(metadata={"schedule": True})


class Step(NamedTuple):
    """What `Model.step` returns: one time step of many paths, whose state is at most one variance.

    >>> import jaxopt_pricing as jp
    >>> jp.Step(log_return=0.01, variance=0.04).log_likelihood
    0.0
    """

    log_return: Array  # (paths,): the change in X, whose exponential has mean 1
    variance: Array  # at the end of the step, for a model that has one
    log_likelihood: Numeric = 0.0  # of any draws that do not move smoothly with the parameters, such as jump counts


class Transition(NamedTuple):
    """What `Model.advance` returns: a `Step` with a state of any length.

    >>> import jaxopt_pricing as jp
    >>> jp.Transition(log_return=0.01, state=(0.04, 0.09)).state
    (0.04, 0.09)
    """

    log_return: Array
    state: tuple[Array, ...]  # each (paths,)
    log_likelihood: Numeric = 0.0


class Dynamics(NamedTuple):
    """A model during one period: a square-root variance or none, and jumps that are independent of it.

    >>> import jaxopt_pricing as jp
    >>> jp.Merton(0.2, 0.5, -0.1, 0.15).dynamics(0).variance is None
    True
    """

    variance: SquareRoot | None
    jump_exponent: Callable[[Array], Array]  # for one year. With no variance, it holds the diffusion too.


class Model:
    """The risk-neutral law of X(t), the log of the spot over its forward, so that E[exp X(t)] = 1.

    A subclass is decorated with `pytree`, and declares its fields with `parameter`. Methods ask what it can do:

    - `characteristic_exponent` gives it European prices, Greeks, a density and calibration.
    - `initial_state` and `advance` give it the simulations. `step` does so too, if the time does not matter and the
      state is at most one variance. Either may take the keywords `spot` and `log_return`, for where the paths are.
    - `dynamics`, with any `period_ends` and `scheduled_moves`, gives it the grid. So does `independent_increments`.

    A subclass that changes its parent's exponent loses the parent's step and dynamics, which no longer describe it.

    >>> import jaxopt_pricing as jp
    >>> @jp.pytree
    ... class Lognormal(jp.Model):
    ...     vol: float = jp.parameter(0.0, 5.0, typical=(0.1, 0.4))
    ...     def characteristic_exponent(self, u, t):
    ...         return -0.5 * self.vol**2 * t * u * (u + 1j)
    >>> print(f"{jp.price(jp.Option(100, 1, 'call'), jp.Market(100, 0.05), Lognormal(0.2)):.4f}")
    10.4506
    """

    # What the command line and `fit.json` call it: the first is written, and all are read. The default is the class's.
    model_names: ClassVar[tuple[str, ...]] = ()

    # Set this if the exponent is t times a function of u.
    independent_increments: ClassVar[bool] = False

    # Clear this if a step is accurate only when it is short.
    exact_steps: ClassVar[bool] = True

    # Clear this if the model has a variance, but `with_vol_shift` moves more than its value today.
    vol_is_state: ClassVar[bool] = True

    # Whether it is Black-Scholes, with a field named `vol`. The formulas and the trees need that.
    is_lognormal: ClassVar[bool] = False

    # Whether it has `assets`, `vols` and a `correlation`, and its steps have the assets on a first axis.
    is_multi_asset: ClassVar[bool] = False

    # Whether it has `local_variance(period, log_moneyness)`, which is all that moves its spot, and `path_variance`.
    has_local_vol: ClassVar[bool] = False

    # Whether it has `leverage(t, log_moneyness)`, a factor on its diffusion, and the `step_ends` that this needs.
    has_leverage: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if not cls.__module__.startswith("jaxopt_pricing."):
            adapt(cls, Model)

    def __post_init__(self) -> None:
        domains.check_fields(self)

    def is_valid(self) -> Numeric:
        """Whether the parameters are valid together, beyond each being in its own range."""
        return True

    @property
    def parameters(self) -> dict[str, Numeric]:
        """The arguments that build this model."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.init}  # type: ignore[arg-type]

    def with_vol_shift(self, shift: Numeric) -> Self:
        """The model with its vol raised by `shift`, which defines vega."""
        if (name := self._vol_name()) is None:
            raise InputError(
                f"{type(self).__name__} has no parameter named vol or sigma: define with_vol_shift for vega."
            )
        return replace(self, **{name: getattr(self, name) + shift})

    def _vol_name(self) -> str | None:
        return next((name for name in ("vol", "sigma") if hasattr(self, name)), None)

    def aged(self, elapsed: Numeric) -> Self:
        """The model as it will be in `elapsed` years, with the state unchanged. Theta needs it if it has dates."""
        return self

    def padded(self, periods: int = 0) -> Self:
        """The same model with room to spare on its own axes, for at least so many `periods`, to share compiled code."""
        return self

    # Models that are made from others

    @property
    def parts(self) -> tuple["Model", ...]:
        """Those that it is made from. What it found from them is in a field named `_fitted`."""
        return ()

    def with_parts(self, parts: Sequence["Model"]) -> Self:
        return self

    def refitted(self) -> Self:
        """After a change in its parts."""
        return self

    # The transform

    def characteristic_exponent(self, u: Array, t: Array) -> Array:
        """log E[exp(iu X(t))], continuous in u, for complex u with an imaginary part from -1 to 0."""
        raise NotImplementedError(f"{type(self).__name__} does not define characteristic_exponent.")

    @property
    def has_exponent(self) -> bool:
        return type(self).characteristic_exponent is not Model.characteristic_exponent

    def has_moment(self, order: Array, t: Array) -> Array:
        """Whether E[exp(order X(t))] is finite, and the exponent holds there. Prices far from the money need it."""
        return (order >= 0) & (order <= 1)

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

    # Paths

    @property
    def factors(self) -> int:
        """How many random draws a step takes for each path."""
        return 1

    @property
    def initial_variance(self) -> Numeric:
        return 0.0

    @property
    def initial_state(self) -> tuple[Numeric, ...]:
        """Whatever a path carries besides its spot, as it is today. A variance comes first."""
        return (self.initial_variance,) if _steps_a_variance(self) else ()

    def with_state(self, state: tuple[Array, ...]) -> Self | None:
        """The model started from `state`, or None if it cannot say. With it, European prices quieten a simulation."""
        may_vary = type(self).advance is not Model.advance or named_by(self.step, spot=None, log_return=None)
        return None if state or (may_vary and not self.independent_increments) else self

    def advance(self, state: tuple[Array, ...], t: Array, dt: Array, noise: Noise, **paths: Array) -> Transition:
        """A step of length `dt` > 0 from time `t`. It crosses no period's end, and holds the moves up to its own."""
        variance = state[0] if state else jnp.zeros_like(noise.normal[0])
        step = self.step(variance, dt, noise, **named_by(self.step, **paths))
        return Transition(step.log_return, (step.variance,) if state else (), step.log_likelihood)

    def step(self, variance: Array, dt: Array, noise: Noise) -> Step:
        """A step of length `dt` > 0, from paths with this `variance`."""
        raise NotImplementedError

    def ready(self) -> Self:
        """With whatever all the steps share worked out once."""
        return self

    def jump_families(self, period: Numeric) -> list[Any]:
        """Its `Jumps`, the commonest first. Their counts take every other draw after the spot's and the variance's."""
        return []

    @property
    def bursts(self) -> tuple[Any, Numeric]:
        """Any `Moves` that a barrier sees as brief diffusion and not as gaps, and to what share."""
        return None, 0.0

    @property
    def has_pathwise_derivatives(self) -> bool:
        return True

    def without_paths(self) -> str | None:
        is_missing = type(self).step is Model.step and type(self).advance is Model.advance
        return f"{type(self).__name__} defines no step of its own" if is_missing else None

    def without_exponent(self) -> str | None:
        return None if self.has_exponent else f"{type(self).__name__} defines no characteristic_exponent"

    # The grid

    @property
    def period_ends(self) -> Numeric:
        """The times at which the dynamics change. The last period has no end."""
        return np.zeros(0)

    @property
    def scheduled_moves(self) -> Any:
        """Its `Moves`, or None."""
        return None

    def dynamics(self, period: Numeric) -> Dynamics | None:
        """The dynamics in the period with this index, or None if the model cannot be put that way."""
        if not self.independent_increments:
            return None
        return Dynamics(None, lambda u: self.characteristic_exponent(u, jnp.ones(())))

    def without_dynamics(self) -> str | None:
        if self.dynamics(0) is None or not self.has_exponent:
            return "it needs a model with independent increments, or one that gives its dynamics"
        if self.independent_increments and not _is_linear_in_time(self):
            return f"{type(self).__name__} has independent_increments set, but its exponent is not linear in time"
        return None


def advanced(model: Model, state: tuple[Array, ...], t: Array, dt: Array, noise: Noise, **paths: Array) -> Transition:
    """`model.advance`, with whichever it takes of the paths' `spot` and `log_return`."""
    return model.advance(state, t, dt, noise, **named_by(model.advance, **paths))


def without_grid(model: Model) -> str | None:
    """Why the barrier grid cannot take the model, or None if it can."""
    return None if model.has_local_vol else model.without_dynamics()


def is_sound(model: Model) -> Numeric:
    """Whether one model's parameters are each in their range, and valid together."""
    checks = [domain.contains(getattr(model, name)) for name, domain in domains.domains_of(type(model)).items()]
    return functools.reduce(jnp.logical_and, checks, model.is_valid() & domains.vectors_are_valid(model))


def square_root_of(model: Model) -> SquareRoot | None:
    """The first period's variance, if the model's is a square-root process."""
    return getattr(model.dynamics(0), "variance", None)


def vol_of(model: Model) -> Numeric:
    """Today's vol of the diffusion, or 0 if the model does not say. It sets scales, not prices."""
    name = model._vol_name()
    return jnp.mean(getattr(model, name)) if name else safe_sqrt(jnp.asarray(sum(model.initial_state[:1]), float))


def batched_fields(model: Model) -> dict[str, Numeric]:
    """The fields that may hold a value for each option. A model that has `aged` has one more than its parameters."""
    names = [*domains.domains_of(type(model)), *["_elapsed"] * (getattr(model, "_elapsed", None) is not None)]
    return {name: getattr(model, name) for name in names}


def flat_parameters(record: Any) -> dict[str, Numeric]:
    """Every parameter that has a derivative. Those of a part are named as in "moves.sizes"."""
    found: dict[str, Any] = {}
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if not field.init or field.metadata.keys() & {"schedule", "static"}:
            continue
        if dataclasses.is_dataclass(value):
            found |= {f"{field.name}.{name}": inner for name, inner in flat_parameters(value).items()}
        elif not isinstance(value, str | None):
            found[field.name] = value
    return found


def declaration(record: Any, name: str) -> Mapping[str, Any]:
    """What `parameter` was told of one of the `flat_parameters`."""
    part, _, inner = name.partition(".")
    return declaration(getattr(record, part), inner) if inner else record.__dataclass_fields__[part].metadata


def named_models(root: type[Model] = Model) -> list[type[Model]]:
    """The package's own models that have `model_names`."""
    below = [kind for child in root.__subclasses__() for kind in named_models(child)]
    return [root] * bool(vars(root).get("model_names") and root.__module__.startswith("jaxopt_pricing.")) + below


def with_parameters(record: Any, values: dict[str, Any]) -> Any:
    """The record with some of its `flat_parameters` changed, unchecked."""
    for name, value in values.items():
        part, _, inner = name.partition(".")
        record = replace(record, **{part: with_parameters(getattr(record, part), {inner: value}) if inner else value})
    return record


_has_variance: dict[type, bool] = {}
_is_linear: dict[type, bool] = {}


def _is_linear_in_time(model: Model) -> bool:
    """A subclass inherits `independent_increments`, so where it changes the exponent, that is tried once."""
    kind = type(model)
    if kind.characteristic_exponent.__module__.startswith("jaxopt_pricing.") or "independent_increments" in vars(kind):
        return True
    if kind not in _is_linear:
        usual = jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else np.full(leaf.shape, 0.5), model)
        for name in domains.domains_of(kind):
            usual = replace(usual, **{name: np.mean(declaration(model, name).get("typical", 0.5))})
        with jax.ensure_compile_time_eval():
            times = 0.01, 0.7, 9.0
            yearly = [
                complex(promoting(usual.characteristic_exponent)(jnp.array(1 - 0.5j), jnp.array(t))) / t for t in times
            ]
        _is_linear[kind] = np.allclose(yearly, yearly[0], rtol=1e-5, atol=0)
    return _is_linear[kind]


def _steps_a_variance(model: Model) -> bool:
    """Whether `step` starts from a variance or changes it. Nothing else tells, so the step is traced once."""
    kind = type(model)
    if kind.initial_variance is not Model.initial_variance:
        return True
    if kind not in _has_variance and kind.step is not Model.step:

        def trace(model: Model, draw: Array) -> None:
            noise = Noise((draw,) * model.factors, (draw,) * model.factors)
            _has_variance[kind] = (
                model.step(draw, jnp.ones(()), noise, **named_by(model.step, spot=draw, log_return=draw)).variance
                is not draw
            )

        one = replace(model, **dict.fromkeys(domains.domains_of(kind), 0.5))
        jax.eval_shape(promoting(trace), one, jnp.zeros(2))
    return _has_variance.get(kind, False)
