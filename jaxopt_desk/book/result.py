"""What is known of a book's risk."""

import dataclasses
from typing import Any

import pandas as pd

from calibration.results.saved import jsonable


@dataclasses.dataclass(frozen=True, repr=False)
class Assessment:
    """All of a `Risk` but the writing of its files."""

    title: str
    spot: float
    positions: pd.DataFrame
    totals: pd.Series
    vega_by_expiry: pd.DataFrame
    ladder: pd.DataFrame
    hedge: pd.DataFrame
    hedged_ladder: pd.DataFrame
    decay: pd.DataFrame
    notes: list[str]
    warnings: list[str]
    _: dataclasses.KW_ONLY
    model_totals: pd.Series | None = None
    scenarios: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    explained: pd.DataFrame | None = None
    underlyings: dict[str, "Assessment"] = dataclasses.field(default_factory=dict)
    by_underlying: pd.DataFrame | None = None

    @property
    def by_currency(self) -> pd.DataFrame:
        """For an account, the totals that are in cash. The cash delta and gamma are weighted by beta."""
        table = pd.DataFrame(self.by_underlying)
        table = table.assign(
            cash_delta=table["beta"] * table["cash_delta"], cash_gamma=table["beta"] ** 2 * table["cash_gamma"]
        )
        table = table[["currency", "value", "cash_delta", "cash_gamma", "vega", "theta", "rho"]]
        return table.groupby("currency").agg(lambda each: each.sum(skipna=False))

    def to_dict(self) -> dict[str, Any]:
        names = "positions", "vega_by_expiry", "hedge", "decay", "scenarios"
        tables = {name: getattr(self, name).to_dict("records") for name in names}
        tables |= {} if self.model_totals is None else {"model_totals": self.model_totals.to_dict()}
        if self.explained is not None:
            totals = self.explained.drop(columns="line").sum(skipna=False, numeric_only=True)
            is_summed = self.by_underlying is None or len(self.by_currency) == 1
            tables["explained"] = {
                "totals": totals.to_dict() if is_summed else None,
                "positions": self.explained.to_dict("records"),
            }
        if self.by_underlying is not None:
            tables |= {name: getattr(self, name).to_dict("index") for name in ("by_underlying", "by_currency")}
            tables["underlyings"] = {name: risk.to_dict() for name, risk in self.underlyings.items()}
        ladder = {
            "spot_moves": self.ladder.index,
            "vol_moves": self.ladder.columns,
            "pnl": self.ladder.to_numpy(),
            "hedged_pnl": self.hedged_ladder.to_numpy(),
        }
        words = {"notes": self.notes, "warnings": self.warnings}
        return jsonable({"spot": self.spot, "totals": self.totals.to_dict(), **tables, "ladder": ladder, **words})

    def __repr__(self) -> str:
        return f"<Risk of {len(self.positions)} positions: value {self.totals['value']:,.2f}>"
