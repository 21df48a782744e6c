"""What is known of a book's risk."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import pandas as pd

from calibration.display import fragment
from calibration.report.files import csv_text, write_files
from calibration.results.saved import jsonable
from jaxopt_desk.book import listings


@dataclasses.dataclass(frozen=True, repr=False)
class Risk:
    """What `risk` returns. Values and Greeks are in the units of `greeks`, times quantity and multiplier.

    Attributes:
        positions: a row for each, with its terms, its `status`, the `price` of one unit, its `value` and its market
            Greeks. With `model_greeks`, it has the model's too, as in `model_delta`.
        totals, model_totals: the `value` and each market Greek, summed; and if asked for, the model's.
        vega_by_expiry: the positions' `vega`, summed for each expiry.
        ladder, hedged_ladder: the profit, with moves in the spot down and moves in the vol across.
        scenarios: the profit as the skew and the term structure change, without the hedge and with it.
        hedge: the trades that flatten both.
        decay: the book's value and profit as `days` pass, with the spot and the vols unchanged.
        explained: each position's `change` in value `since` an earlier fit, and a column for each cause. Or None.
        underlyings, by_underlying, by_currency: for an account on several, each one's own `Risk`, and totals.
            The account's totals are then only those in cash, and its hedges are those of each underlying.

    >>> import pandas as pd, jaxopt_pricing as jp
    >>> from calibration import calibrate, read_chain, synthetic
    >>> from jaxopt_desk import risk
    >>> fit = calibrate(read_chain(synthetic.synthetic_quotes()), jp.BlackScholes)
    >>> risk(pd.DataFrame({"symbol": ["stock"], "quantity": [2]}), fit).ladder.shape
    (11, 5)
    """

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
    underlyings: dict[str, "Risk"] = dataclasses.field(default_factory=dict)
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

    def _repr_html_(self) -> str:
        if self.by_underlying is not None:
            return fragment(self.title, listings.account(self), self.warnings)
        return fragment(self.title, [listings.totals_table(self), listings.ladders(self)[0]], self.warnings)

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write `risk.csv` and `risk.html`, each whole or not at all."""
        write_files(
            Path(directory), {"risk.csv": csv_text(self.positions), "risk.html": listings.report_of(self).page()}
        )
