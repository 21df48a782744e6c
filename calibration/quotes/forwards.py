"""The spot, and each expiry's forward and discount factor: from the user, the file or the quotes themselves."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from calibration.quotes.carry import Carry, check_determined, undetermined
from calibration.quotes.dividends import Schedule, possible_ex_times
from calibration.quotes.ex_dates import find_dividends
from calibration.quotes.implying import Expiries, Implied, evidence, explain, settle
from calibration.quotes.parity import Pairs, ParityRates
from calibration.quotes.rates import PRIOR_RATE, Evidence, american_rate, smooth_rates
from calibration.quotes.screened import Screened
from calibration.quotes.stacking import by_chain, joined, one_table, part, parts
from calibration.quotes.terms import Terms, check_spot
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
_DEEP = 0.1  # a call beside its put: about there, the put is best exercised
_PARITY = "put-call parity"


def infer_terms(sources: Sequence[Screened], earlier: Implied | None = None) -> list[Terms]:
    """Each chain's. What a lone one implied `earlier` keeps its dividends' dates."""
    return [each.terms() for each in _inquired(sources, earlier)]


def rate_evidence(sources: Sequence[Screened]) -> list[Evidence | None]:
    """What each chain's pairs say of the rate, if it has any."""
    chains, found = [each.implied for each in _inquired(sources, None)], dict[Any, Evidence]()
    for american in (False, True):
        if alike := [each for each in chains if each and each.american == american]:
            found |= zip(alike, evidence(alike), strict=True)
    return list(map(found.get, chains))


def _inquired(sources: Sequence[Screened], earlier: Implied | None) -> list["_Inquiry"]:
    table = one_table([each.frame for each in sources])
    live = table[table["reason"] == ""].assign(spot=table["spot"].where(table["spot"] > 0))
    live.index -= np.cumsum([0, *(len(each.frame) for each in sources)])[live["chain"]]  # to its own chain's rows
    listed = live.groupby(["chain", "expiry"])[["rate", "dividend_yield", "forward", "spot"]].median().reset_index()
    pairs = earlier.rows.pairs if earlier else _telling(Pairs.of(live), sources)
    counts = np.bincount(pairs.chain * (not earlier), minlength=len(sources))
    facts = (
        parts(listed.to_numpy()[:, 1:], np.bincount(listed["chain"])),
        by_chain(live, live["spot"].to_numpy(), "median"),
        parts((pairs, pairs.rates()), counts),
    )
    inquiries = [
        _Inquiry(source, own, spot, *paired) for source, own, spot, paired in zip(sources, *facts, strict=True)
    ]
    for american in (False, True):
        if alike := [each for each in inquiries if each.american == american and len(each.pairs.expiry)]:
            _imply(alike, earlier)
    return inquiries


def _telling(pairs: Pairs, sources: Sequence[Screened]) -> Pairs:
    """Deep in the money an American put is worth its payoff, whatever the forward. So some other pair must show it."""
    is_american = np.array([each.exercise == "american" for each in sources])[pairs.chain]
    return part(pairs, ~is_american | (pairs.call > _DEEP * pairs.put).any(axis=1))


