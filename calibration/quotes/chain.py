"""One date's quotes, cleaned, with the market that they imply."""

import dataclasses
import datetime as dt
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.display import Listing, fragment
from calibration.quotes.arbitrage import find_arbitrage
from calibration.quotes.by_delta import with_strikes
from calibration.quotes.dividends import entries_of, schedule_of
from calibration.quotes.forwards import infer_terms
from calibration.quotes.implying import Implied
from calibration.quotes.plausibility import in_strike_units, vol_warnings, with_kinds_checked
from calibration.quotes.screening import ABSURD_VOL, check_one_underlying, drop, screen
from calibration.quotes.style import Style, exercise_style
from calibration.quotes.terms import Given, Terms
from calibration.quotes.unknown_rate import NO_RATE, marked
from calibration.quotes.vols import black_prices, implied_vols
from calibration.readers.cells import Format
from calibration.readers.products import family, rule_of
from calibration.readers.quotes import Quotes, read_quotes
from calibration.readers.schema import checked
from calibration.readers.venues import OPEN, VENUES
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains

COLUMNS = ["line", "symbol", "settlement", "expiry", "strike", "kind", "bid", "ask", "mid", "volume"]
COLUMNS += ["forward", "discount", "bid_vol", "ask_vol", "vol", "used", "reason"]
# Below this share of the forward, a price is too near the pricer's own error to give a vol.
_LEAST_TIME_VALUE = 1e-7
_ARBITRAGE = "static arbitrage"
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

    def terms(self, implied: Implied | None = None) -> Terms:
        live = self.frame[self.frame["reason"] == ""]
        return infer_terms(self.name, live, self.given, self.exercise == "american", _now(self.frame), implied)


@dataclasses.dataclass(frozen=True, repr=False)
class Chain:
    """The options of one underlying on one date, as `read_chain` returns them.

    Attributes:
        market: the spot, and curves that give back each expiry's forward and discount factor.
        exercise: "european" or "american".
        notes, warnings: what was assumed, and what is in doubt.

    >>> from calibration import read_chain, synthetic
    >>> read_chain(synthetic.synthetic_quotes())
    <Chain of 480 European quotes from the DataFrame, 240 usable>
    """

    name: str
    quote_time: dt.datetime | None
    exercise: str
    market: jp.Market
    rate_source: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _frame: pd.DataFrame
    _screened: Screened
    _terms: Terms

    @property
    def spot(self) -> float:
        return float(self.market.spot)

    @property
    def _now(self) -> dt.datetime | None:
        return _now(self._frame)

    @property
    def _underlying(self) -> str:
        first = self._frame.iloc[int(np.argmax(self._frame["reason"] == ""))]
        return family(first["underlying"] or first["root"])

    def to_frame(self) -> pd.DataFrame:
        """A row for every option read. `reason` says why a quote is not `used`, and is empty if it is."""
        return public_columns(self._frame, self.rate_source)

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        usable = (self._frame["reason"] == "").sum()
        return f"<Chain of {len(self)} {self.exercise.title()} quotes from {self.name}, {usable} usable>"

    def _repr_html_(self) -> str:
        expiries = self._frame.loc[self._frame["reason"] == "", "expiry"]
        facts = {"Quoted": str(self.quote_time or "–"), "Spot": f"{self.spot:g}", "Expiries": str(expiries.nunique())}
        facts |= {reason.capitalize(): str(count) for reason, count in dropped_counts(self._frame).items()}
        return fragment(repr(self)[1:-1], [Listing("", list(facts), [list(facts.values())])], self.warnings)


def public_columns(frame: pd.DataFrame, rate_source: str, *extra: str) -> pd.DataFrame:
    frame = frame.assign(mid=np.nan, discount=np.nan, model_price=np.nan) if rate_source == NO_RATE else frame
    return frame.assign(used=frame["reason"] == "")[["file"] * bool(frame["file"].any()) + [*COLUMNS, *extra]]


