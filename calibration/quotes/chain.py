"""One date's quotes, cleaned, with the market that they imply."""

import dataclasses
import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.display import Listing, fragment
from calibration.quotes.arbitrage import find_arbitrage
from calibration.quotes.dividends import entries_of
from calibration.quotes.forwards import infer_terms
from calibration.quotes.plausibility import vol_warnings
from calibration.quotes.premiums import Outlook, premiums
from calibration.quotes.screened import Screened, screened
from calibration.quotes.screening import ABSURD_VOL, drop, dropped_counts
from calibration.quotes.stacking import one_table, tables
from calibration.quotes.terms import Given, Terms
from calibration.quotes.unknown_rate import NO_RATE, marked
from calibration.quotes.vols import black_prices, implied_vols
from calibration.readers.cells import Format
from calibration.readers.products import family
from calibration.readers.quotes import Quotes, read_quotes
from calibration.readers.schema import checked
from calibration.readers.snapshots import day_of, split_by_date
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import domains

COLUMNS = ["line", "symbol", "settlement", "expiry", "strike", "kind", "bid", "ask", "mid", "volume"]
COLUMNS += ["forward", "discount", "bid_vol", "ask_vol", "vol", "used", "reason"]
# Below this share of the forward, a price is too near the pricer's own error to give a vol.
_LEAST_TIME_VALUE = 1e-7
_ARBITRAGE = "static arbitrage"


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
        return self._screened.now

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


def check_given(given: Given, exercise: str | None) -> None:
    jp.Market(1.0 if given.spot is None else given.spot, given.rate or 0.0, given.dividend_yield or 0.0)
    if (given.dividends is not None and entries_of(given.dividends) or given.dividend_yield) and given.future:
        raise InputError("A future pays no dividends: its price already allows for them. Leave them out.")
    if exercise is not None:
        domains.check_choice("exercise", exercise, ("european", "american"))


def build_chain(quotes: Quotes, given: Given, exercise: str | None, is_one_of_many: bool = False) -> Chain:
    return cleaned(screened([quotes], [given], exercise, is_one_of_many))[0]


def cleaned(sources: Sequence[Screened]) -> list[Chain]:
    frame = _with_vols(sources, terms := infer_terms(sources))
    live = frame[frame["reason"] == ""]
    is_american = american_rows(live, np.array([each.exercise for each in sources])[live["chain"]]).to_numpy()
    drop(frame, frame.index.isin(live.index[find_arbitrage(live, is_american)]), _ARBITRAGE)
    has_dividends = np.array([each.carry is not None for each in terms])[live["chain"]]
    if len(paying := live[is_american & has_dividends]):
        frame.loc[paying.index, "vol_shift"] = _dividend_shifts(paying, terms)
    doubts = vol_warnings([each.name for each in sources], frame, [each.is_timed_by_user for each in sources])
    sources = [each._replace(warnings=(*each.warnings, *own)) for each, own in zip(sources, doubts, strict=True)]
    return list(map(_chain, sources, terms, tables(frame)))


def corrected_terms(chain: Chain, premiums: pd.Series) -> Terms:
    """Given a model's premiums for early exercise."""
    implied = chain._terms.implied
    return infer_terms([chain._screened], implied and implied.corrected(premiums))[0]


def corrected(chain: Chain, terms: Terms, corrections: pd.DataFrame) -> Chain:
    """The chain on those terms, with each quote's `premium` and the `vol_shift` that goes with it."""
    frame = _with_vols([chain._screened], [terms]).assign(**corrections)
    drop(frame, chain._frame["reason"] == _ARBITRAGE, _ARBITRAGE)
    return _chain(chain._screened, terms, frame)


def _chain(source: Screened, terms: Terms, frame: pd.DataFrame) -> Chain:
    market = marked(terms.market(source.exercise == "american"), terms.rate_source)
    said = (*source.notes, *terms.notes), tuple(dict.fromkeys((*source.warnings, *terms.warnings)))
    quote_time = source.now and source.now.replace(tzinfo=None)
    return Chain(
        source.name, quote_time, source.exercise, market, terms.rate_source, *said, checked(frame), source, terms
    )


