"""What keeps a user's model right, whatever it inherits and however it treats its own arrays."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxopt_pricing import domains
from jaxopt_pricing.pytrees import is_concrete, replace

_ELEMENTWISE = "characteristic_exponent", "has_moment", "exponent_swing", "is_valid"
_OF_THE_LAW = "step", "advance", "cumulants", "has_moment", "is_lognormal"


def adapt(kind: type, root: type) -> None:
    """Mend a new subclass of the `root` of all models, in place."""
    own = vars(kind)
    if getattr(super(kind, kind), "characteristic_exponent") is not vars(root)["characteristic_exponent"]:  # noqa: B009
        # What its parent says of the parent's law does not hold for another.
        outdated = _OF_THE_LAW * bool(own.keys() & {"characteristic_exponent", "jump_exponent"})
        for name in outdated + ("dynamics",) * ("characteristic_exponent" in own):
            if name not in own:
                setattr(kind, name, vars(root)[name])
    if own.keys() & {"step", "advance"} and "jump_families" not in own:
        kind.jump_families = vars(root)["jump_families"]  # type: ignore[attr-defined]
    for name in own.keys() & _ELEMENTWISE:
        if own[name] is not vars(root)[name]:
            setattr(kind, name, _one_model_at_a_time(own[name]))


def _one_model_at_a_time(method: Callable[..., Any]) -> Callable[..., Any]:
    """The methods price many models at once. This one sees one number for each parameter, and for each argument."""

    @functools.wraps(method)
    def mapped(model: Any, *arguments: Any, **keywords: Any) -> Any:
        fields = {name: getattr(model, name) for name in domains.domains_of(type(model))}
        shape = jnp.broadcast_shapes(*map(jnp.shape, [*fields.values(), *arguments]))
        if not shape or keywords or is_concrete(fields, arguments):
            return method(model, *arguments, **keywords)
        flat = jax.tree.map(lambda each: jnp.broadcast_to(each, shape).ravel(), (fields, arguments))
        return jax.vmap(lambda fields, arguments: method(replace(model, **fields), *arguments))(*flat).reshape(shape)

    return mapped


def named_by(method: Callable[..., Any], **offered: Any) -> dict[str, Any]:
    """Those of the `offered` keywords that the method takes."""
    taken = inspect.signature(method).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in taken.values())
    return {name: value for name, value in offered.items() if takes_any or name in taken}
