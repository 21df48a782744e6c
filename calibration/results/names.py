"""Models by the names that they declare."""

import jaxopt_pricing as jp
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import named_models


def name_key(name: str) -> str:
    """A model's or a method's name without its case, spaces and punctuation."""
    return "".join(filter(str.isalnum, name.lower()))


def names_of(kind: type[jp.Model]) -> tuple[str, ...]:
    """The first is the one to write. A subclass does not inherit its parent's."""
    return *vars(kind).get("model_names", ()), kind.__name__


def model_named(name: str, others: tuple[type[jp.Model], ...] = ()) -> type[jp.Model]:
    known = {name_key(each): kind for kind in (*named_models(), *others) for each in names_of(kind)}
    if (kind := known.get(name_key(name))) is None:
        raise InputError(f"There is no model called {name!r}. Choose from {model_choices()}.")
    return kind


def model_choices() -> str:
    return ", ".join(names_of(kind)[0] for kind in named_models())