class _Inquiry:
    """What is known of one chain's market, by expiry. It starts as what the user or the file says."""

    implied: Implied | None = None  # once it is known, if there are pairs

    def __init__(self, source: Screened, listed: np.ndarray, spot: float, pairs: Pairs, parity: ParityRates) -> None:
        self.source, self.pairs, self.american, given = source, pairs, source.exercise == "american", source.given
        self.expiry, rates, yields, self.forward, futures = listed.T
        self.yields = yields if given.dividend_yield is None else np.full_like(yields, given.dividend_yield)
        if given.future:
            self.forward = np.where(np.isnan(self.forward), given.spot or futures, self.forward)
        self.spot, self.known = given.spot or spot, given.dividends
        self.has_spot, self.places = self.spot > 0, np.searchsorted(self.expiry, pairs.expiry[:, 0])
        self.is_share = not is_index(source.root, source.venue) and source.venue != "crypto"
        rates = rates if given.rate is None else np.full_like(rates, given.rate)
        self.rate, self.rate_source, self.rate_error = self._rates(rates, part(parity, parity.is_known))
        self.seeks_rate = self.american and self.rate_source == _PARITY
        if given.pays_more and self.known:  # a desk's list may reach beyond what these quotes can imply
            is_felt = ~np.isnan(self.known.amounts) | (self.known.times <= pairs.expiry.max(initial=0.0))
            self.known = self.known.take(is_felt) if is_felt.any() else None

    def _rates(self, listed: np.ndarray, parity: ParityRates) -> tuple[np.ndarray, str, float]:
        """With their source and any uncertainty."""
        given = self.source.given
        if not np.isnan(listed).all():
            return self._filled(listed), "the file" if given.rate is None else "--rate", 0.0
        if given.curve is not None:
            return given.curve.at(self.expiry), given.curve.source, 0.0
        if len(parity.rate):
            rates, error = smooth_rates(parity, self.expiry)
            return rates, _PARITY, error
        if not self.source.has_prices:
            return 0 * self.expiry, NO_RATE, 0.0
        raise InputError(
            f"{self.source.name} has too few strikes with both a call and a put to imply a rate. Pass "
            f"{'--rate' if self.has_spot or len(self.places) else '--spot and --rate'}, "
            "and --dividend-yield or --dividend if it pays any."
        )

    def started(self, rows: Expiries) -> Implied:
        spot = _spot_from_deep_puts(self.pairs) if self.american and not self.has_spot else self.spot
        known_yield = np.nan if np.isnan(self.yields).all() else float(np.nanmedian(self.yields))
        level, is_astray = None if self.source.given.future else spot, np.zeros(len(rows.rate) + 1, bool)
        known, years, forward = self.known or Schedule(), rows.pairs.expiry[0, 0], rows.forward[0]
        if self.american and level:  # from a wild spot, the premiums would drag every forward after it
            paid = np.nansum(known.amounts[known.times <= years])
            worth = forward * rows.discount[0, 0]
            check_spot(level, forward, np.log(max(worth, 1e-9) / np.clip(worth, level - paid, level)), years)
        return Implied(rows, self.american, level, known_yield, known, is_astray)

    def ex_days(self, implied: Implied) -> np.ndarray | None:
        """Those on which it may pay a dividend that is not yet known."""
        given = self.source.given
        if (
            not self.is_share
            or given.future
            or not np.isnan(implied.known_yield)
            or (self.known and not given.pays_more)
        ):
            return None
        days = possible_ex_times(self.source.now, implied.expiry[-1])
        return days[days > implied.schedule.times.max(initial=-1.0) + _AFTER_KNOWN]

    def terms(self) -> Terms:
        implied, given, forwards = self.implied, self.source.given, np.where(self.forward > 0, self.forward, np.nan)
        if implied:
            is_own = (implied.rows.forward > 0) & (given.future | ~implied.is_vague)
            forwards[self.places[is_own]] = implied.rows.forward[is_own]
        terms, warnings = self._on_futures(forwards) if given.future else self._on_spot(forwards), []
        if implied and self.is_share and self.american and self.has_spot and not (given.dividend_yield or given.future):
            warnings += _borrow_warnings(terms)
        terms = terms._replace(implied=implied)
        if self.rate_error > _LARGE_ERROR[not self.seeks_rate]:
            warnings.append(_rate_warning(terms, self.rate_error, self.seeks_rate))
        if self.rate_source == NO_RATE:
            warnings.append("No rate is given, so this gives vols and no prices. For prices, pass --rate.")
        if not implied and np.isnan([self.forward, self.yields]).all() and self.known is None:
            warnings.append(
                "Nothing gives the forwards, so they assume no dividends. Pass --dividend-yield if there are any."
            )
        return terms._replace(warnings=tuple(warnings))

    def _on_futures(self, forwards: np.ndarray) -> Terms:
        if np.isnan(forwards).all():
            raise InputError(
                f"{self.source.name} gives no price for the future, and has no call and put to imply it. Pass --spot."
            )
        forwards, note = self._filled(forwards), "Each expiry's options are on a future, which has no drift."
        return Terms(float(forwards[0]), self.expiry, self.rate, forwards, self.rate_source, (note,), on_futures=True)

    def _on_spot(self, forwards: np.ndarray) -> Terms:
        """An expiry with no forward of its own takes its neighbours' yield."""
        carry = self._carry()
        times, amounts = (carry.schedule.times, carry.amounts[0]) if carry else np.zeros((2, 0))
        paid = (times <= self.expiry[:, None]) @ (amounts * np.exp(-self.rate[0] * times))
        spot, notes = self._spot(paid + forwards * np.exp((np.nan_to_num(self.yields) - self.rate) * self.expiry))
        carry = carry if self.implied or not carry else carry._replace(spot=np.array([spot, 0.0]))
        yields = self.rate - np.log(forwards / np.where(spot > paid, spot - paid, np.nan)) / self.expiry
        yields = np.where(np.isnan(yields), self.yields, yields)
        # By their totals, since a short expiry's yield is mostly noise.
        yields = np.nan_to_num(self._filled(yields * self.expiry) / self._filled(0 * yields + self.expiry))
        forwards = np.where(np.isnan(forwards), (spot - paid) * np.exp((self.rate - yields) * self.expiry), forwards)
        return Terms(spot, self.expiry, self.rate, forwards, self.rate_source, tuple(notes), carry=carry)

    def _carry(self) -> Carry | None:
        """None if there are no dividends."""
        implied, known = self.implied, self.known
        if implied and implied.carry:
            if not self.source.given.pays_more:
                check_determined(implied.carry, implied.forwards.time)
            return implied.carry if len(implied.schedule.times) else None
        if known is None:
            return None
        if (is_asked := np.isnan(known.amounts)).any():
            raise undetermined(known.labels[is_asked][0], "no later expiry has both calls and puts")
        return Carry(known, np.array([known.amounts, np.nan * known.amounts]), *np.zeros((3, 2)))

    def _spot(self, from_forwards: np.ndarray) -> tuple[float, list[str]]:
        implied, spot, notes = self.implied, self.spot, []
        if implied and implied.carry:
            (quoted, error), (least, a_year) = implied.carry.spot, _OUT_OF_STEP[implied.american]
            spot = implied.spot or np.nan
            is_stale = least + a_year * implied.expiry[0] + 3 * error / quoted < abs(spot / quoted - 1) < 0.2
            if self.has_spot and is_stale and not self.source.given.spot:
                notes.append(
                    f"The file's spot, {spot:g}, is out of step with the quotes, so {quoted:.6g} was taken from them. "
                    "Pass --spot to set it."
                )
            spot = self.source.given.spot or (spot if spot > 0 and not is_stale else quoted)
        elif not self.has_spot:
            if np.isnan(from_forwards).all():
                raise InputError(
                    f"{self.source.name} has no spot price, and no call and put share a strike to imply one. "
                    "Pass --spot."
                )
            spot = from_forwards[~np.isnan(from_forwards)][0]
        if not self.has_spot:
            notes.append(f"There is no spot in the file, so {spot:.6g} was implied from parity. Pass --spot to set it.")
        return float(spot), notes

    def _filled(self, values: np.ndarray) -> np.ndarray:
        is_known = ~np.isnan(values)
        return np.interp(self.expiry, self.expiry[is_known], values[is_known]) if is_known.any() else values


