"""What a backtest found, as numbers and as tables."""

import dataclasses
from typing import Any

from calibration.display import Listing, fragment, shown
from calibration.results.saved import jsonable
from jaxopt_desk.backtesting.scores import DELTAS, Scores

DELTA_NAMES = {"model": "The model's", "market": "Sticky strike", "learned": "Learned from earlier days"}


@dataclasses.dataclass(frozen=True, repr=False)
class Findings:
    """All of a `Backtest` but the writing of its page."""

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


def listings(found: Findings) -> list[Listing]:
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
