"""The calibration of one of a market's many names."""

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.calibrating import Job
from calibration.fitting.american import prices_within_spreads
from calibration.fitting.quotes import Sheet
from jaxopt_pricing.toolkit import replace, spare_periods

_FEW, _EXPIRIES, _STRIKES = 8, 32, 128  # a chain with more than a few expiries gets at least this much room


class MarketJob(Job):
    """Names are padded to fewer shapes than lone chains, so that fewer programs compile and batches are fuller."""

    _grid_errors: pd.Series | None = None

    def _roomy(self, sheet: Sheet) -> Sheet:
        expiries, strikes = (quotes := sheet.quotes.roomy()).vol.shape
        if expiries > _FEW:
            quotes = quotes.padded(max(expiries, _EXPIRIES), max(strikes, _STRIKES))
        return sheet._replace(quotes=quotes)

    def _spare_periods(self, count: int) -> int:
        return spare_periods(count, _EXPIRIES * (count > _FEW))

    def _for_pricing(self, model: jp.Model) -> jp.Model:
        return self.recipe.roomy(model, self.priced["expiry"].max())

    def _american_prices(self, model: jp.Model) -> tuple[pd.Series, bool]:
        """In more programs than a lone chain's, which many names repay. With no dividend, a row needs one solve."""
        market, errors = self.chain.market, self._grid_errors
        is_sooner = self.priced["expiry"] < (market.dividends.times[0] * (1 - 1e-5) if market.dividends else np.inf)
        found = pd.concat(
            prices_within_spreads(quotes, replace(market, dividends=None) if is_so else market, model, errors)
            for is_so, quotes in self.priced.groupby(is_sooner)
        ).reindex(self.priced.index)
        self._grid_errors = found["error"]
        return found["price"], errors is not None
