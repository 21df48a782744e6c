"""Market Greeks of a contract on several fitted underlyings."""

import functools
from collections.abc import Sequence
from typing import Any

import jaxopt_pricing as jp
from calibration.marking.greeks import key_or_first, of_replicates
from calibration.marking.listed import GREEKS
from calibration.marking.response import Response
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import Nearby, checked_fields, checked_problem, domains, replace, with_models


def joint_greeks(
    option: Any,
    fits: Sequence[Any],
    correlation: Any,
    *,
    stickiness: float = 1,
    only: Sequence[str] = (*GREEKS, "model"),
    method: Any = None,
    key: Any = None,
) -> jp.Greeks:
    """Market Greeks under `jp.Joint`: each asset's implied vols are held, as in a fit's own `greeks`.

    Args:
        option: a `BasketOption`, a `PathOption` or a `CallableNote`.
        fits: one for each asset, in the order of the spots' last axis.
        correlation: as for `jp.Joint`.
        only, method, key: as for `jp.greeks`. With no key it uses key 0.

    >>> import jaxopt_pricing as jp
    >>> from calibration import calibrate, read_chain, synthetic
    >>> fit = calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes)
    >>> worst = jp.PathOption(lambda spots: spots[-1].min(), [1.0])
    >>> joint_greeks(worst, [fit, fit], 0.5, only=["delta"]).delta.shape
    (2,)
    """
    if not isinstance(fits, list | tuple) or not all(hasattr(fit, "_marks") for fit in fits):
        raise InputError("fits must be a list of fits, from calibrate or load_fit.")
    model, market = jp.Joint([fit.model for fit in fits], correlation), jp.Market.joint([fit.market for fit in fits])
    stickiness = float(domains.REAL.check("stickiness", stickiness))
    problem, found = checked_problem(option, market, model, True), []
    for near in Nearby.each_of(problem, method, key_or_first(key)):
        responses = [Response(fit._marks, near.problem.option.expiry, None, stickiness, True) for fit in fits]
        model_after = functools.partial(_joint_after, near.problem, responses)
        found.append(near.greeks(checked_fields(only), model_after, min(each.longest for each in responses)))
    return with_models(of_replicates(found, problem.shape), model)


def _joint_after(problem: Any, responses: list[Response], shifts: dict[str, float]) -> jp.Joint:
    """Each asset's parameters respond to its own spot and vol."""
    models = [
        response.model_after(shifts.get(f"spot:{asset}", 0.0) / spot, shifts | {"vol": shifts.get(f"vol:{asset}", 0.0)})
        for asset, (response, spot) in enumerate(zip(responses, problem.market.spot, strict=True))
    ]
    return replace(problem.model, models=tuple(models))
