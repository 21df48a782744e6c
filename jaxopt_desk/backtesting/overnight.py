"""The options that are quoted on two days running, and what a fit of the first says of them."""

import itertools

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.marking.listed import GREEKS, Listed, at_vols
from calibration.quotes.chain import Chain
from calibration.readers.venues import VENUES
from calibration.results.saved import SavedFit
from jaxopt_pricing.toolkit import ignoring

LEAST_DELTA, LEAST_DAYS = 0.05, 14
_CONTRACT = ["settlement", "strike", "kind"]
_SAME = 0.95  # the share of unchanged quotes at which a day is a copy of the last


def _quotes(chain: Chain) -> pd.DataFrame:
    frame = chain.to_frame()
    return frame[frame["reason"].isin(["", "in the money"]) & frame["settlement"].notna()].drop_duplicates(_CONTRACT)


def is_repeat(chain: Chain, last: Chain) -> bool:
    """Whether it is the last day's quotes under a new date, as files are on holidays."""
    both = _quotes(last).merge(_quotes(chain), on=_CONTRACT)
    return bool(len(both)) and np.isclose(both["mid_x"], both["mid_y"], rtol=1e-9).mean() > _SAME


def running_days(chains: dict[str, Chain]) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """The neighbouring pairs of days; and those left out, for having more trading days between them than is usual."""
    pairs, gaps = list(itertools.pairwise(chains)), []
    for first, second in pairs:
        venue = VENUES[chains[first]._frame["venue"].iloc[0]]
        gaps.append(venue.sessions_after(*(pd.Timestamp(chains[day].quote_time).date() for day in (first, second))))
    is_near = np.less_equal(gaps, 1.5 * max(float(np.median(gaps or [1])), 1.0))
    return list(itertools.compress(pairs, is_near)), list(itertools.compress(pairs, ~is_near))


def overnight(fit: SavedFit, today: Chain, tomorrow: Chain) -> pd.DataFrame:
    """For the liquid options that are out of the money today: the errors of the fitted vol and of each hedge."""
    both = _quotes(today).query("used").merge(_quotes(tomorrow), on=_CONTRACT, suffixes=("", "_next"))
    both = both[(365 * both["expiry"] >= LEAST_DAYS) & both["vol_next"].notna()]
    if both.empty:
        return pd.DataFrame()
    option = jp.Option(both["strike"].to_numpy(), both["expiry"].to_numpy(), both["kind"].to_numpy(), fit.exercise)
    black = at_vols(lambda *inputs: jp.greeks(*inputs, only=GREEKS), option, fit.market, both["vol"].to_numpy())
    listed = Listed(fit._marks, option)
    market = listed.greeks(1.0)
    with ignoring(jp.AccuracyWarning):
        model = np.asarray(jp.greeks(option, fit.market, fit.model, only="delta").delta)
    # The forward's return allows for interest and for any dividend, and is of one moment with the quotes.
    growth, change = both["forward_next"] / both["forward"] - 1, both["mid_next"] - both["mid"]
    move = growth * np.asarray(fit.market.underlying(option.expiry).spot)
    deltas = {"black": black.delta, "model": model, "market": market.delta}
    found = pd.DataFrame(
        {"days": 365 * both["expiry"], "delta": np.abs(black.delta), "vol_error": listed.points.vol - both["vol_next"]}
        | {name: change - delta * move for name, delta in deltas.items()}
        | {"per_stickiness": market.vega * listed.points.skew * growth}  # what one more of it takes from the error
    )
    return found[found["delta"] >= LEAST_DELTA].dropna()
