"""Prices and Greeks for a table of options that may differ in style and in market."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import jax
import pandas as pd

import jaxopt_pricing as jp
from calibration.marking.listed import GREEKS, Listed
from calibration.marking.surface import Marks
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import flat_parameters, known_units, parameter_shifts, prepare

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
) -> pd.DataFrame:
    """The table with each option's price, and the model's Greeks that `only` names, as for `jp.greeks`.

    With any of those and the `marks` of a fit, it has market Greeks too.
    """
    batches = [(rows.index, inputs_of(rows, market, model)) for _, rows in options.groupby("exercise")]
    key, parts = jax.random.key(seed), []
    for index, inputs in batches:
        if only:
            of_market = {}
            if marks is not None:
                if method is None:
                    prepare(*inputs, only)
                listed = Listed(dataclasses.replace(marks, market=inputs[1], model=inputs[2]), inputs[0])
                found = listed.greeks(stickiness)
                of_market = {f"market_{name}": getattr(found, name) for name in GREEKS}
            columns = _columns(jp.greeks(*inputs, method, key=key, only=only), inputs[2]) | of_market
        elif getattr(method, "needs_key", False):
            estimate = jp.estimate(*inputs, method, key=key)
            columns = {"price": estimate.price, "stderr": estimate.stderr}
        else:
            columns = {"price": jp.price(*inputs, method, key=key)}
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
