"""What stands in for the rate of a file of vols that gives none."""

import jaxopt_pricing as jp
from jaxopt_pricing.toolkit import replace

NO_RATE = "an assumption of zero"  # as a fit's `rate_source`


@jp.pytree
class UnknownRate(jp.Curve):
    refusal = "The vols came with no rate, and every price depends on it. Fit them again with --rate, or rate=."


def marked(market: jp.Market, rate_source: str) -> jp.Market:
    return replace(market, rate=UnknownRate([1.0], [0.0])) if rate_source == NO_RATE else market
