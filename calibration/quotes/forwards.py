"""The spot, and each expiry's forward and discount factor: from the user, the file or the quotes themselves."""

import datetime as dt

import numpy as np
import pandas as pd

from calibration.quotes.carry import Carry, check_determined, undetermined
from calibration.quotes.dividends import Schedule, possible_ex_times
from calibration.quotes.implying import Implied
from calibration.quotes.parity import Pairs
from calibration.quotes.rates import PRIOR_RATE, american_rate, smooth_rates
from calibration.quotes.terms import Given, Terms
from calibration.quotes.unknown_rate import NO_RATE
from calibration.quotes.vols import greeks_apart
from calibration.readers.products import is_index
from jaxopt_pricing import InputError

_LARGE_ERROR = 0.005, 0.01  # a rate that parity leaves so uncertain draws a warning: if American, and if European
_RATE_STEPS, _SAME_RATE = 6, 5e-5
# The quotes overrule a spot that is this share out, and more for each year to the first expiry. A European chain
# cannot show a dividend before then.
_OUT_OF_STEP = {True: (4e-4, 0.03), False: (1e-3, 0.15)}
_HARD_TO_BORROW = 0.03, 0.08  # a yield: with the dividends known, and with them perhaps inside it
_AFTER_KNOWN = 20 / 365  # the least time from the last dividend that is given to one that is found


def infer_terms(
    name: str, live: pd.DataFrame, given: Given, american: bool, now: dt.datetime | None, implied: Implied | None = None
) -> Terms:
    """The terms of the `live` quotes. What was `implied` before keeps its dividends' dates."""
    listed, spot = _listed(live, given)
    notes, warnings, has_spot = list[str](), list[str](), spot > 0
    is_share = not is_index(live["root"].iloc[0], venue := live["venue"].iloc[0]) and venue != "crypto"
    pairs = Pairs.of(live) if implied is None else implied.pairs
    rates, source, error = _rates(name, listed, given, pairs, live["mid"].isna().all(), has_spot)
    seeks_rate = american and source == "put-call parity"
    if american and not (has_spot or given.future):
        spot = _spot_from_deep_puts(pairs) if implied is None else implied.spot or np.nan
    if given.pays_more and given.dividends:  # a desk's list may reach beyond what these quotes can imply
        is_felt = ~np.isnan(given.dividends.amounts) | (given.dividends.times <= pairs.expiry.max(initial=0.0))
        given = given._replace(dividends=given.dividends.take(is_felt) if is_felt.any() else None)
    if len(pairs.expiry):
        is_fresh, known = implied is None, given.dividends or Schedule()
        known_yield = float(yields.median()) if len(yields := listed["dividend_yield"].dropna()) else None
        start = np.full(len(pairs.expiry), PRIOR_RATE) if seeks_rate else rates[pairs.expiry[:, 0]].to_numpy()
        implied = implied or Implied(pairs, start, None if given.future else spot, known_yield, known, american)
        days = possible_ex_times(now, implied.expiry[-1])
        may_pay = is_share and not given.future and known_yield is None and (given.dividends is None or given.pays_more)
        for _ in range(2):  # the dividends and the rate each need the other
            if is_fresh and may_pay:
                implied.find_dividends(days[days > known.times.max(initial=-1.0) + _AFTER_KNOWN])
            if seeks_rate:
                implied, source, error = _with_its_rate(implied)
                rates = 0 * rates + implied.rates[0]
            if not (is_fresh and may_pay and abs(implied.rates[0] - start[0]) > _LARGE_ERROR[0]):
                break
    forwards = pd.Series(implied and implied.forward, implied and implied.expiry, float).reindex(rates.index)
    forwards = forwards.where(forwards > 0).fillna(listed["forward"].where(listed["forward"] > 0))
    if given.future:
        terms = _on_futures(name, rates, forwards, source)
    else:
        carry = _carry(implied, given.dividends, not given.pays_more)
        level = _spot(name, spot, has_spot, implied, given, listed.assign(rate=rates, forward=forwards), notes)
        terms = Terms(level, _table(level, rates, forwards, listed["dividend_yield"], carry), source, carry=carry)
        if implied and is_share and american and has_spot and not given.dividend_yield:
            warnings += _borrow_warnings(terms)
    terms = terms._replace(implied=implied)
    if error > _LARGE_ERROR[not seeks_rate]:
        warnings.append(_rate_warning(terms, error, live, seeks_rate))
    if source == NO_RATE:
        warnings.append("No rate is given, so this gives vols and no prices. For prices, pass --rate.")
    if not implied and listed[["forward", "dividend_yield"]].isna().all(axis=None) and given.dividends is None:
        warnings.append(
            "Nothing gives the forwards, so they assume no dividends. Pass --dividend-yield if there are any."
        )
    return terms._replace(notes=terms.notes + tuple(notes), warnings=tuple(warnings))


