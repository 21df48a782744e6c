"""Market Greeks and model risk of a contract on several fitted underlyings."""

import functools
from collections.abc import Sequence
from typing import Any

import jaxopt_pricing as jp
from calibration.fitting.threads import one_blas_thread
from calibration.marking.greeks import key_or_first, of_replicates
from calibration.marking.listed import GREEKS
from calibration.marking.mixing import checked_mixing, mixed
from calibration.marking.model_risk import price_range
from calibration.marking.response import Response
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import Nearby, checked_fields, checked_problem, domains, with_models


def joint_greeks(
    option: Any,
    fits: Sequence[Any],
    correlation: Any,
    *,
    stickiness: float = 1,
    mixing: float | None = None,
    only: Sequence[str] = (*GREEKS, "model"),
    method: Any = None,
    key: Any = None,
) -> jp.Greeks:
    """Market Greeks under `jp.Joint`: each asset's implied vols are held, as in a fit's own `greeks`.

    Args:
        option: a `BasketOption`, a `PathOption` or a `CallableNote`.
        fits: one for each asset, in the order of the spots' last axis.
        correlation: as for `jp.Joint`.
        mixing: if given, each asset follows `jp.LocalStochasticVol` with this mixing.
        only, method, key: as for `jp.greeks`. With no key it uses key 0.

    >>> import jaxopt_pricing as jp
    >>> from calibration import calibrate, read_chain, synthetic
    >>> fit = calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes)
    >>> worst = jp.PathOption(lambda spots: spots[-1].min(), [1.0])
    >>> joint_greeks(worst, [fit, fit], 0.5, only=["delta"]).delta.shape
    (2,)
    """
    market, mixing = _market_of(fits), checked_mixing(mixing)
    model = jp.Joint([mixed(fit.model, mixing, option) for fit in fits], correlation)
    stickiness = float(domains.REAL.check("stickiness", stickiness))

    def of_one(near: Nearby) -> jp.Greeks:
        responses = [Response(fit._marks, near.problem.option.expiry, None, stickiness, True) for fit in fits]

        @functools.cache  # most scenarios move one asset or two
        def part_after(asset: int, spot: float, *others: float) -> jp.Model:
            shifts = dict(zip(("vol", "time", "rate", "yield"), others, strict=True))
            found = responses[asset].model_after(spot / near.problem.market.spot[asset], shifts)
            return model.parts[asset] if found is fits[asset].model else mixed(found, mixing, option, shifts["time"])

        def model_after(shifts: dict[str, float]) -> jp.Joint:
            names = ((f"spot:{at}", f"vol:{at}", "time", "rate", "yield") for at in range(len(fits)))
            return model.with_parts(
                [part_after(at, *(shifts.get(n, 0.0) for n in own)) for at, own in enumerate(names)]
            )

        return near.greeks(checked_fields(only), model_after, min(each.longest for each in responses))

    problem = checked_problem(option, market, model, True)
    with one_blas_thread():
        found = list(map(of_one, Nearby.each_of(problem, method, key_or_first(key))))
    return with_models(of_replicates(found, problem.shape), model)


def joint_price_range(
    option: Any,
    fits: Sequence[Any],
    correlation: Any,
    *,
    mixing: float | None = None,
    method: Any = None,
    key: Any = None,
) -> Any:
    """A fit's `price_range`, for a contract on several underlyings. The arguments are those of `joint_greeks`.

    Each rival pushes one parameter of every asset's model the same way, and keeps the correlation of their returns.
    Models that cannot reach that correlation have no price.

    >>> import jaxopt_pricing as jp
    >>> from calibration import calibrate, read_chain, synthetic
    >>> fit = calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes)
    >>> worst = jp.PathOption(lambda spots: spots[-1].min(), [1.0])
    >>> found = joint_price_range(worst, [fit, fit], 0.5)
    >>> bool(found.low <= found.price <= found.high)
    True
    """
    market, join = _market_of(fits), functools.partial(jp.Joint, correlation=correlation)
    return price_range(fits, option, checked_mixing(mixing), method, key, market, join)


def _market_of(fits: Sequence[Any]) -> jp.Market:
    if not isinstance(fits, list | tuple) or not all(hasattr(fit, "_marks") for fit in fits):
        raise InputError("fits must be a list of fits, from calibrate or load_fit.")
    return jp.Market.joint([fit.market for fit in fits])
