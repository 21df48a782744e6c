"""What a backtest found, as numbers and as tables."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

from calibration.display import Listing, Report, fragment, shown
from calibration.report.files import write_files
from calibration.results.saved import jsonable
from jaxopt_desk.backtesting.overnight import LEAST_DAYS, LEAST_DELTA
from jaxopt_desk.backtesting.scores import DELTAS, Scores

DELTA_NAMES = {"model": "The model's", "market": "Sticky strike", "learned": "Learned from earlier days"}
_METHOD = (
    f"Options out of the money, of {100 * LEAST_DELTA:g} delta and {LEAST_DAYS} days or more, are hedged overnight. "
    "Each ± is a standard error, from resampling whole days."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """What `backtest` returns.

    Attributes:
        hedging_gain: the share of Black-Scholes's squared hedging error that the first model's deltas remove: the
            "model" one, the "market" one, and one whose stickiness is "learned" from earlier days only.
        stickiness: as learned from all the days, to pass to `risk`.
        models: by name, those two with their standard errors, `pricing_errors` by expiry and delta, and `daily` sums.
        skipped: the reason, by day or by file.

    >>> import jaxopt_pricing as jp
    >>> from calibration import synthetic
    >>> from jaxopt_desk import backtest
    >>> backtest(synthetic.synthetic_days(4), jp.BlackScholes).first.daily["options"].count()
    np.int64(3)
    """

    models: dict[str, Scores]
    skipped: dict[str, str]  # the reason, by day or by file

    @property
    def first(self) -> Scores:
        return next(iter(self.models.values()))

    @property
    def hedging_gain(self) -> dict[str, float]:
        return self.first.hedging_gain

    @property
    def stickiness(self) -> float:
        return self.first.stickiness

    @property
    def title(self) -> str:
        days = self.first.daily["date"]
        return f"Backtest of {len(days)} nights, from {days.iloc[0]} to {days.iloc[-1]}"

    @property
    def advice(self) -> str:
        gain, error = self.hedging_gain["learned"], self.first.hedging_gain_stderr["learned"]
        caveat = "" if gain > 2 * error else " Its gain here is within two standard errors of nothing."
        return f"The stickiness to pass to risk is {self.stickiness:.2f} ± {self.first.stickiness_stderr:.2f}.{caveat}"

    def to_dict(self) -> dict[str, Any]:
        models = {
            name: scores._asdict() | {table: getattr(scores, table).to_dict("records") for table in Scores._fields[-2:]}
            for name, scores in self.models.items()
        }
        summary = {"pairs": len(self.first.daily), **next(iter(models.values()))}
        return jsonable(summary | {"models": models, "skipped": self.skipped})

    def __repr__(self) -> str:
        return f"<{self.title}: the learned delta removes {self.hedging_gain['learned']:.0%}>"

    def _repr_html_(self) -> str:
        return fragment(self.title, listings(self), [f"{day}: {why}" for day, why in self.skipped.items()])

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write `backtest.json` and `backtest.html`, each whole or not at all."""
        stored = json.dumps(self.to_dict(), indent=2) + "\n"
        write_files(Path(directory), {"backtest.json": stored, "backtest.html": report_of(self).page()})


def report_of(found: Backtest) -> Report:
    def charts() -> list[Any]:
        from jaxopt_desk.backtesting.charts import pictures_of  # it needs matplotlib, which is slow to import

        return [pictures_of(found.models, DELTA_NAMES)]

    figures = [(f"Gain: {DELTA_NAMES[name].lower()}", shown(gain, "z.0%")) for name, gain in found.hedging_gain.items()]
    skipped = [f"{day} was skipped. {reason}" for day, reason in found.skipped.items()]
    return Report(found.title, [_METHOD, found.advice], figures, skipped, [charts, *listings(found)])


def listings(found: Backtest) -> list[Listing]:
    def with_error(value: float, error: float, style: str) -> str:
        return f"{shown(value, style, 100)} ± {shown(error, style, 100)}"

    gains = [
        [DELTA_NAMES[delta]]
        + [
            with_error(each.hedging_gain[delta], each.hedging_gain_stderr[delta], "z.1f")
            for each in found.models.values()
        ]
        for delta in DELTAS
    ]
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for name, scores in found.models.items():
        for row in scores.pricing_errors.itertuples():
            cells.setdefault((row.expiry, row.delta), {})[name] = with_error(row.rmse_vol, row.stderr, ".2f")
    errors = [[*bucket, *(own.get(name, "") for name in found.models)] for bucket, own in cells.items()]
    errors.append(
        ["All", "", *(with_error(each.rmse_vol, each.rmse_vol_stderr, ".2f") for each in found.models.values())]
    )
    return [
        Listing("Black-Scholes's squared hedging error that is removed, %", ["Delta", *found.models], gains),
        Listing("The next day's RMS pricing error, in vol points", ["Expiry", "Delta", *found.models], errors, (0, 1)),
    ]
