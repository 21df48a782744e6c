"""Prices and Greeks for a table of options that may differ in style and in market."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import jax
import pandas as pd

import jaxopt_pricing as jp
from calibration.marking.listed import GREEKS
from calibration.marking.surface import Marks
from calibration.marking.valuing import market_columns, model_columns
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import known_units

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
    key, parts = jax.random.key(seed), []
    for _, rows in options.groupby("exercise"):
        option, own_market, own_model = inputs_of(rows, market, model)
        if marks:
            own = dataclasses.replace(marks, market=own_market, model=own_model)
            columns = market_columns(own, option, stickiness if only else None, of_model, method, key)
        else:
            columns = model_columns(option, own_market, own_model, only, method, key)
        parts.append(pd.DataFrame(columns, rows.index))
    return options.drop(columns="line", errors="ignore").join(pd.concat(parts))
