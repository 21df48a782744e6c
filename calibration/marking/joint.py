"""Market Greeks of a contract on several fitted underlyings."""

from collections.abc import Sequence
from typing import Any

import jaxopt_pricing as jp
from calibration.marking.greeks import key_or_first, linearised
from calibration.marking.listed import GREEKS
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import Responsive, domains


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
    responses = tuple(
        None if fit.model.is_lognormal else linearised(fit._marks, option).response(stickiness) for fit in fits
    )
    return jp.greeks(option, Responsive.of(market, responses), model, method, key=key_or_first(key), only=only)
