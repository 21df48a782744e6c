"""A fit together with the quotes that made it."""

import dataclasses
import functools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration.fitting.minimum import Minimum
from calibration.fitting.vector import slots_of, vector_of
from calibration.quotes.chain import public_columns
from calibration.quotes.vols import american_vegas, black_vegas
from calibration.report.folders import save_one
from calibration.results.saved import SavedFit
from jaxopt_pricing.toolkit import domains, flat_parameters, with_parameters


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(SavedFit):
    """What `calibrate` returns: a `SavedFit` that still has its quotes. It can be pickled.

    >>> import jaxopt_pricing as jp
    >>> from calibration import calibrate, read_chain, synthetic
    >>> calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes).quote_sensitivities().shape
    (240, 1)
    """

    _frame: pd.DataFrame
    _minimum: Minimum

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write `fit.json`, `chain.csv` and `report.html`, each whole or not at all."""
        save_one(self, Path(directory), has_report=True)

    def to_frame(self) -> pd.DataFrame:
        """A row for every option read, with its fate, the model's price and vol, and how rich it is."""
        extra = ["weight", "model_price", "model_vol", "vol_error"]
        frame = public_columns(self._frame, self.rate_source, *extra)
        half_spread = (frame["ask"] - frame["bid"]) / 2
        return frame.assign(
            half_spreads_rich=(frame["mid"] - frame["model_price"]) / half_spread.where(half_spread > 0)
        )

    def quote_sensitivities(self, per: str = "price") -> pd.DataFrame:
        """How each parameter moves with each used quote's "price" or "vol", with forwards and weights held fixed.

        Rows are indexed as in `to_frame`. A parameter that is fixed or at a bound does not move.
        """
        domains.check_choice("per", per, ("price", "vol"))
        used = self._frame[self._frame["reason"] == ""]
        found = pd.DataFrame(self._gradients, used.index, [slot.label for slot in slots_of(self.model)])
        return found if per == "vol" else found.div(self._vegas(used), axis=0)

    def hedge_ratios(
        self, option: Any, per: str = "price", method: jp.Method | None = None, key: Any = None
    ) -> pd.Series:
        """How the total value of `option`, priced from this fit, moves with each used quote.

        Per price, these are the amounts of the listed options that replicate its exposure to the fit. It takes any
        contract, and a `method` and `key` as `price` does. A simulation with no key uses key 0.
        """
        found = jp.greeks(option, self.market, self.model, method, key=jax.random.key(0) if key is None else key)
        options = tuple(range(found.price.ndim))
        sensitivities = {
            name: np.sum(np.asarray(derivative), options) for name, derivative in flat_parameters(found.model).items()
        }
        return self.quote_sensitivities(per) @ vector_of(with_parameters(self.model, sensitivities))

    @functools.cached_property
    def _gradients(self) -> np.ndarray:
        return self._minimum.sensitivities()

    def _vegas(self, used: pd.DataFrame) -> np.ndarray:
        if self.exercise == "european":
            return black_vegas(used["vol"], used)
        return american_vegas(used)