def read_chain(
    source: Any,
    *,
    spot: float | None = None,
    rate: float | None = None,
    date: Any = None,
    dividend_yield: float | None = None,
    dividends: Any = None,
    exercise: str | None = None,
    expiry: Any = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    vol_unit: str | None = None,
    rate_unit: str | None = None,
    expiry_unit: str | None = None,
    future: bool = False,
    underlying: str | None = None,
    kind: str | None = None,
    delta_convention: str | None = None,
) -> Chain:
    """Read and clean one date's quotes. Forwards and discount factors come from put-call parity wherever they can.

    Args:
        source: a file, a DataFrame, nested records, or what yfinance's `option_chain` returns.
        spot, rate, dividend_yield, exercise, expiry: what the source lacks, or has wrong.
        dividends: `Dividends`, or amounts by ex-date or tenor, as in `{"2025-03-21": 1.7, "2025-06-20": None}`. An
            amount of None is implied from the quotes.
        future: the options are on futures, and each expiry may have its own.
        date: supplies the quote date, or picks one of several. With a time of day, it overrules the file.
        underlying, kind: a ticker, and "call" or "put". Each picks among those in the source, or says what it holds.
        columns: headers by meaning, as in `{"strike": "K"}`.
        decimal, date_order, vol_unit, rate_unit, expiry_unit: what the source leaves ambiguous. An error asks for each.
        delta_convention: for vols by delta: "spot", "forward", "spot-premium" or "forward-premium".

    >>> from calibration import read_chain, synthetic
    >>> print(f"{read_chain(synthetic.synthetic_quotes()).market.forward(1.0):.0f}")
    5126
    """
    check_given(given := Given(spot, rate, dividend_yield, dividends, future), exercise)
    stated = Format(columns or {}, decimal, date_order, vol_unit, rate_unit, expiry_unit, delta_convention)
    days = split_by_date(read_quotes(source, stated, date, expiry, underlying, kind))
    if len(days) > 1:
        raise InputError(
            f"{days[0].name} holds {len(days)} quote dates, from {day_of(days[0])} to {day_of(days[-1])}. "
            "Pick one with date=, or fit them all with calibrate_dates."
        )
    return build_chain(days[0], given, exercise)


def split_by_date(quotes: Quotes) -> list[Quotes]:
    # A row whose date cannot be read stays with its neighbours, to be dropped there as unreadable.
    days = quotes.frame["quote_time"].dt.normalize().ffill().bfill()
    return [
        quotes._replace(frame=frame.reset_index(drop=True)) for _, frame in quotes.frame.groupby(days, dropna=False)
    ]


def snapshots(quotes: Quotes) -> list[Quotes]:
    """One date's quotes, cut wherever the chain is quoted anew. Updates of a few options at a time are one snapshot."""
    frame = quotes.frame
    if frame["quote_time"].nunique() < 2:
        return [quotes]
    maturity = "settlement" if frame["settlement"].notna().any() else "expiry"
    contracts = frame.groupby([maturity, "strike", "kind", "root"], dropna=False).ngroup()
    seen: list[set[int]] = [set()]
    places = {}
    for time, own in contracts.groupby(frame["quote_time"]):
        if len(seen[-1].intersection(own)) > own.nunique() / 2:
            seen.append(set())
        seen[-1].update(own)
        places[time] = len(seen) - 1
    if np.median(list(map(len, seen))) <= contracts.nunique() / 2:
        return [quotes]
    parts = frame.groupby(frame["quote_time"].ffill().bfill().map(places))
    return [quotes._replace(frame=part.reset_index(drop=True)) for _, part in parts]


def merged(parts: list[Quotes]) -> Quotes:
    """One date's quotes from several files, such as one for each expiry."""
    if len(parts) == 1:
        return parts[0]
    frame = pd.concat([part.frame.assign(file=part.name) for part in parts], ignore_index=True)
    notes = dict.fromkeys(note for part in parts for note in part.notes)
    return parts[0]._replace(name=f"{parts[0].name} and {len(parts) - 1} more", frame=frame, notes=list(notes))


def day_of(quotes: Quotes) -> str | None:
    latest = quotes.frame["quote_time"].max()
    return None if pd.isna(latest) else f"{latest:%Y-%m-%d}"