def _listed(live: pd.DataFrame, given: Given) -> tuple[pd.DataFrame, float]:
    """What the user or the file says: by expiry, and of the spot."""
    listed, spots = (
        live.groupby("expiry")[["rate", "dividend_yield", "forward"]].median(),
        live["spot"].where(live["spot"] > 0),
    )
    for field in ("rate", "dividend_yield"):
        if getattr(given, field) is not None:
            listed[field] = getattr(given, field)
    if given.future:
        listed["forward"] = listed["forward"].fillna(given.spot or spots.groupby(live["expiry"]).median())
    return listed, given.spot or spots.median()


def _rates(
    name: str, listed: pd.DataFrame, given: Given, pairs: Pairs, has_only_vols: bool, has_spot: bool
) -> tuple[pd.Series, str, float]:
    """By expiry, with their source and any uncertainty."""
    if listed["rate"].notna().any():
        return _filled(listed["rate"]), "the file" if given.rate is None else "--rate", 0.0
    if given.curve is not None:
        return pd.Series(given.curve.at(listed.index.to_numpy()), listed.index), given.curve.source, 0.0
    if len(own := pairs.rates()):
        rates, error = smooth_rates(own, listed.index.to_numpy())
        return pd.Series(rates, listed.index), "put-call parity", error
    if has_only_vols:
        return listed["rate"].fillna(0.0), NO_RATE, 0.0
    raise InputError(
        f"{name} has too few strikes with both a call and a put to imply a rate. Pass "
        f"{'--rate' if has_spot or len(pairs.expiry) else '--spot and --rate'}, "
        "and --dividend-yield or --dividend if it pays any."
    )


def _with_its_rate(implied: Implied) -> tuple[Implied, str, float]:
    """At the flat rate that its own European equivalents bear out; with the source, and parity's uncertainty."""
    for _ in range(_RATE_STEPS):
        rate = american_rate([implied.evidence()])
        step = np.clip(rate.value - implied.rates[0], -0.04, 0.04)
        if abs(step) < max(_SAME_RATE, min(0.02 * rate.parity_error, 2e-4)):
            break
        implied = implied.at_rates(implied.rates + step)
    source = "the growth of the forwards" if rate.is_from_growth else "put-call parity, less the early-exercise premium"
    return implied, source, rate.parity_error


def _rate_warning(terms: Terms, error: float, live: pd.DataFrame, american: bool) -> str:
    said = f"The quotes barely determine the rate: parity leaves it uncertain by {(error := min(error, 0.05)):.1%}."
    if american:
        years = terms.table.index[np.abs(terms.table.index - 1.0).argmin()]
        put = terms.attach(live[live["expiry"] == years].iloc[:1]).assign(
            kind="put", strike=terms.table["forward"][years]
        )
        vols = terms.implied.vols[np.abs(terms.implied.expiry - years).argmin()] if terms.implied else 0.25
        delta, gamma, theta = greeks_apart(put, float(np.median(vols)), error)
        said += (
            f" So the Greeks of the {365 * years:.0f}-day put at the forward could be out by {delta:.2g} in delta, "
            f"{gamma:.1%} in gamma and {theta:.1%} in theta, and those of deeper puts by more."
        )
    return f"{said} Pass --rate."


def _on_futures(name: str, rates: pd.Series, forwards: pd.Series, source: str) -> Terms:
    if forwards.isna().all():
        raise InputError(f"{name} gives no price for the future, and has no call and put to imply it. Pass --spot.")
    table, note = (
        pd.DataFrame({"rate": rates, "forward": _filled(forwards)}),
        "Each expiry's options are on a future, which has no drift.",
    )
    return Terms(float(table["forward"].iloc[0]), table, source, (note,), on_futures=True)


