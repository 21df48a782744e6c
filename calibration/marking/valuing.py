"""The price and Greeks of a batch of contracts, as the columns of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import jaxopt_pricing as jp
from calibration.marking.greeks import key_or_first, market_greeks, model_for, prices
from calibration.marking.listed import GREEKS
from calibration.marking.surface import Marks

Columns = dict[str, np.ndarray]


def market_columns(
    marks: Marks,
    contract: Any,
    stickiness: float | None,
    of_model: Sequence[str] = (),
    method: Any = None,
    key: Any = None,
) -> Columns:
    """Market Greeks, unless there is no `stickiness`. Any of the model's that are named follow, as in `model_delta`."""
    if stickiness is None and marks.earlier:
        return {"price": prices(marks, contract, method, key)}
    if stickiness is None:
        return model_columns(contract, marks.market, marks.model, (), method, key)
    found = _columns(market_greeks(marks, contract, stickiness, None, method, key))
    if not of_model:
        return found
    others = model_columns(contract, marks.market, model_for(marks, contract, method), of_model, method, key).items()
    renamed = {f"model_{name}" if name in GREEKS else name: each for name, each in others}
    return found | {name: each for name, each in renamed.items() if name not in found}


def model_columns(
    contract: Any, market: jp.Market, model: Any, only: Sequence[str], method: Any = None, key: Any = None
) -> Columns:
    """`only` is as for `jp.greeks`."""
    inputs, key = (contract, market, model, method), key_or_first(key)
    if only:
        return _columns(jp.greeks(*inputs, key=key, only=only))
    if getattr(method, "needs_key", False):
        return dict(zip(("price", "stderr"), map(np.asarray, jp.estimate(*inputs, key=key)[:2]), strict=True))
    return {"price": np.asarray(jp.price(*inputs, key=key))}


def _columns(found: jp.Greeks) -> Columns:
    return found._replace(stderr=None).to_dict() | ({"stderr": np.ravel(found.stderr.price)} if found.stderr else {})
