"""The change in each position's value between two fits, split by cause.

Delta and gamma are the earlier fit's market Greeks. The other parts come from pricing again, a step at a time: the
days, then each expiry's vol at the money, then the rest of the smile, and then the rates and dividends.
"""

from typing import Any

import numpy as np
import pandas as pd

from calibration.marking.greeks import prices
from calibration.marking.listed import Listed
from calibration.marking.moving import Mover
from calibration.marking.surface import Marks, Move
from jaxopt_desk.book.holdings import LINEAR
from jaxopt_desk.book.valuing import Valuer, dividends_paid, exotic_prices
from jaxopt_pricing.toolkit import Futures

CAUSES = ["delta", "gamma", "theta", "vega", "smile", "rates_and_dividends", "unexplained"]


def explained(book: pd.DataFrame, before: Marks, now: Marks, years: float, stickiness: float) -> pd.DataFrame:
    """For one unit of each position. One that has expired in between ends at its payoff on today's spot."""
    book = book.assign(**{name: book[name].where(book["product"] == "stock") for name in LINEAR})
    earlier = Valuer(book.assign(**{name: book[name] + years for name in ("expiry", "next_date", "start")}), before)
    greeks, spot = earlier.greeks(stickiness), float(before.market.spot)
    move = Move(
        float(now.market.spot / Move(years=years).market(before.market).spot), years=years, stickiness=stickiness
    )
    own_spot = (
        before.forward(book["expiry"].fillna(0).clip(lower=0) + years) if isinstance(now.market, Futures) else spot
    )
    change = np.where(earlier.is_stock, earlier.level * spot, own_spot) * (move.ratio - 1)
    # Still; after the days; and the spot; the vols at the money; all the vols; the rates; and today's own price.
    steps = np.zeros((7, len(book)))
    steps[:3] = [earlier.prices(each)[0] for each in (Move(), Move(years=years), move)]
    steps[:3, earlier.is_stock] -= np.array([[0.0], [1.0], [1.0]]) * (paid := dividends_paid(before.market, years))
    steps[3:] = steps[2] + np.array([[0.0], [0.0], [paid], [paid]]) * earlier.is_stock
    for place, (rows, contract) in enumerate(earlier.batches):
        if earlier.is_listed(contract):
            listed, amounts = earlier.listed(place)
            found = _listed_steps(listed, now, move)
            steps[3:6, rows] = found if amounts is None else (amounts * found).sum(axis=1)
        else:
            steps[3:6, rows] = _exotic_steps(contract, before, now, move)
        steps[6, rows] = prices(now, contract.aged(np.minimum(years, contract.expiry)))
    parts = {"delta": greeks["delta"] * change, "gamma": greeks["gamma"] * change**2 / 2}
    parts |= {"theta": steps[1] - steps[0]} | dict(zip(CAUSES[3:6], np.diff(steps[2:6], axis=0), strict=True))
    table = pd.DataFrame({"change": steps[6] - greeks["price"]} | parts)
    return table.assign(unexplained=table["change"] - table[CAUSES[:-1]].sum(axis=1, skipna=False))


def _listed_steps(listed: Listed, now: Marks, move: Move) -> np.ndarray:
    """The vol at the money is that of the strike at today's forward, on each of the two days."""
    left = np.maximum(listed.points.expiry - move.years, 0.0)
    today, vols = now.points(listed.option.strike, left), listed.vols(move)
    rise = today.atm - move.vols(
        listed.marks.without_events(move.years).points(now.forward(left), listed.points.expiry)
    )
    risen = np.maximum(vols + rise, 0.2 * vols)
    stages = [(risen, None), (today.vol, None), (today.vol, now.market)]
    return np.array([listed.prices(move, *stage) for stage in stages])


def _exotic_steps(contract: Any, before: Marks, now: Marks, move: Move) -> np.ndarray:
    expiry = float(np.max(contract.expiry))
    left = max(expiry - move.years, 1e-6)
    rise = now.points(1.0, left).atm - move.vols(before.without_events(move.years).points(now.forward(left), expiry))
    risen = Mover(before, move.years, left).after(move._replace(vol=float(rise)))
    stages = [(risen.market, risen.model), (risen.market, now.model), (now.market, now.model)]
    return np.array([exotic_prices(contract, *stage, move.years, now.mixing) for stage in stages])