def check_given(given: Given, exercise: str | None) -> None:
    jp.Market(1.0 if given.spot is None else given.spot, given.rate or 0.0, given.dividend_yield or 0.0)
    if (given.dividends is not None and entries_of(given.dividends) or given.dividend_yield) and given.future:
        raise InputError("A future pays no dividends: its price already allows for them. Leave them out.")
    if exercise is not None:
        domains.check_choice("exercise", exercise, ("european", "american"))


def build_chain(quotes: Quotes, given: Given, exercise: str | None, is_one_of_many: bool = False) -> Chain:
    return checked_chain(screened(quotes, given, exercise, is_one_of_many))


def screened(quotes: Quotes, given: Given, exercise: str | None, is_one_of_many: bool = False) -> Screened:
    notes = list(quotes.notes)
    is_by_delta = quotes.frame["delta"].notna().any()
    frame = (
        with_strikes(quotes.name, quotes.frame, given, quotes.delta_convention, notes) if is_by_delta else quotes.frame
    )
    frame = screen(frame, notes)
    require_quotes(quotes.name, frame, 1)
    check_one_underlying(quotes.name, frame)
    frame = with_kinds_checked(quotes.name, frame, notes)
    if frame["mid"].notna().any():
        frame = in_strike_units(quotes.name, frame, notes, given.rate)
    rule = rule_of(family(frame["root"].iloc[0] or frame["underlying"].iloc[0]), frame["venue"].iloc[0] or "none")
    if rule == "quarterly" and frame["settlement"].notna().any() and frame["mid"].notna().any():
        by_series = np.where(frame["settlement"].dt.time == OPEN, "american", "european")
        frame["style"] = frame["style"].where(frame["style"] != "", by_series)
    style, why, is_sure = Style(exercise, "--exercise says so") if exercise else exercise_style(frame, rule)
    if exercise:
        frame["style"] = exercise
    elif rule != "quarterly":
        drop(frame, (frame["kind"] == "put") & ~frame["style"].isin(["", style]), "another exercise style")
    if style == "american" and frame["mid"].isna().all():
        raise InputError(
            f"{quotes.name} gives vols, which are fitted as European. Leave out --exercise, or give prices."
        )
    notes.append(f"The options are taken as {style.title()}: {why}.")
    given = given._replace(dividends=schedule_of(given.dividends, _now(frame), is_one_of_many or given.pays_more))
    warnings = [_UNSURE.format(style.title(), why)] * (not is_sure)
    if family(frame["root"].iloc[0]) == "VIX":
        warnings.append(_VIX)
        frame["spot"], given = np.nan, given._replace(spot=None)
    if rule == "margined":
        notes.append("These options are margined like futures, so they are not discounted.")
        frame["rate"], given = np.nan, given._replace(rate=0.0)
    if frame["on_future"].any() and given.dividends is given.dividend_yield is given.spot is None:
        given = given._replace(future=True)
    if given.spot is None and quotes.spot_hint:
        notes.append(quotes.spot_hint)
    is_timed = quotes.origins.get("time") == "--date"
    return Screened(quotes.name, frame, given, style, tuple(dict.fromkeys(notes)), tuple(warnings), is_timed)


def checked_chain(source: Screened) -> Chain:
    chain = cleaned(source)
    of_vols = vol_warnings(source.name, chain._frame, source.is_timed_by_user)
    source = source._replace(warnings=(*source.warnings, *of_vols))
    return dataclasses.replace(chain, warnings=(*chain.warnings, *of_vols), _screened=source)


def require_quotes(name: str, frame: pd.DataFrame, least: int) -> None:
    usable = int((frame["reason"] == "").sum())
    if usable < least:
        dropped = ", ".join(f"{count} {reason}" for reason, count in dropped_counts(frame).items()) or "none"
        needed = f", and the fit needs at least {least}" if least > 1 else ""
        raise InputError(f"{name} has too few usable quotes: {usable} of {len(frame)}{needed}. Dropped: {dropped}.")


