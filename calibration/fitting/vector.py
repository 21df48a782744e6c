"""A model's parameters as one flat vector. A parameter with an axis of its own takes several places in it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxopt_pricing as jp
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import (
    Numeric,
    declaration,
    domains,
    flat_parameters,
    numbers_of,
    parameter_shifts,
    replace,
    with_parameters,
)


class Slot(NamedTuple):
    """One place in the vector, with what `jp.parameter` declared."""

    name: str
    label: str  # as in "xi[2]"
    domain: domains.Domain
    typical: tuple[float, float]
    search: tuple[float, float]
    power: int | None


def template_of(model: Any) -> jp.Model:
    """A model with the shape of the one to fit: `model` itself, or if it is a class, one with typical parameters."""
    kind = model if isinstance(model, type) else type(model)
    fields: tuple[Any, ...] = (
        dataclasses.fields(kind) if issubclass(kind, jp.Model) and dataclasses.is_dataclass(kind) else ()
    )
    if not any("typical" in field.metadata for field in fields):
        raise InputError(
            f"{kind.__name__} cannot be calibrated: it declares no parameter with jp.parameter. "
            "Pass a model of one asset, such as jp.Bates."
        )
    if isinstance(model, type):
        values = {
            field.name: np.mean(field.metadata["typical"]) if field.default is dataclasses.MISSING else field.default
            for field in fields
            if field.default is not dataclasses.MISSING or "typical" in field.metadata
        }
        if missing := [field.name for field in fields if field.init and field.name not in values]:
            raise InputError(
                f"{kind.__name__} cannot choose its own {' or '.join(missing)}. Pass an instance to start from."
            )
        model = replace(object.__new__(kind), **values)
    if batched := [name for name in domains.domains_of(kind) if np.ndim(getattr(model, name))]:
        raise InputError(f"Calibration fits one model, but {batched[0]} holds an array.")
    return jax.tree.map(lambda leaf: numbers_of(leaf).asarray(leaf, float), model)


def slots_of(model: jp.Model) -> list[Slot]:
    slots = []
    for shift, (name, _) in parameter_shifts(model).items():
        if "typical" in (told := declaration(model, name)):
            slots.append(Slot(name, shift.removeprefix("model."), *(told[key] for key in Slot._fields[2:])))
    return slots


def fitted_parameters(model: jp.Model) -> dict[str, Any]:
    return {name: value for name, value in flat_parameters(model).items() if "typical" in declaration(model, name)}


def vector_of(model: jp.Model) -> Numeric:
    return numbers_of(model).hstack(list(fitted_parameters(model).values())).astype(float)


def by_name(template: jp.Model, vector: Any) -> dict[str, Any]:
    """The vector cut into the template's parameters."""
    parts, start = {}, 0
    for name, value in fitted_parameters(template).items():
        parts[name] = vector[start : start + np.size(value)] if np.ndim(value) else vector[start]
        start += np.size(value)
    return parts


def model_at(template: jp.Model, vector: Any) -> jp.Model:
    """The template with these parameters, unchecked."""
    return with_parameters(template, by_name(template, vector))


def is_like(model: Any, parent: type) -> bool:
    """Whether a class or an instance is the `parent`, or a subclass with the same parameters and the same law."""
    kind = model if isinstance(model, type) else type(model)
    names = "characteristic_exponent", "__match_args__"
    return issubclass(kind, parent) and all(getattr(kind, name) == getattr(parent, name) for name in names)


def typical_widths(model: jp.Model) -> np.ndarray:
    return np.ptp([slot.typical for slot in slots_of(model)], axis=1)