def _imply(inquiries: list[_Inquiry], earlier: Implied | None) -> None:
    """For chains of one style of exercise."""
    if earlier:
        chains = {dataclasses.replace(earlier): inquiries[0]}
    else:
        rates = [np.where(each.seeks_rate, PRIOR_RATE, each.rate[each.places]) for each in inquiries]
        rows = Expiries.of(joined([each.pairs for each in inquiries]), np.hstack(rates), inquiries[0].american)
        chains = {
            each.started(own): each for each, own in zip(inquiries, parts(rows, list(map(len, rates))), strict=True)
        }
        explain(list(chains))
        settle(list(chains))
    days = {chain: own for chain, each in chains.items() if not earlier and (own := each.ex_days(chain)) is not None}
    for chain, each in chains.items():
        each.implied = chain
    for _ in range(2):  # the dividends and the rate each need the other
        find_dividends({chain: days[chain] for chain in chains if chain in days})
        _seek_rates(chains := {chain: each for chain, each in chains.items() if each.seeks_rate})
        chains = {
            chain: each
            for chain, each in chains.items()
            if chain in days and abs(each.rate[0] - PRIOR_RATE) > _LARGE_ERROR[0]
        }


def _seek_rates(chains: dict[Implied, _Inquiry]) -> None:
    """For each, the flat rate that its own European equivalents bear out."""
    going = list(chains)
    for _ in range(_RATE_STEPS):
        if not going:
            break
        found, going = dict(zip(going, evidence(going), strict=True)), []
        for chain, own in found.items():
            rate, inquiry = american_rate([own]), chains[chain]
            step = np.clip(rate.value - chain.rows.rate[0], -0.04, 0.04)
            if not abs(step) < max(_SAME_RATE, min(0.02 * rate.parity_error, 2e-4)):
                chain.rows = chain.rows._replace(rate=chain.rows.rate + step)
                going.append(chain)
            inquiry.rate, inquiry.rate_error = np.full_like(inquiry.rate, chain.rows.rate[0]), rate.parity_error
            inquiry.rate_source = (
                "the growth of the forwards" if rate.is_from_growth else f"{_PARITY}, less the early-exercise premium"
            )
        settle(going)


