"""A market's chains, cleaned in batches and put on one rate curve for each currency."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from calibration.quotes.forwards import rate_evidence
from calibration.quotes.rates import SharedCurve
from calibration.quotes.screened import Screened, screened
from calibration.quotes.terms import Given
from calibration.readers.quotes import Quotes
from calibration.readers.snapshots import day_of
from jaxopt_pricing.toolkit import cores, side_by_side

T = TypeVar("T")

OWN_FAULTS = ValueError, ArithmeticError  # what one name's quotes can cause, an `InputError` included
_BATCH = 32  # names, for one core. More would gain nothing, and need more memory.


def in_batches(function: Callable[[list[Any]], list[T]], inputs: Mapping[str, Any]) -> dict[str, T | str]:
    """By ticker, its result or why it has none. A batch that fails is halved, until the name at fault stands alone."""

    def attempt(batch: list[Any]) -> list[T | str]:
        try:
            return list(function(batch))
        except OWN_FAULTS as error:
            return attempt(batch[:half]) + attempt(batch[half:]) if (half := len(batch) // 2) else [str(error)]

    values = list(inputs.values())
    results = side_by_side(
        attempt, (values[start : start + _BATCH] for start in range(0, len(values), _BATCH)), cores()
    )
    return dict(zip(inputs, itertools.chain.from_iterable(results), strict=True))


def screened_all(
    read: Mapping[str, Quotes], givens: Mapping[str, Given], exercise: str | None
) -> dict[str, Screened | str]:
    return in_batches(
        lambda tickers: screened([read[each] for each in tickers], [givens[each] for each in tickers], exercise, True),
        {ticker: ticker for ticker in read},
    )


def on_curves(sources: Mapping[str, Screened | str], read: Mapping[str, Quotes]) -> dict[str, Screened | str]:
    """Those of one currency and date that have no rate of their own are given the curve that they imply together."""
    found = dict(sources)
    groups: dict[Any, dict[str, Screened]] = {}
    for ticker, source in found.items():
        if not isinstance(source, str) and source.given.rate is None and source.frame["rate"].isna().all():
            groups.setdefault((read[ticker].currency, day_of(read[ticker])), {})[ticker] = source
    for group in (each for each in groups.values() if len(each) > 1):
        # One that fails here may lack only the others' curve.
        evidence = [each for each in in_batches(rate_evidence, group).values() if each and not isinstance(each, str)]
        curve = SharedCurve.of(evidence) if evidence else None
        found |= {ticker: source._replace(given=source.given._replace(curve=curve)) for ticker, source in group.items()}
    return found