def dropped_counts(frame: pd.DataFrame) -> dict[str, int]:
    return {reason: int(count) for reason, count in frame["reason"].value_counts().items() if reason}


def corrected(chain: Chain, corrections: pd.DataFrame) -> Chain:
    """The chain, given a model's `premium` for early exercise, and the `vol_shift` that goes with it."""
    implied = chain._terms.implied
    return cleaned(
        chain._screened,
        implied and implied.corrected(corrections["premium"]),
        corrections,
        chain._frame["reason"] == _ARBITRAGE,
    )


def cleaned(
    source: Screened, implied: Implied | None = None, corrections: pd.DataFrame | None = None, is_arbitrage: Any = None
) -> Chain:
    name, screened, _, style, notes, warnings, _ = source
    is_live, terms = screened["reason"] == "", source.terms(implied)
    market, frame = marked(terms.market(style == "american"), terms.rate_source), terms.attach(screened)
    frame = frame if corrections is None else frame.assign(**corrections)
    in_the_money = np.where(
        frame["kind"] == "call", frame["strike"] < frame["forward"], frame["strike"] >= frame["forward"]
    )
    if screened["mid"].isna().all():
        unlabelled = frame["kind"] == ""
        frame["kind"] = frame["kind"].where(~unlabelled, np.where(frame["strike"] < frame["forward"], "put", "call"))
        frame.loc[is_live, "mid"] = black_prices(frame["vol"][is_live], frame[is_live])
        in_the_money &= frame.duplicated(["expiry", "strike"], keep=False).to_numpy() & ~unlabelled.to_numpy()
    else:
        is_american = american_rows(frame, style)
        for rows, american in [(is_live & is_american, True), (is_live & ~is_american, False)]:
            if rows.any():
                _add_vols(frame, rows, american)
        # The out-of-the-money option says the same more precisely. A file of one kind has no pairs, and keeps them all.
        in_the_money &= frame["kind"].where(is_live).groupby(frame["expiry"]).transform("nunique").to_numpy() > 1
    drop(frame, in_the_money, "in the money")
    drop(frame, ~frame["vol"].between(0, ABSURD_VOL), "no implied vol")
    live = frame[frame["reason"] == ""]
    time_value = black_prices(live["vol"], live, np.where(live["strike"] < live["forward"], "put", "call"))
    drop(
        frame, frame.index.isin(live.index[time_value < _LEAST_TIME_VALUE * live["forward"]]), "too far from the money"
    )
    live = frame[frame["reason"] == ""]
    drop(
        frame, frame.index.isin(live.index[find_arbitrage(live)]) if is_arbitrage is None else is_arbitrage, _ARBITRAGE
    )

    return Chain(
        name,
        _latest(frame),
        style,
        market,
        terms.rate_source,
        (*notes, *terms.notes),
        (*warnings, *terms.warnings),
        checked(frame),
        source,
        terms,
    )


def american_rows(frame: pd.DataFrame, exercise: str) -> pd.Series:
    """A European chain on futures may hold an American series. Its vols are those of American prices under Black."""
    return (frame["on_future"] & (frame["style"] == "american")) | (exercise == "american")


def _latest(frame: pd.DataFrame) -> dt.datetime | None:
    latest = frame["quote_time"].max()
    return None if pd.isna(latest) else latest.to_pydatetime()


def _now(frame: pd.DataFrame) -> dt.datetime | None:
    return VENUES[frame["venue"].iloc[0]].aware(_latest(frame))


def _add_vols(frame: pd.DataFrame, is_live: pd.Series, american: bool) -> None:
    live = frame[is_live]
    frame.loc[is_live, "vol"] = implied_vols(live["mid"], live, american)
    if live["bid"].notna().any():
        # A bid with no vol is below intrinsic value, and an ask with none is above every vol.
        frame.loc[is_live, "bid_vol"] = np.nan_to_num(implied_vols(live["bid"], live, american), nan=0.0)
        frame.loc[is_live, "ask_vol"] = implied_vols(live["ask"], live, american)
        frame["ask_vol"] = frame["ask_vol"].fillna(2 * frame["vol"] - frame["bid_vol"])
