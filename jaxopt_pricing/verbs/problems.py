"""Checks on the inputs of a verb, as a whole."""

import functools

import numpy as np

from jaxopt_pricing import domains
from jaxopt_pricing.contracts.options import BasketOption, Contract
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.market import Curve, JointMarket, Market
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.pytrees import Numeric, replace


def checked_problem(option: Contract, market: Market, model: Model, exotics: bool = False) -> Problem:
    for name, value, kind, example in [
        ("option", option, Contract, "an Option(...)"),
        ("market", market, Market, "a Market(...)"),
        ("model", model, Model, "a model with its parameters, such as BlackScholes(0.2)"),
    ]:
        if not isinstance(value, kind):
            raise InputError(f"{name}={value!r} must be {example}.")
    if not (exotics or option.is_vanilla):
        raise InputError(f"A {type(option).__name__} works only with price, greeks and estimate.")
    if overridden := _overridden(option.__class__):  # type: ignore[arg-type]
        raise InputError(
            f"{type(option).__name__} overrides {overridden}, which the methods would not honour. "
            "For a payoff of your own, use PathOption, or least_squares_monte_carlo on paths from simulate."
        )
    market = market.checked().underlying(option.expiry)
    if option.style != "path" and isinstance(option, BasketOption) != model.is_multi_asset:
        raise InputError(
            f"{type(option).__name__} cannot be priced under {type(model).__name__}: "
            "a BasketOption needs MultiBlackScholes or Joint, and an Option needs a model of one asset."
        )
    if isinstance(market, JointMarket) and not (model.is_multi_asset and model.parts):
        raise InputError(f"Market.joint needs a Joint model, and not {type(model).__name__}.")
    assets = getattr(model, "assets", 0) * model.is_multi_asset
    market = _per_asset(market, assets) if assets else market
    return Problem(option.traced(market, assets), market, model)


@functools.cache
def _overridden(kind: type) -> str:
    """The parts of the payoff that a user's subclass of a contract has changed."""
    ours = next(base for base in kind.__mro__ if base.__module__.startswith("jaxopt_pricing."))
    return " and ".join(
        name
        for name in ("payoff", "exercise_value", "level")
        if getattr(kind, name, None) is not getattr(ours, name, None)
    )


def _per_asset(market: Market, assets: int) -> Market:
    if np.shape(market.spot)[-1:] != (assets,):
        raise InputError(
            f"The model has {assets} assets, so the last axis of spot must too, "
            f"but its shape is {np.shape(market.spot)}."
        )
    if market.dividends is not None:
        raise InputError("Cash dividends do not say which asset pays them. Use Market.joint, or yields.")
    if isinstance(market.dividend_yield, Curve):
        return market
    return replace(market, dividend_yield=market.dividend_yield + np.zeros(assets))


def checked_variances(model: Model, variances: Numeric) -> Numeric:
    if len(model.initial_state) != 1:
        raise InputError(f"variances has no meaning under {type(model).__name__}, whose state is not one variance.")
    return domains.VARIANCE.check("variances", variances)
