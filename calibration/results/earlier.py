"""What a refit takes from an earlier fit."""

import datetime as dt

import numpy as np
import pandas as pd

from calibration.fitting.recipe import Earlier
from calibration.fitting.vector import template_of
from calibration.quotes.chain import Chain, cleaned, corrected, corrected_terms
from calibration.quotes.dividends import schedule_of
from calibration.readers.venues import VENUES
from calibration.results.saved import SavedFit
from jaxopt_pricing import InputError

_RECENT = 5 / 365


def years_since(fit: SavedFit, now: dt.datetime | None) -> float:
    """On the fit's own clock. It is 0 if either time is unknown."""
    if fit.quote_time is None or now is None:
        return 0.0
    return float(VENUES.get(fit.venue, VENUES[""]).years(dt.datetime.fromisoformat(fit.quote_time), now)[0])


def earlier_of(fit: SavedFit, chain: Chain) -> Earlier:
    if fit.underlying and chain._underlying and fit.underlying != chain._underlying:
        raise InputError(f"The earlier fit is of {fit.underlying}, but {chain.name} is of {chain._underlying}.")
    return Earlier(template_of(fit.model), years_since(fit, chain.quote_time), fit.rmse_vol, fit.liquid_inside_spread)


def events_ahead(fit: SavedFit, elapsed: float, last_expiry: float) -> np.ndarray:
    times = np.array([move["time"] for move in fit.moves if move["is_event"]]) - elapsed
    return times[(times > 0) & (times <= last_expiry)]


def with_dividends(chain: Chain, fit: SavedFit, elapsed: float) -> Chain:
    """The chain with the dividends that the fit was given and are still to come, unless it was given its own."""
    ahead, source = [row for row in fit.dividends if row["time"] > elapsed and not row.get("found")], chain._screened
    if not ahead or source.given.dividends is not None or source.given.future:
        return chain
    schedule = schedule_of([(row["time"] - elapsed, row["amount"]) for row in ahead], None)
    given = source.given._replace(dividends=schedule, pays_more=any(row.get("found") for row in fit.dividends))
    return cleaned([source._replace(given=given, notes=(*source.notes, "The dividends are the earlier fit's."))])[0]


def with_shifts(chain: Chain, fit: SavedFit, elapsed: float) -> Chain:
    """The chain with a recent fit's corrections for early exercise, if it still has them. They spare some rounds."""
    before = getattr(fit, "_frame", None)
    if before is None or chain.exercise != "american" or abs(elapsed) > _RECENT or before["premium"].isna().all():
        return chain
    frame, smiles = chain._frame, before[before["vol"].notna()].sort_values("moneyness").groupby(["settlement", "kind"])
    found, moneyness = np.zeros((2, len(frame))), (frame["strike"] / frame["forward"]).to_numpy()
    known = np.array([smiles.obj["moneyness"], smiles.obj["vol_shift"], smiles.obj["premium"] / smiles.obj["forward"]])
    found[1] = np.nan
    for key, rows in frame.groupby(["settlement", "kind"]).indices.items():
        if key in smiles.indices:
            places, *columns = known[:, smiles.indices[key]]
            found[:, rows] = [np.interp(moneyness[rows], places, each) for each in columns]
    corrections = pd.DataFrame({"vol_shift": np.nan_to_num(found[0]), "premium": found[1] * frame["forward"]})
    return corrected(chain, corrected_terms(chain, corrections["premium"]), corrections)
