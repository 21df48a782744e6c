"""The values that each numeric input may take: an error when concrete, a mask when traced."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_pricing.errors import InputError, warn_of_unit
from jaxopt_pricing.pytrees import Numeric, is_concrete

NEVER = 1e4  # years: a time that no option reaches
LIMITS = {"dates": 50_000, "steps": 1_000_000, "nodes": 1_000_000, "paths": 10**10}


@dataclasses.dataclass(frozen=True)
class Domain:
    """An interval of valid values."""

    lower: float = -math.inf
    upper: float = math.inf
    exclusive: bool = False  # whether `lower` itself is out
    usual: float = math.inf  # a larger size is taken as given, but was likelier typed in percent
    noun: str = ""  # what the warning calls such numbers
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
        if type(value) in (float, int) and self.contains(value) and abs(value) <= self.usual:
            return float(value)
        value = as_float(name, value)
        if is_concrete(value):
            numbers = np.asarray(value)
            if not (valid := self.contains(numbers)).all():
                raise InputError(self._complaint(*_first(name, numbers, ~valid)))
            if self.noun and (unusual := np.abs(numbers) > self.usual).any():
                warn_of_unit(self.unit_message(*_first(name, numbers, unusual)))
        return value

    def unit_message(self, label: str, value: float) -> str:
        return f"{label}={value} means {value:,.0%} a year. {self.noun} are decimals: did you mean {value / 100:g}?"

    def _complaint(self, label: str, value: float) -> str:
        if not math.isfinite(value):
            return f"{label}={value} is not a finite number."
        if self.lower == 0 and value <= 0:
            return f"{label}={value} must {'be positive' if self.exclusive else 'not be negative'}."
        return f"{label}={value} must lie in {'(' if self.exclusive else '['}{self.lower:g}, {self.upper:g}]."


REAL = Domain()
POSITIVE = Domain(0, exclusive=True)
NON_NEGATIVE = Domain(0)
CORRELATION = Domain(-1, 1)
VOL = Domain(0, usual=5.0, noun="Vols")
RATE = Domain(usual=1.0, noun="Rates")
VARIANCE = Domain(0, usual=VOL.usual**2, noun="Variances")


def _first(name: str, numbers: np.ndarray, flagged: np.ndarray) -> tuple[str, float]:
    index = np.unravel_index(np.argmax(flagged), numbers.shape)
    return f"{name}[{', '.join(map(str, index))}]" if index else name, float(numbers[index])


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
        raise InputError(f"{name}={value!r} is not a number or an array of numbers.") from None
    return numbers if numbers.ndim else float(numbers)


def within(domain: Domain, default: Any = dataclasses.MISSING, **metadata: Any) -> Any:
    """A field that holds one number for each option, and so broadcasts against the other such fields.

    With an `axis` in its metadata, it holds instead one number or one vector, which all the options share.
    """
    return dataclasses.field(default=default, metadata={"domain": domain, **metadata})


@functools.cache
def _domains_of(cls: type, own_axis: bool = False) -> dict[str, Domain]:
    """The domains of the fields that broadcast with the options, or of those that have their `own_axis`."""
    declared = [field for field in dataclasses.fields(cls) if "domain" in field.metadata]
    return {field.name: field.metadata["domain"] for field in declared if bool(field.metadata.get("axis")) == own_axis}


domains_of: Callable[..., dict[str, Domain]] = _domains_of  # mypy doubts that classes are hashable


def vector_domains(record: Any) -> dict[str, Domain]:
    """Of the fields with an axis of their own, less any optional one that is left out."""
    fields = record.__dataclass_fields__
    return {
        name: domain
        for name, domain in domains_of(type(record), True).items()
        if getattr(record, name) is not None or fields[name].default is not None
    }


def check_fields(record: Any, skip: type | tuple[type, ...] = ()) -> None:
    """Convert and check a record's `within` fields in place, other than those that hold a `skip`."""
    shapes = {}
    for name, domain in domains_of(type(record)).items():
        if not isinstance(value := getattr(record, name), skip):
            record.__dict__[name] = value = domain.check(name, value)
            shapes[name] = getattr(value, "shape", ())
    broadcast_shape(shapes)
    for name, domain in vector_domains(record).items():
        record.__dict__[name] = value = domain.check(name, getattr(record, name))
        axis = record.__dataclass_fields__[name].metadata["axis"]
        length = np.size(getattr(record, axis) if axis in record.__dataclass_fields__ else value)
        if np.shape(value) not in [(), (length,)]:
            raise InputError(
                f"{name} must be a number, or one value for each of the {length} {axis}, "
                f"but has shape {np.shape(value)}."
            )


def vectors_are_valid(record: Any) -> Numeric:
    """The traced counterpart of `check_fields`, for the fields with an axis of their own."""
    vectors = vector_domains(record).items()
    return functools.reduce(operator.and_, (jnp.all(d.contains(getattr(record, name))) for name, d in vectors), True)


def broadcast_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    if len(distinct := {shape for shape in shapes.values() if shape}) < 2:
        return distinct.pop() if distinct else ()
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise InputError(
            f"These shapes do not broadcast: {listing}. For a grid, give one of them its own axis, as in x[:, None]."
        ) from None


def check_times(name: str, times: Any, domain: Domain = NON_NEGATIVE, repeats: bool = False) -> Numeric:
    """`times` as a vector. Raises unless it increases, strictly unless `repeats` are allowed."""
    times = as_vector(name, domain.check(name, times))
    if len(times) > LIMITS["dates"]:
        raise InputError(f"{name} has {len(times):,} entries, which is past the limit of {LIMITS['dates']:,}.")
    if is_concrete(times) and (backward := ~_rises(np.diff(np.asarray(times)), repeats)).any():
        at = int(np.argmax(backward))
        before, after = np.asarray(times)[at : at + 2]
        raise InputError(f"{name} must be sorted in increasing order, but {after:g} follows {before:g}.")
    return times


def are_times(times: Numeric, domain: Domain = NON_NEGATIVE, repeats: bool = False) -> Numeric:
    """The traced counterpart of `check_times`."""
    return jnp.all(domain.contains(times)) & jnp.all(_rises(jnp.diff(times), repeats))


def _rises(gaps: Numeric, repeats: bool) -> Numeric:
    return gaps >= 0 if repeats else gaps > 0


def as_vector(name: str, value: Numeric) -> Numeric:
    if np.ndim(value) > 1:
        raise InputError(f"{name} must be a flat list, but has shape {np.shape(value)}.")
    return np.atleast_1d(value) if is_concrete(value) else jnp.atleast_1d(value)


def check_choice(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str | int) or value not in choices:
        raise InputError(f"{name}={value!r} is not one of {', '.join(map(repr, choices))}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name}={value!r} must be a whole number, at least {least}.")
    if value > (most := LIMITS.get(name, math.inf)):
        raise InputError(f"{name}={value:,} is past the limit of {most:,}.")