def _carry(implied: Implied | None, known: Schedule | None, is_complete: bool = True) -> Carry | None:
    """None if there are no dividends."""
    if implied and implied.carry:
        if is_complete:
            check_determined(implied.carry, implied.forwards.time)
        return implied.carry if len(implied.schedule.times) else None
    if known is None:
        return None
    if (is_asked := np.isnan(known.amounts)).any():
        raise undetermined(known.labels[is_asked][0], "no later expiry has both calls and puts")
    return Carry(known, np.array([known.amounts, np.nan * known.amounts]), *np.zeros((3, 2)))


def _spot(
    name: str,
    spot: float,
    is_listed: bool,
    implied: Implied | None,
    given: Given,
    table: pd.DataFrame,
    notes: list[str],
) -> float:
    quoted, error = implied.carry.spot if implied and implied.carry else (np.nan, np.inf)
    least, a_year = _OUT_OF_STEP[bool(implied and implied.american)]
    is_overruled = (
        not given.spot and implied and abs(spot / quoted - 1) > least + a_year * implied.expiry[0] + 3 * error / quoted
    )
    if is_listed and is_overruled and abs(spot / quoted - 1) < 0.2:
        notes.append(
            f"The file's spot, {spot:g}, is out of step with the quotes, so {quoted:.6g} was taken from them. "
            "Pass --spot to set it."
        )
    if is_overruled and abs(spot / quoted - 1) < 0.2 or (implied and not spot > 0):
        spot = quoted
    elif not spot > 0:
        carried = table["forward"] * np.exp((table["dividend_yield"].fillna(0.0) - table["rate"]) * table.index)
        if (spots := (carried + _paid(_carry(None, given.dividends), table["rate"])).dropna()).empty:
            raise InputError(f"{name} has no spot price, and no call and put share a strike to imply one. Pass --spot.")
        spot = spots.iloc[0]
    if not is_listed:
        notes.append(f"There is no spot in the file, so {spot:.6g} was implied from parity. Pass --spot to set it.")
    return float(spot)


def _spot_from_deep_puts(pairs: Pairs) -> float:
    """Deep in the money a put is worth its payoff, so strike + call - put is the spot itself. NaN if none is deep."""
    is_deep = (np.isfinite(pairs.noise) & (pairs.call < 0.02 * pairs.put))[:1]
    return float(np.median((pairs.strike + pairs.gap)[:1][is_deep])) if is_deep.sum() >= 3 else np.nan


def _table(spot: float, rates: pd.Series, forwards: pd.Series, yields: pd.Series, carry: Carry | None) -> pd.DataFrame:
    """An expiry with no forward of its own takes its neighbours' yield."""
    left = spot - _paid(carry, rates)
    yields = (rates - np.log(forwards / np.where(left > 0, left, np.nan)) / rates.index).fillna(yields)
    return pd.DataFrame(
        {"rate": rates, "forward": forwards.fillna(left * np.exp((rates - _filled(yields).fillna(0.0)) * rates.index))}
    )


def _borrow_warnings(terms: Terms) -> list[str]:
    table = terms.table[terms.table.index > 14 / 365]  # sooner, a spot that is out of step passes for a yield
    yields = table["rate"] - np.log(table["forward"] / terms.spot) / table.index
    fee = terms.carry.borrow[0] if terms.carry else yields.quantile(0.3) if len(yields) else 0.0
    if not fee > _HARD_TO_BORROW[terms.carry is None]:
        return []
    beyond = "beyond the dividends" if terms.carry else "unless that is a dividend"
    return [f"The forwards show a yield of {fee:.0%} a year, {beyond}. The stock looks hard to borrow."]


def expiry_names(quotes: pd.DataFrame) -> dict[float, str]:
    """Each expiry as its date, or failing that in days."""
    settlements = quotes.groupby("expiry")["settlement"].first()
    return {at: f"{365 * at:.4g} days" if pd.isna(day) else f"{day:%Y-%m-%d}" for at, day in settlements.items()}


def _filled(values: pd.Series) -> pd.Series:
    return values.interpolate("index", limit_direction="both") if values.notna().any() else values


def _paid(carry: Carry | None, rates: pd.Series) -> np.ndarray:
    """Today's value of the dividends up to each expiry."""
    times, amounts = (carry.schedule.times, carry.amounts[0]) if carry else np.zeros((2, 0))
    return (times <= rates.index.to_numpy()[:, None]) @ (amounts * np.exp(-rates.iloc[0] * times))