def _rate_warning(terms: Terms, error: float, american: bool) -> str:
    said = f"The quotes barely determine the rate: parity leaves it uncertain by {(error := min(error, 0.05)):.1%}."
    if american and (implied := terms.implied):
        at = np.abs(terms.expiry - 1.0).argmin()
        years, forward, rows = terms.expiry[at], terms.forward[at], implied.rows
        put = {"kind": "put", "strike": forward, "expiry": years, "forward": forward}
        put |= {"discount": np.exp(-terms.rate[at] * years), "spot": forward if terms.on_futures else terms.spot}
        vol = np.median(rows.vols[np.abs(implied.expiry - years).argmin()])
        delta, gamma, theta = greeks_apart(pd.DataFrame([put]), float(vol), error)
        said += (
            f" So the Greeks of the {365 * years:.0f}-day put at the forward could be out by {delta:.2g} in delta, "
            f"{gamma:.1%} in gamma and {theta:.1%} in theta, and those of deeper puts by more."
        )
    return f"{said} Pass --rate."


def _spot_from_deep_puts(pairs: Pairs) -> float:
    """Deep in the money a put is worth its payoff, so strike + call - put is the spot itself. NaN if none is deep."""
    is_deep = (np.isfinite(pairs.noise) & (pairs.call < 0.02 * pairs.put))[:1]
    return float(np.median((pairs.strike + pairs.gap)[:1][is_deep])) if is_deep.sum() >= 3 else np.nan


def _borrow_warnings(terms: Terms) -> list[str]:
    is_far = terms.expiry > 14 / 365  # sooner, a spot that is out of step passes for a yield
    yields = (terms.rate - np.log(terms.forward / terms.spot) / terms.expiry)[is_far]
    fee = terms.carry.borrow[0] if terms.carry else np.quantile(yields, 0.3) if len(yields) else 0.0
    if not fee > _HARD_TO_BORROW[terms.carry is None]:
        return []
    beyond = "beyond the dividends" if terms.carry else "unless that is a dividend"
    return [f"The forwards show a yield of {fee:.0%} a year, {beyond}. The stock looks hard to borrow."]


def expiry_names(quotes: pd.DataFrame) -> dict[float, str]:
    """Each expiry as its date, or failing that in days."""
    settlements = quotes.groupby("expiry")["settlement"].first()
    return {at: f"{365 * at:.4g} days" if pd.isna(day) else f"{day:%Y-%m-%d}" for at, day in settlements.items()}
