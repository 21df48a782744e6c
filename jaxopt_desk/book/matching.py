"""Which fit each position belongs to."""

import datetime as dt
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from calibration.readers.listings import listed
from calibration.readers.products import family, product_of
from jaxopt_desk.book.basis import Basis
from jaxopt_desk.positions.account import Account
from jaxopt_desk.positions.terms import ticker_of
from jaxopt_pricing import InputError
from jaxopt_pricing.toolkit import Futures, domains


class Matched(NamedTuple):
    fitted: dict[str, tuple[pd.DataFrame, Basis]]
    shares: dict[str, pd.DataFrame]  # that have a price and no fit
    notes: list[str]
    warnings: list[str]


def matched(account: Account, bases: dict[str, Basis], picked: str | None, skips_unfitted: bool) -> Matched:
    rows, picked, notes = account.rows, family(ticker_of(picked or "")), []
    if "" in bases:
        options = rows["underlying"][(rows["underlying"] != "") & (rows["product"] != "stock")]
        named = set(options if len(options) else rows["underlying"]) - {""}
        if len(named) > 1 and not picked:
            raise InputError(f"The fit names no underlying, and {account.name} has {listed(named)}. Pass --underlying.")
        bases = {(name := picked or min(named, default="")): bases[""]}
        notes += [f"The fit does not name its underlying, so it is taken to be {name}."] * bool(name)
    is_unnamed = (rows["underlying"] == "") & (rows["product"] != "other")
    if is_unnamed.any() and not picked and len(bases) != 1:
        line = rows["line"][is_unnamed].iloc[0]
        raise InputError(
            f"Line {line} of {account.name} names no underlying. Add a column of them, or pass --underlying."
        )
    rows = rows.assign(underlying=rows["underlying"].mask(is_unnamed, picked or next(iter(bases), "")))
    if picked:
        if picked not in (held := set(rows["underlying"])):
            raise InputError(f"{account.name} has no positions on {picked}. It has {listed(held - {''})}.")
        notes += [f"Only the positions on {picked} are shown."] * (len(held) > 1)
        rows = rows[rows["underlying"] == picked]

    has_fit = pd.Series([_suits(row, bases.get(row["underlying"])) for row in rows.to_dict("records")], rows.index)
    is_share = ~has_fit & (rows["product"] == "stock") & ~rows["is_future"] & (rows["mark"].abs() > 0)
    is_share &= ~rows["underlying"].isin(rows["underlying"][has_fit])
    unfitted, warnings = rows[~has_fit & ~is_share], []
    names = unfitted["underlying"].where(unfitted["underlying"] != "", unfitted["symbol"])
    names = names + (unfitted["venue"] == "futures").map({True: " futures", False: ""})
    if len(unfitted) and (not skips_unfitted or len(unfitted) == len(rows)):
        fits = f"the fit{' is' if len(bases) == 1 else 's are'} on {listed(set(bases))}" if bases else "there is no fit"
        raise InputError(
            f"Line {unfitted['line'].iloc[0]} of {account.name} is on {names.iloc[0]}, but {fits}. Add a --fit for "
            f"{listed(set(names))}, pick one underlying with --underlying, or pass --skip-unfitted."
        )
    if len(unfitted):
        lines = ", ".join(map(str, unfitted["line"]))
        warnings.append(f"Every total leaves out {listed(set(names))}, for want of a fit: line {lines}.")
    shares = dict(iter(rows[is_share].groupby("underlying")))
    notes += [f"Shares of {listed(set(shares))} have no fit, and are at the file's own prices."] * bool(shares)
    return Matched(
        {name: (own, bases[name]) for name, own in rows[has_fit].groupby("underlying")}, shares, notes, warnings
    )


def on_one_date(
    fitted: dict[str, tuple[pd.DataFrame, Basis]], stickiness: float
) -> dict[str, tuple[pd.DataFrame, Basis]]:
    """A fit that has missed trading days is moved to the latest one's time, and to the spot that its positions give."""
    taken = {
        name: dt.datetime.fromisoformat(basis.fit.quote_time)
        for name, (_, basis) in fitted.items()
        if basis.fit.quote_time
    }
    found = dict(fitted)
    for name, time in taken.items():
        (rows, basis), latest = fitted[name], fitted[newest := max(taken, key=taken.__getitem__)][1]
        # Another exchange's last close may well be yesterday's.
        if basis.clock.venue.sessions_after(time.date(), taken[newest].date()) <= (
            basis.clock.venue != latest.clock.venue
        ):
            continue
        shares = rows["mark"].abs()[(rows["product"] == "stock") & ~rows["is_future"]]
        if not (spot := pd.concat([shares, rows["underlying_price"]]).replace(0, np.nan).median()) > 0:
            raise InputError(
                f"The fit of {name} is of {time:%Y-%m-%d}, but that of {newest} is of {taken[newest]:%Y-%m-%d}, and "
                f"the positions give no price for {name} to move it to. Fit it again, or pick one with --underlying."
            )
        found[name] = rows, basis._replace(clock=basis.clock._replace(now=latest.clock.now)).marked(spot, stickiness)
    return found


def _suits(row: dict, basis: Basis | None) -> bool:
    """A stock and a future may share a ticker, as Colgate and crude oil do, and so may a fund and a coin."""
    if basis is None or row["product"] == "other":
        return False
    venue = basis.clock.venue.name
    if row["venue"] == "futures":
        return isinstance(basis.fit.market, Futures)
    is_occ = row["venue"] == "us" and row["symbol"].count(" ") < 2
    return not (is_occ and venue not in ("", "us")) and (row["venue"] != "crypto" or venue in ("", "crypto"))


def currency_of(rows: pd.DataFrame, basis: Basis) -> str:
    venue, stated = basis.clock.venue, set(rows["currency"]) - {""}
    of_fit = getattr(product_of(basis.underlying, venue.name), "currency", venue.currency)
    if len(stated | {of_fit} - {""}) > 1:
        raise InputError(
            f"{basis.underlying} is in both {' and '.join(sorted(stated | {of_fit} - {''}))}, which are never added."
        )
    return of_fit or min(stated, default="")


def checked_betas(betas: Mapping[str, float], underlyings: list[str]) -> dict[str, float]:
    found = {
        family(ticker_of(name)): float(domains.REAL.check(f"The beta of {name}", beta)) for name, beta in betas.items()
    }
    if strays := found.keys() - set(underlyings):
        raise InputError(f"--beta names {listed(strays)}, but the positions are on {listed(set(underlyings) - {''})}.")
    return found
