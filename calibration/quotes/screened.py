"""Chains as far as they can be cleaned with no market: their sound quotes, and their style of exercise."""

import datetime as dt
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibration.quotes.by_delta import with_strikes
from calibration.quotes.dividends import schedule_of
from calibration.quotes.plausibility import check_kinds, check_units
from calibration.quotes.screening import check_chains, drop, screen
from calibration.quotes.stacking import by_chain, one_table, tables
from calibration.quotes.style import Style, exercise_styles
from calibration.quotes.terms import Given
from calibration.readers.products import family, rule_of
from calibration.readers.quotes import Quotes
from calibration.readers.venues import OPEN, VENUES
from jaxopt_pricing import InputError

_UNSURE = "Nothing says whether the options are American or European. They are taken as {}, since {}. Pass --exercise."
_VIX = (
    "VIX is not traded, and reverts to its mean, so a model of a traded spot is a poor one for it. "
    "Each expiry is taken to be on its own future."
)


class Screened(NamedTuple):
    """What a chain is made from."""

    name: str
    frame: pd.DataFrame
    given: Given
    exercise: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    is_timed_by_user: bool
    has_prices: bool  # or else vols
    root: str
    venue: str
    now: dt.datetime | None  # the latest quote's time, with the venue's zone


def screened(
    chains: Sequence[Quotes], givens: Sequence[Given], exercise: str | None, is_one_of_many: bool = False
) -> list[Screened]:
    names, notes = [each.name for each in chains], [list(each.notes) for each in chains]
    frame = one_table(
        [
            with_strikes(each.name, each.frame, given, each.delta_convention, own) if each.is_by_delta else each.frame
            for each, given, own in zip(chains, givens, notes, strict=True)
        ]
    )
    screen(frame, notes)
    check_chains(names, frame)
    check_kinds(names, frame, notes)
    check_units(names, frame, notes, np.array([given.rate or 0.0 for given in givens]))

    chain, is_live = frame["chain"].to_numpy(), frame["reason"] == ""
    facts = frame.groupby("chain").agg(
        venue=("venue", "first"), latest=("quote_time", "max"), on_future=("on_future", "any")
    )
    facts["root"], facts["underlying"] = frame.loc[is_live].groupby("chain")[["root", "underlying"]].first().T.values
    facts["has_prices"] = by_chain(frame, frame["mid"].notna() & is_live, "any")
    facts["rule"] = [rule_of(family(each.root or each.underlying), each.venue or "none") for each in facts.itertuples()]
    is_quarterly = (facts["rule"] == "quarterly").to_numpy()
    if (
        has_series := is_quarterly & facts["has_prices"].values & by_chain(frame, frame["settlement"].notna(), "any")
    ).any():
        by_series = np.where(frame["settlement"].dt.time == OPEN, "american", "european")
        frame["style"] = frame["style"].mask(has_series[chain] & (frame["style"] == ""), by_series)
    if exercise:
        styles, frame["style"] = [Style(exercise, "--exercise says so")] * len(chains), exercise
    else:
        styles = exercise_styles(frame[is_live], facts["rule"].tolist())
        is_other = (frame["style"] != "") & (frame["style"] != np.array([each.name for each in styles])[chain])
        drop(frame, ~is_quarterly[chain] & (frame["kind"] == "put") & is_other, "another exercise style")
    frame["spot"] = frame["spot"].mask((facts["root"].map(family) == "VIX").to_numpy()[chain])
    frame["rate"] = frame["rate"].mask((facts["rule"] == "margined").to_numpy()[chain])
    found = zip(chains, tables(frame), givens, styles, notes, facts.itertuples(), strict=True)
    return [_described(is_one_of_many, *each) for each in found]


def _described(
    is_one_of_many: bool, quotes: Quotes, frame: pd.DataFrame, given: Given, style: Style, notes: list[str], facts: Any
) -> Screened:
    if style.name == "american" and not facts.has_prices:
        raise InputError(
            f"{quotes.name} gives vols, which are fitted as European. Leave out --exercise, or give prices."
        )
    notes.append(f"The options are taken as {style.name.title()}: {style.reason}.")
    now = None if pd.isna(facts.latest) else VENUES[facts.venue].aware(facts.latest.to_pydatetime())
    given = given._replace(dividends=schedule_of(given.dividends, now, is_one_of_many or given.pays_more))
    warnings = [_UNSURE.format(style.name.title(), style.reason)] * (not style.is_sure)
    if family(facts.root) == "VIX":
        warnings.append(_VIX)
        given = given._replace(spot=None)
    if facts.rule == "margined":
        notes.append("These options are margined like futures, so they are not discounted.")
        given = given._replace(rate=0.0)
    if facts.on_future and given.dividends is given.dividend_yield is given.spot is None:
        given = given._replace(future=True)
    if given.spot is None and quotes.spot_hint:
        notes.append(quotes.spot_hint)
    said, is_timed = (tuple(dict.fromkeys(notes)), tuple(warnings)), quotes.origins.get("time") == "--date"
    return Screened(
        quotes.name, frame, given, style.name, *said, is_timed, facts.has_prices, facts.root, facts.venue, now
    )
