"""Users' functions as data. One may read a global or close over a tracer, so it is known only by what it does now."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.pytrees import Numeric, is_concrete, pytree, static


@dataclasses.dataclass(frozen=True)
class Fingerprinted:
    """A function that equals any other with the same trace, constants included."""

    function: Callable[..., Any] = dataclasses.field(compare=False)
    fingerprint: tuple[Any, ...]

    @staticmethod
    @promoting
    def of(function: Callable[[Array], Any], shape: tuple[int, ...]) -> "Fingerprinted":
        trace = _trace(function, jnp.zeros(shape))
        return Fingerprinted(function, (str(trace), *_constants(trace)))

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


@pytree
class Traced:
    """A function of arrays of fixed shapes. The numbers that it `captured` are leaves, so new ones compile nothing."""

    holds_arrays = True

    evaluate: Fingerprinted = static()
    captured: list[Numeric] = dataclasses.field()

    @staticmethod
    @promoting
    def of(function: Callable[..., Any], *like: Any) -> "Traced":
        """`like` are examples of its arguments. It returns one array."""
        trace = _trace(function, *like)
        inputs = dict(zip(trace.constvars, trace.consts, strict=True))

        def lifted(atom: Any) -> Any:
            if not (isinstance(atom, core.Literal) and _is_input(atom.val)):
                return atom
            inputs[variable := core.Var(atom.aval)] = atom.val
            return variable

        equations = [each.replace(invars=list(map(lifted, each.invars))) for each in trace.eqns]
        jaxpr = _opened(trace, list(inputs), equations)
        fixed = [None if _is_input(value) else value for value in inputs.values()]
        kinds = [variable.aval.dtype for variable in inputs]  # type: ignore[attr-defined]

        def evaluate(captured: list[Numeric], *arguments: Any) -> Array:
            given = iter(captured)
            constants = [
                jnp.asarray(next(given), kind) if value is None else value
                for value, kind in zip(fixed, kinds, strict=True)
            ]
            return jax.core.eval_jaxpr(jaxpr, [], *constants, *jax.tree.leaves(arguments))[0]

        captured = [
            np.asarray(value, float) if is_concrete(value) else value for value in inputs.values() if _is_input(value)
        ]
        return Traced(Fingerprinted(evaluate, (str(jaxpr), *_constants([jaxpr, fixed]))), captured)

    def __call__(self, *arguments: Any) -> Array:
        return self.evaluate(self.captured, *arguments)


def inputs_used(function: Callable[..., Any], *like: Any) -> list[bool]:
    """Whether the result depends on each leaf of the arguments."""
    trace = _trace(function, *like)
    return dce_jaxpr(_opened(trace, trace.constvars, trace.eqns), True, instantiate=False)[1][len(trace.constvars) :]


def _opened(trace: Any, constants: list[Any], equations: list[Any]) -> core.Jaxpr:
    """With these `constants` as its first arguments."""
    names = trace.debug_info._replace(arg_names=None)
    return core.Jaxpr([], [*constants, *trace.invars], trace.outvars, equations, trace.effects, names)


def _trace(function: Callable[..., Any], *like: Any) -> Any:
    # A new function, since JAX would remember its trace of an old one.
    return jax.make_jaxpr(lambda *arguments: jnp.asarray(function(*arguments), float))(*like)


def _is_input(value: Any) -> bool:
    return not is_concrete(value) or jnp.issubdtype(jax.typeof(value).dtype, jnp.floating)


def _constants(value: Any) -> Iterator[Any]:
    """Whatever arrays the text of a trace leaves out, in it and in the functions that it calls."""
    if isinstance(value, list | tuple):
        for each in value:
            yield from _constants(each)
    elif hasattr(value, "eqns"):
        literals = [atom.val for each in value.eqns for atom in each.invars if isinstance(atom, core.Literal)]
        yield from _constants(
            [getattr(value, "consts", ()), literals, [list(each.params.values()) for each in value.eqns]]
        )
    elif isinstance(value, jax.core.Tracer):
        yield object()  # which equals nothing else
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield np.asarray(
            jax.random.key_data(value) if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key) else value
        ).tobytes()
