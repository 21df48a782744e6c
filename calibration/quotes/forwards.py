"""The spot, and each expiry's forward and discount factor: from the user, the file or the quotes themselves."""

import dataclasses

import numpy as np
import pandas as pd

from calibration.quotes import parity
from calibration.quotes.american_parity import AmericanParity, spot_from_deep_puts
from calibration.quotes.dividends import Steps, implied_carry, step_warnings
from calibration.quotes.terms import Given, Terms
from calibration.readers.products import is_index
from jaxopt_pricing import InputError

# A rate with a larger standard error than this draws a warning.
_LARGE_ERROR = 0.01
# As shares of the spot: how far a listed one may be out of step with the quotes, and how far an implied one may err.
_SPOT_NOISE = 3e-4, 1e-2
# The error in an early-exercise premium: with a yield standing in for the dividends, and with their dates known.
_PREMIUM_ERROR = 0.1, 0.04
_HARD_TO_BORROW = 0.03, 0.08  # a yield: with the dividends known, and with them inside it


def infer_terms(name: str, live: pd.DataFrame, given: Given, american: bool, vol_shift: pd.Series) -> Terms:
    """The terms of the `live` quotes. If American, `vol_shift` corrects Black-Scholes's view of early exercise."""
    listed = live.groupby("expiry")[["rate", "dividend_yield", "forward"]].median()
    for field in ("rate", "dividend_yield"):
        if getattr(given, field) is not None:
            listed[field] = getattr(given, field)
    spot = given.spot or live["spot"].where(live["spot"] > 0).median()
    if given.future:
        own_level = given.spot or live["spot"].where(live["spot"] > 0).groupby(live["expiry"]).median()
        listed["forward"] = listed["forward"].fillna(own_level)
    pairs = parity.pair_up(live)
    notes: list[str] = []
    warnings: list[str] = []
    spot_is_implied = not (spot > 0 or given.future)
    if spot_is_implied and american:
        spot = spot_from_deep_puts(pairs)

    own = parity.slopes(pairs) if listed["rate"].isna().all() else None
    uncertainty = 0.0
    if own is None:
        rates, source = _filled(listed["rate"]), "the file" if given.rate is None else "--rate"
    elif len(own):
        found, uncertainty = parity.smooth_rates(own, listed.index.to_numpy())
        rates, source = pd.Series(found, listed.index), "put-call parity"
    elif live["mid"].isna().all():
        rates, source = listed["rate"].fillna(0.0), "an assumption of zero"
        warnings.append("No rate is given, so it is taken as 0. Pass --rate.")
    else:
        lacking = "--rate" if spot > 0 or len(pairs) else "--spot and --rate"
        raise InputError(
            f"{name} has too few strikes with both a call and a put to imply a rate. Pass {lacking}, and "
            "--dividend-yield or --dividend if it pays any."
        )

    def terms_at(rates: pd.Series, pairs: pd.DataFrame) -> Terms:
        implied = parity.forwards(pairs, np.exp(-rates * rates.index)).reindex(rates.index)
        forwards = implied.where(implied > 0).fillna(listed["forward"].where(listed["forward"] > 0))
        if given.future:
            if forwards.isna().all():
                raise InputError(
                    f"{name} gives no price for the future, and has no call and put to imply it. Pass --spot."
                )
            table = pd.DataFrame({"rate": rates, "forward": _filled(forwards)})
            return Terms(float(table["forward"].iloc[0]), table, source, notes, warnings, on_futures=True)
        level = spot if spot > 0 else _implied_spot(name, forwards, rates, listed["dividend_yield"], given)
        known_yield = (rates - np.log(forwards / level) / rates.index).fillna(listed["dividend_yield"])
        carried = level - (_paid(given, rates) if known_yield.isna().all() else 0.0)
        forwards = forwards.fillna(carried * np.exp((rates - _filled(known_yield).fillna(0.0)) * rates.index))
        return Terms(float(level), pd.DataFrame({"rate": rates, "forward": forwards}), source, notes, warnings)

    def steps_of(terms: Terms) -> Steps:
        noise = (pairs["noise"] ** -2).groupby(pairs["expiry"]).sum() ** -0.5
        return Steps.of(terms.spot, _SPOT_NOISE[spot_is_implied], terms.table.assign(noise=noise))

    terms = terms_at(rates, pairs)
    if american and len(pairs):
        search = AmericanParity(
            live, pairs, vol_shift, terms, terms_at, given.dividends.times[0] if given.dividends else np.inf
        )
        if own is not None:
            rate, uncertainty = search.find_rate(_PREMIUM_ERROR[given.dividends is not None])
            source = "put-call parity, less the early-exercise premium"
            paid = given.dividends and implied_carry(given.dividends, steps_of(search.terms), given.dividend_yield)
            growth = (
                rate if given.future else _rate_from_growth(search.terms, given._replace(dividends=paid and paid[0]))
            )
            # A rate below the forwards' growth would mean a negative yield, which is likelier an error of the estimate.
            uncertainty = max(uncertainty, growth - rate)
            if uncertainty > _LARGE_ERROR:
                is_known = spot > 0 and not given.future
                rate, source = (
                    (growth, "the growth of the forwards") if is_known else (parity.PRIOR_RATE, "an assumption")
                )
            rates = rates * 0 + rate
        search.settle(rates, rounds=4)
        terms = dataclasses.replace(search.terms, rate_source=source)
    is_share = not is_index(live["root"].iloc[0], venue := live["venue"].iloc[0]) and venue != "crypto"
    if given.future:
        notes.append("Each expiry's options are on a future, which has no drift.")
    elif given.dividends is not None:
        terms.carry = implied_carry(given.dividends, steps_of(terms), given.dividend_yield)
        if american and np.isnan(given.dividends.amounts).any() and not vol_shift.any():
            notes.append("The implied dividends are too low until a fit allows for the calls that are exercised early.")
    elif len(pairs) and is_share:
        warnings += step_warnings(steps_of(terms), expiry_names(live))
    if len(pairs) and is_share and american and not (given.future or spot_is_implied or given.dividend_yield):
        warnings += _borrow_warnings(terms)
    if spot_is_implied:
        notes.append(
            f"There is no spot in the file, so {terms.spot:.6g} was implied from parity. Pass --spot to set it."
        )
    if uncertainty > _LARGE_ERROR:
        warnings.append(
            f"The quotes barely determine the rate: it is uncertain by {min(uncertainty, 1):.1%}. Pass --rate."
        )
    if not len(pairs) and listed[["forward", "dividend_yield"]].isna().all(axis=None) and given.dividends is None:
        warnings.append(
            "Nothing gives the forwards, so they assume no dividends. Pass --dividend-yield if there are any."
        )
    return terms


