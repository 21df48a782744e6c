"""An option, a market and a model taken together as one batch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import DATE_SLACK, Bermudan
from jaxopt_pricing.market import Curve, Market
from jaxopt_pricing.pytrees import Numeric, numbers_of, replace

_PER_ASSET = ("spot", "dividend_yield", "model.vols")
_NO_COLUMNS = Curve, type(None)
_CODED = ("kind", "knock")  # words, which are columns once they are held as numbers
_ELAPSED = ("elapsed", "model.elapsed")  # since the dates were set: columns where they differ between options


class Problem(NamedTuple):
    """The inputs of a price. Its columns are the numeric fields that hold one value for each option."""

    option: Any
    market: Market
    model: Any

    @property
    def assets(self) -> int:
        """How many assets a basket has, or 0 for an option on one."""
        return np.shape(self.market.spot)[-1] if self.model.is_multi_asset else 0

    def columns(self) -> dict[str, Numeric]:
        """The columns by name. A model's are prefixed with "model.", and a basket has "spot:0", "spot:1" and so on."""
        found = {
            name: value
            for name, place, field, _ in _fields(*map(type, self))
            if not isinstance(value := getattr(self[place], field), _NO_COLUMNS)
        }
        if assets := self.assets:
            for name in filter(found.__contains__, _PER_ASSET):
                whole = found.pop(name)
                found |= {f"{name}:{asset}": whole[..., asset] for asset in range(assets)}
        for name in _CODED:
            if (signs := getattr(getattr(self.option, name, None), "signs", None)) is not None:
                found[name] = signs
        for name, elapsed in zip(_ELAPSED, (self.option.elapsed, getattr(self.model, "_elapsed", None)), strict=True):
            if getattr(elapsed, "ndim", 0):
                found[name] = elapsed
        return found

    def aged(self, elapsed: Numeric) -> "Problem":
        """The same calendar dates, seen `elapsed` years later, with the spot, the curves and the state unchanged."""
        return Problem(*(part.aged(elapsed) for part in self))

    def with_columns(self, columns: dict[str, Numeric]) -> "Problem":
        changes: dict[int, dict[str, Any]] = {id(record): {} for record in self}
        for name, record, field, _ in self._declared():
            if name in columns:
                changes[id(record)][field] = columns[name]
            elif f"{name}:0" in columns:
                parts = [columns[f"{name}:{asset}"] for asset in range(self.assets)]
                numbers = numbers_of(parts)
                changes[id(record)][field] = numbers.stack(numbers.broadcast_arrays(*parts), axis=-1)
        for name in columns.keys() & _CODED:
            changes[id(self.option)][name] = replace(getattr(self.option, name), signs=columns[name])
        if "model.elapsed" in columns:
            changes[id(self.model)]["_elapsed"] = columns["model.elapsed"]
        option, market, model = Problem(*(replace(record, **changes[id(record)]) for record in self))
        return Problem(option.with_elapsed(columns["elapsed"]) if "elapsed" in columns else option, market, model)

    def map(self, function: Callable[[Numeric], Numeric]) -> "Problem":
        return self.with_columns({name: function(column) for name, column in self.columns().items()})

    @property
    def shape(self) -> tuple[int, ...]:
        return domains.broadcast_shape({name: getattr(column, "shape", ()) for name, column in self.columns().items()})

    def sanitized(self) -> tuple["Problem", Array, Array]:
        """The problem with harmless stand-ins for bad values, which options are valid, and a term to add to prices.

        The term is NaN for an invalid option, and gives the bad input a NaN gradient while sparing the others.
        """
        columns, valid, poison = {}, jnp.array(True), jnp.zeros(())
        declared = {name: domain for name, _, _, domain in self._declared()}
        for name, column in self.columns().items():
            if name in _CODED + _ELAPSED:
                continue
            value, domain = jnp.asarray(column, dtype=float), declared[name.partition(":")[0]]
            inside = domain.contains(value)
            columns[name] = jnp.where(inside, value, domain.stand_in)
            valid &= inside
            poison += jnp.where(inside, 0.0, value) * jnp.where(inside, 0.0, jnp.nan)
        option, market = self.option, self.market
        for part in (option.exercise, market.rate, market.dividend_yield, market.dividends, self.model):
            if is_valid := getattr(part, "is_valid", None):
                valid &= is_valid()
        valid &= domains.vectors_are_valid(self.model)
        if isinstance(option.exercise, Bermudan) and option.exercise.dates is None:
            last = (option.expiry + option.elapsed) * (1 + 4 * jnp.finfo(poison.dtype).eps) + DATE_SLACK
            valid &= option.exercise.times[-1] <= last
        return self.with_columns(columns), valid, poison + jnp.where(valid, 0.0, jnp.nan)

    def _declared(self) -> list[tuple[str, Any, str, domains.Domain]]:
        return [
            (name, self[place], field, domain)
            for name, place, field, domain in _fields(*map(type, self))
            if not isinstance(getattr(self[place], field), _NO_COLUMNS)
        ]


@functools.cache
def _fields(*kinds: type) -> list[tuple[str, int, str, domains.Domain]]:
    return [
        (prefix + field, place, field, domain)
        for place, prefix in enumerate(("", "", "model."))
        for field, domain in domains.domains_of(kinds[place]).items()
    ]
