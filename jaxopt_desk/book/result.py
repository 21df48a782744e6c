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
    market_totals: pd.Series = dataclasses.field(default_factory=pd.Series)
    scenarios: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)
    explained: pd.DataFrame | None = None

    def to_dict(self) -> dict[str, Any]:
        names = "positions", "vega_by_expiry", "hedge", "decay", "scenarios"
        tables = {name: getattr(self, name).to_dict("records") for name in names}
        tables["market_totals"] = self.market_totals.to_dict()
        if self.explained is not None:
            totals = self.explained.drop(columns="line").sum(skipna=False).to_dict()
            tables["explained"] = {"totals": totals, "positions": self.explained.to_dict("records")}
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