def _borrow_warnings(terms: Terms) -> list[str]:
    table = terms.table[terms.table.index > 14 / 365]  # sooner, a spot that is out of step passes for a yield
    yields = table["rate"] - np.log(table["forward"] / terms.spot) / table.index
    fee = terms.carry.borrow if terms.carry else yields.quantile(0.3) if len(yields) else 0.0
    if not fee > _HARD_TO_BORROW[terms.carry is None]:
        return []
    beyond = "beyond the dividends" if terms.carry else "unless that is a dividend"
    return [f"The forwards show a yield of {fee:.0%} a year, {beyond}. The stock looks hard to borrow."]


def expiry_names(quotes: pd.DataFrame) -> dict[float, str]:
    """Each expiry as its date, or failing that in days."""
    settlements = quotes.groupby("expiry")["settlement"].first()
    return {at: f"{365 * at:.4g} days" if pd.isna(day) else f"{day:%Y-%m-%d}" for at, day in settlements.items()}


def _rate_from_growth(terms: Terms, given: Given) -> float:
    """The rate at which the spot grows into the last forward, if the only dividends are those that the user gave."""
    expiry, forward = terms.table.index[-1], terms.table["forward"].iloc[-1]
    paid = np.atleast_1d(_paid(given, terms.table["rate"]))[-1]
    return float(np.clip(np.log(forward / (terms.spot - paid)) / expiry + (given.dividend_yield or 0.0), 0.0, 0.3))


def _filled(values: pd.Series) -> pd.Series:
    return values.interpolate("index", limit_direction="both") if values.notna().any() else values


def _paid(given: Given, rates: pd.Series) -> np.ndarray | float:
    """Today's value of the known dividends up to each expiry."""
    if given.dividends is None:
        return 0.0
    times, amounts = given.dividends.times, np.nan_to_num(given.dividends.amounts)
    return (times <= rates.index.to_numpy()[:, None]) @ (amounts * np.exp(-rates.iloc[0] * times))


def _implied_spot(name: str, forwards: pd.Series, rates: pd.Series, yields: pd.Series, given: Given) -> float:
    spots = (forwards * np.exp((yields.fillna(0.0) - rates) * rates.index) + _paid(given, rates)).dropna()
    if spots.empty:
        raise InputError(f"{name} has no spot price, and no call and put share a strike to imply one. Pass --spot.")
    if len(spots) > 1 and yields.isna().all():
        # The unknown yield makes these fall with the expiry, so follow their trend back to today.
        near = spots.iloc[:4]
        return float(np.exp(np.polyfit(near.index, np.log(near), 1, w=near.index**-0.5)[1]))
    return float(spots.iloc[0])