def _with_vols(sources: Sequence[Screened], terms: Sequence[Terms]) -> pd.DataFrame:
    """All their quotes as one table, each with its forward, its discount and its vols, or a reason to drop it."""
    frame = one_table([each.frame for each in sources])
    chain, is_live = frame["chain"].to_numpy(), (frame["reason"] == "").to_numpy()
    places, curves = _places(frame, terms), np.hstack([[each.rate, each.forward] for each in terms])
    rate, forward = np.where(places < 0, np.nan, curves[:, places])
    spots = np.array([np.nan if each.on_futures else each.spot for each in terms])[chain]
    frame["forward"], frame["spot"] = forward, np.where(np.isnan(spots), forward, spots)
    frame["discount"] = np.exp(-rate * frame["expiry"])

    is_low, has_price = frame["strike"] < forward, np.array([each.has_prices for each in sources])[chain]
    in_the_money = np.where(frame["kind"] == "call", is_low, frame["strike"] >= forward)
    if not has_price.all():
        unlabelled, rows = (frame["kind"] == "").to_numpy() & ~has_price, is_live & ~has_price
        frame["kind"] = frame["kind"].mask(unlabelled, np.where(is_low, "put", "call"))
        frame.loc[rows, "mid"] = black_prices(frame["vol"][rows], frame[rows])
        in_the_money &= has_price | (
            frame.duplicated(["chain", "expiry", "strike"], keep=False).to_numpy() & ~unlabelled
        )
    is_american = american_rows(frame, np.array([each.exercise for each in sources])[chain]).to_numpy()
    for american in (True, False):
        if (rows := is_live & has_price & (is_american == american)).any():
            _add_vols(frame, rows, american)
    # The out-of-the-money option says the same more precisely. A file of one kind has no pairs, and keeps them all.
    kinds = (
        np.bincount(places[is_live], (frame["kind"] == kind)[is_live], curves.shape[1]) for kind in ("call", "put")
    )
    drop(frame, in_the_money & (~has_price | np.logical_and(*kinds)[places]), "in the money")
    drop(frame, ~frame["vol"].between(0, ABSURD_VOL), "no implied vol")
    live = frame[frame["reason"] == ""]
    time_value = black_prices(live["vol"], live, np.where(live["strike"] < live["forward"], "put", "call"))
    drop(
        frame, frame.index.isin(live.index[time_value < _LEAST_TIME_VALUE * live["forward"]]), "too far from the money"
    )
    return frame


def _places(frame: pd.DataFrame, terms: Sequence[Terms]) -> np.ndarray:
    """Each row's place among all the chains' expiries, end to end, or -1."""
    expiries = np.hstack([[0 * each.expiry + chain, each.expiry] for chain, each in enumerate(terms)])
    return pd.MultiIndex.from_arrays(expiries).get_indexer(pd.MultiIndex.from_frame(frame[["chain", "expiry"]]))


def _dividend_shifts(quotes: pd.DataFrame, terms: Sequence[Terms]) -> np.ndarray:
    """An American vol is implied on a flat yield. With cash dividends it lies this far above the European vol."""
    rows = _places(quotes, terms)
    columns = quotes.groupby(rows).cumcount().to_numpy()
    laid_out = np.full((2, sum(len(each.expiry) for each in terms), columns.max() + 1), np.nan)
    laid_out[:, rows, columns] = quotes["strike"], quotes["vol"]
    found = premiums([Outlook.of(each.expiry, each.rate, each.forward, each.carry) for each in terms], *laid_out)
    europeans = quotes["mid"] - found[rows, 1 * (quotes["kind"] == "put"), columns]
    return np.nan_to_num(quotes["vol"] - implied_vols(europeans, quotes))


def american_rows(frame: pd.DataFrame, exercise: Any) -> pd.Series:
    """A European chain on futures may hold an American series. Its vols are those of American prices under Black."""
    return (frame["on_future"] & (frame["style"] == "american")) | (exercise == "american")


def _add_vols(frame: pd.DataFrame, rows: np.ndarray, american: bool) -> None:
    frame.loc[rows, "vol"] = implied_vols(frame["mid"][rows], frame[rows], american)
    if (rows := rows & frame["bid"].notna().to_numpy()).any():
        live = frame[rows]
        # A bid with no vol is below intrinsic value, and an ask with none is above every vol.
        bid, ask = np.nan_to_num(implied_vols(live["bid"], live, american)), implied_vols(live["ask"], live, american)
        frame.loc[rows, "bid_vol"], frame.loc[rows, "ask_vol"] = (
            bid,
            np.where(np.isnan(ask), 2 * live["vol"] - bid, ask),
        )
