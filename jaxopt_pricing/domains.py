"""The values that each numeric input may take: an error when concrete, a mask when traced."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_pricing.pytrees import Numeric, is_concrete

# Past these, a number was surely typed in percent.
MAX_VOL = 5.0
MAX_RATE = 1.0


@dataclasses.dataclass(frozen=True)
class Domain:
    """An interval of valid values."""

    lower: float = -math.inf
    upper: float = math.inf
    exclusive: bool = False  # whether `lower` itself is out
    percent_noun: str = ""  # what to call such numbers when one seems to be in percent
    allows_minus_infinity: bool = False

    def contains(self, value: Numeric) -> Numeric:
        is_open = self.exclusive or (self.lower == -math.inf and not self.allows_minus_infinity)
        above = value > self.lower if is_open else value >= self.lower
        return above & (value < self.upper if self.upper == math.inf else value <= self.upper)

    @property
    def stand_in(self) -> float:
        """A harmless value to compute with in place of a bad one."""
        return 0.5 if self.contains(0.5) else float(np.clip(0.5, self.lower + 1e-3, self.upper)) + (self.lower >= 0.5)

    def check(self, name: str, value: Any) -> Numeric:
        """`value` as a float or a float array. Raises if it is concrete and outside the domain."""
        value = as_float(name, value)
        if is_concrete(value):
            numbers = np.asarray(value)
            valid = self.contains(numbers)
            if not valid.all():
                index = np.unravel_index(np.argmin(valid), numbers.shape)
                label = f"{name}[{', '.join(map(str, index))}]" if index else name
                raise ValueError(self._complaint(label, float(numbers[index])))
        return value

    def _complaint(self, label: str, value: float) -> str:
        if not math.isfinite(value):
            return f"{label}={value} is not a finite number."
        if self.percent_noun and self.contains(value / 100):
            return (
                f"{label}={value} means {value:,.0%} a year. "
                f"{self.percent_noun} are decimals: did you mean {value / 100:g}?"
            )
        if self.lower == 0 and value <= 0:
            return f"{label}={value} must {'be positive' if self.exclusive else 'not be negative'}."
        return f"{label}={value} must lie in {'(' if self.exclusive else '['}{self.lower:g}, {self.upper:g}]."


REAL = Domain()
POSITIVE = Domain(0, exclusive=True)
NON_NEGATIVE = Domain(0)
CORRELATION = Domain(-1, 1)
VOL = Domain(0, MAX_VOL, percent_noun="Vols")
VARIANCE = Domain(0, MAX_VOL**2)
RATE = Domain(-MAX_RATE, MAX_RATE, percent_noun="Rates")


def as_float(name: str, value: Any) -> Numeric:
    """Numbers become floats and sequences become arrays. What is concrete stays so, even inside `jit`."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    if not is_concrete(value):
        return jnp.asarray(value, dtype=float)
    try:
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "iufO" or value is None:
            raise TypeError
        numbers = numbers.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"{name}={value!r} is not a number or an array of numbers.") from None
    return numbers if numbers.ndim else float(numbers)


def within(domain: Domain, default: Any = dataclasses.MISSING, **metadata: Any) -> Any:
    """A field that holds one number for each option, and so broadcasts against the other such fields."""
    return dataclasses.field(default=default, metadata={"domain": domain, **metadata})


@functools.cache
def _domains_of(cls: type) -> dict[str, Domain]:
    return {field.name: field.metadata["domain"] for field in dataclasses.fields(cls) if "domain" in field.metadata}


domains_of: Callable[[type], dict[str, Domain]] = _domains_of  # mypy doubts that classes are hashable


def check_fields(record: Any, skip: type | tuple[type, ...] = ()) -> None:
    """Convert and check a record's `within` fields in place, other than those that hold a `skip`."""
    shapes = {}
    for name, domain in domains_of(type(record)).items():
        if not isinstance(getattr(record, name), skip):
            record.__dict__[name] = domain.check(name, getattr(record, name))
            shapes[name] = np.shape(getattr(record, name))
    broadcast_shape(shapes)


def broadcast_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*{shape for shape in shapes.values() if shape})
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"These shapes do not broadcast: {listing}. For a grid, give one of them its own axis, as in x[:, None]."
        ) from None


def check_times(name: str, times: Any, domain: Domain = NON_NEGATIVE) -> Numeric:
    """`times` as a vector. Raises unless it is strictly increasing."""
    times = as_vector(name, domain.check(name, times))
    if is_concrete(times) and (backward := np.diff(np.asarray(times)) <= 0).any():
        at = int(np.argmax(backward))
        before, after = np.asarray(times)[at : at + 2]
        raise ValueError(f"{name} must be sorted in increasing order, but {after:g} follows {before:g}.")
    return times


def are_times(times: Numeric, domain: Domain = NON_NEGATIVE) -> Numeric:
    """The traced counterpart of `check_times`."""
    return jnp.all(domain.contains(times)) & jnp.all(jnp.diff(times) > 0)


def as_vector(name: str, value: Numeric) -> Numeric:
    if np.ndim(value) > 1:
        raise ValueError(f"{name} must be a flat list, but has shape {np.shape(value)}.")
    return np.atleast_1d(value) if is_concrete(value) else jnp.atleast_1d(value)


def check_choice(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str | int) or value not in choices:
        raise ValueError(f"{name}={value!r} is not one of {', '.join(map(repr, choices))}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name}={value!r} must be a whole number, at least {least}.")
