"""The fits of several dates."""

from typing import Any, NamedTuple

import pandas as pd

from calibration.results.saved import SavedFit


class History(NamedTuple):
    """What `calibrate_dates` returns.

    >>> from calibration import History
    >>> History({}, {"2025-01-15": "too few quotes"}).to_frame().values.tolist()
    [['2025-01-15', 'too few quotes']]
    """

    fits: dict[str, SavedFit]  # by date
    failures: dict[str, str]  # the reason, by date or by file

    def to_frame(self) -> pd.DataFrame:
        """A row for each date: the parameters and the error, or the `failure`."""
        rows: list[dict[str, Any]] = [
            {"date": day, "spot": fit.market.spot, **fit._trends}
            | {"rmse_vol": fit.rmse_vol, "quotes": fit.quotes["used"], "converged": fit.converged, "failure": ""}
            for day, fit in self.fits.items()
        ]
        rows += [{"date": day, "failure": reason} for day, reason in self.failures.items()]
        return pd.DataFrame(rows).sort_values("date", ignore_index=True)
