"""Prices and Greeks for a table of options that may differ in style and in market."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import jax
import pandas as pd

import jaxopt_pricing as jp
from calibration.marking.greeks import prices
from calibration.marking.listed import GREEKS, Listed
from calibration.marking.surface import Marks
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import flat_parameters, known_units, parameter_shifts

EVERYTHING = (*GREEKS, "model")


def exercise_named(text: str) -> Any:
    if match := re.fullmatch(r"bermudan\W*(\d+)\W*", text):
        return jp.Bermudan(dates=int(match[1]))
    if text not in ("european", "american"):
        raise InputError(f"The exercise {text!r} is not european, american, or bermudan:N for N evenly spaced dates.")
    return text


def inputs_of(rows: pd.DataFrame, market: jp.Market, model: Any) -> tuple[jp.Option, jp.Market, Any]:
    """Rows of one style as a batch. Their own spot, rate, yield or vol replaces the market's or the model's."""

    def own(*names: str) -> dict[str, Any]:
        return {name: rows[name].to_numpy() for name in names if name in rows}

    try:
        with known_units():  # the reader has settled them
            return (
                jp.Option(**own("strike", "expiry", "kind"), exercise=exercise_named(rows["exercise"].iloc[0])),
                dataclasses.replace(market, **own("spot", "rate", "dividend_yield")),
                dataclasses.replace(model, **own(*model.parameters)),
            )
    except InputError as error:
        if not (match := re.match(r"(\w+)\[(\d+)\](.*)", str(error))):
            raise
        place = f"Line {rows['line'].iloc[int(match[2])]}: " if "line" in rows else ""
        raise InputError(place + match[1] + match[3]) from None


def valued(
    options: pd.DataFrame,
    market: jp.Market,
    model: Any,
    method: Any = None,
    only: Sequence[str] = EVERYTHING,
    seed: int = 0,
    marks: Marks | None = None,
    stickiness: float = 1.0,
    of_model: Sequence[str] = (),
) -> pd.DataFrame:
    """The table with each option's price, and the Greeks that `only` names, as for `jp.greeks`.

    With the `marks` of a fit those are market Greeks, and `of_model` names any of the model's to give beside them.
    """
    batches = [(rows.index, inputs_of(rows, market, model)) for _, rows in options.groupby("exercise")]
    key, parts, wanted = jax.random.key(seed), [], of_model if marks else only
    for index, inputs in batches:
        columns = _columns(jp.greeks(*inputs, method, key=key, only=wanted), inputs[2]) if wanted else {}
        own = marks and dataclasses.replace(marks, market=inputs[1], model=inputs[2])
        if own and own.earlier:
            columns["price"] = prices(own, inputs[0], method, key)
        elif not columns and getattr(method, "needs_key", False):
            columns = dict(zip(("price", "stderr"), jp.estimate(*inputs, method, key=key), strict=False))
        elif not columns:
            columns = {"price": jp.price(*inputs, method, key=key)}
        if own and only:
            found = Listed(own, inputs[0]).greeks(stickiness)
            others = {f"model_{name}" if name in GREEKS else name: each for name, each in columns.items()}
            columns = {"price": columns["price"]} | {name: getattr(found, name) for name in GREEKS} | others
        parts.append(pd.DataFrame(jax.device_get(columns), index)[list(columns)])
    return options.drop(columns="line", errors="ignore").join(pd.concat(parts))


def _columns(found: jp.Greeks, model: Any) -> dict[str, Any]:
    found = jax.device_get(found)  # or taking each period's sensitivity would compile
    columns = {name: each for name in ("price", *GREEKS) if (each := getattr(found, name)) is not None}
    if found.model is not None:
        sensitivities = flat_parameters(found.model)
        for shift, (name, place) in parameter_shifts(model).items():
            each = sensitivities[name]
            columns[shift.replace("model.", "d_")] = each if place is None else each[:, place]
    return columns | ({} if found.stderr is None else {"stderr": found.stderr.price})
