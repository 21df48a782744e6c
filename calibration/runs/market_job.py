"""The calibration of one of a market's many names."""

import jax
import pandas as pd

import jaxopt_pricing as jp
from calibration.calibrating import Job
from calibration.fitting.american import prices_within_spreads
from calibration.fitting.batching import Gathering
from calibration.fitting.objective import Objective
from calibration.fitting.quotes import Sheet
from calibration.fitting.search import Run, Search
from jaxopt_pricing.toolkit import spare_periods

_FEW, _EXPIRIES, _STRIKES = 8, 32, 128  # a chain with more than a few expiries gets at least this much room


class MarketJob(Job):
    """Names are padded to fewer shapes than lone chains, so that fewer programs compile and batches are fuller."""

    gathering: Gathering | None = None

    def _roomy(self, sheet: Sheet) -> Sheet:
        expiries, strikes = (quotes := sheet.quotes.roomy()).vol.shape
        if expiries > _FEW:
            quotes = quotes.padded(max(expiries, _EXPIRIES), max(strikes, _STRIKES))
        return sheet._replace(quotes=quotes)

    def _spare_periods(self, count: int) -> int:
        return spare_periods(count, _EXPIRIES * (count > _FEW))

    def _for_pricing(self, model: jp.Model) -> jp.Model:
        return self.recipe.roomy(model, self.priced["expiry"].max())

    def _american_prices(self, model: jp.Model, round_number: int) -> tuple[pd.Series, bool]:
        """The coarse grid is one more program to compile, which many names repay."""
        return prices_within_spreads(self.priced, self.chain.market, model, round_number == 1), round_number > 1

    def _run(self, objective: Objective, search: Search) -> Run:
        if self.gathering is None:
            return super()._run(objective, search)
        return jax.device_get(self.gathering(self.optimizer, objective, search))
