"""From a series of chains to a backtest."""

import os
from pathlib import Path
from typing import Any

import jaxopt_pricing as jp
from calibration.quotes.chain import Chain, build_chain
from calibration.readers.quotes import Quotes
from calibration.report.files import check_writable
from calibration.results.names import model_named, names_of
from calibration.runs.dates import Request
from jaxopt_desk.backtesting.overnight import LEAST_DAYS, is_repeat, overnight, running_days
from jaxopt_desk.backtesting.result import Backtest
from jaxopt_desk.backtesting.scores import Scores
from jaxopt_pricing import InputError

_LEAST_NIGHTS = 3


def backtest(
    sources: Any, model: Any = jp.TermBates, *, out: str | os.PathLike[str] | None = None, **keywords: Any
) -> Backtest:
    """Fit each day of a series, and judge the fit and its deltas on the next day's prices.

    Args:
        sources: a file or a DataFrame, or a list of them.
        model: a model's class or name, or a list of them.
        out: the page and each day's fit are saved here. A later run takes up the fits whose inputs have not changed.
        **keywords: those of `read_chain` and `calibrate`.

    >>> import jaxopt_pricing as jp
    >>> from calibration import synthetic
    >>> list(backtest(synthetic.synthetic_days(4), jp.BlackScholes).hedging_gain)
    ['model', 'market', 'learned']
    """
    request = Request.of(keywords | {"has_reports": False})
    kinds = [model_named(each) if isinstance(each, str) else each for each in _as_list(model)]
    if out is not None:
        check_writable(Path(out))
    days, skipped = request.read(_as_list(sources))
    chains = _distinct_chains(request, days, skipped)
    pairs, apart = running_days(chains)
    skipped |= {f"{first} to {second}": "A trading day is missing between the two." for first, second in apart}
    _require_nights(len(pairs), skipped)
    models = {}
    for kind in kinds:
        name, needed = names_of(kind)[0], {day: days[day] for day, _ in sorted(pairs + apart)}
        history = request.fit_all(needed, {}, kind, None if out is None else Path(out) / name, False)
        skipped |= history.failures
        nights = {}
        for day, following in (pair for pair in sorted(pairs + apart) if pair[0] in history.fits):
            request.say(f"{day}: Hedging with {name}")
            if len(night := overnight(history.fits[day], chains[day], chains[following])):
                nights[day] = night
            else:
                skipped[day] = f"No dated option of {LEAST_DAYS} days or more is quoted on the next day too."
        _require_nights(len(nights.keys() - dict(apart)), skipped)
        models[name] = Scores.of(nights, list(dict(apart)))
    found = Backtest(models, skipped)
    if out is not None:
        found.save(out)
    return found


def _as_list(value: Any) -> list[Any]:
    return list(value) if type(value) in (list, tuple) else [value]


def _distinct_chains(request: Request, days: dict[str, Quotes], skipped: dict[str, str]) -> dict[str, Chain]:
    """The reason for leaving any day out is added to `skipped`."""
    chains: dict[str, Chain] = {}
    for day, quotes in days.items():
        request.say(f"{day}: Cleaning the quotes")
        try:
            chain = build_chain(quotes, request.given, request.exercise, is_one_of_many=True)
        except InputError as error:
            skipped[day] = str(error)
            continue
        if chain.quote_time is None:
            skipped[day] = "It does not say when its quotes were taken."
        elif chains and is_repeat(chain, chains[last := next(reversed(chains))]):
            skipped[day] = f"It repeats the quotes of {last}."
        else:
            chains[day] = chain
    return chains


def _require_nights(count: int, skipped: dict[str, str]) -> None:
    if count < _LEAST_NIGHTS:
        why = "".join(f" {day} was skipped. {reason}" for day, reason in list(skipped.items())[:2])
        raise InputError(
            f"There are too few days for a backtest: it needs {_LEAST_NIGHTS} pairs of days running, and has {count}. "
            f"A month or more is better.{why}"
        )
