"""An account's risk, from that of each underlying. It is in cash, and two currencies are never added."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxopt_desk.book.assessing import SUMMED, Scenarios, scaled
from jaxopt_desk.book.result import Risk

_IN_CASH = ["value", "vega", "theta", "rho", "dividend_rho", "volga", "cash_delta", "cash_gamma", "pnl"]


class Part(NamedTuple):
    """One underlying's share of an account."""

    positions: pd.DataFrame
    ladder: np.ndarray  # at its beta
    currency: str
    beta: float
    risk: Risk | None = None

    @classmethod
    def of_shares(cls, book: pd.DataFrame, prices: np.ndarray, currency: str, beta: float, asked: Scenarios) -> "Part":
        """Shares with no fit, at the file's own prices."""
        units = book["quantity"] * book["multiplier"]
        value = units * prices
        greeks: dict[str, Any] = dict.fromkeys(SUMMED, 0.0) | {"delta": units, "cash_delta": value}
        greeks |= {f"model_{name}": each for name, each in greeks.items() if asked.model_greeks}
        greeks["underlying_price"] = prices
        table = book.assign(status="live", price=prices, value=value, pnl=value - units * book["cost"], **greeks)
        return cls(table, np.outer(value.sum() * scaled(asked.spots, beta), np.ones(len(asked.vols))), currency, beta)


def combined(parts: dict[str, Part], asked: Scenarios) -> Risk:
    tables = {name: part.positions.assign(currency=part.currency) for name, part in parts.items()}
    positions = pd.concat(tables, names=["underlying"]).reset_index(0).reset_index(drop=True)
    live = positions[positions["status"] != "expired"]
    by_underlying = (
        live.groupby("underlying")[["value", "pnl", *SUMMED]]
        .agg(lambda each: each.sum(skipna=False))
        .reindex(parts, fill_value=0.0)
    )
    by_underlying = by_underlying.assign(
        currency=[part.currency for part in parts.values()], beta=[part.beta for part in parts.values()]
    )
    currencies = sorted({part.currency for part in parts.values()})
    is_summed = 1.0 if len(currencies) == 1 else np.nan

    def in_cash(table: pd.DataFrame, names: list[str]) -> pd.Series:
        sums = table[[*names, *["pnl"] * bool(live["cost"].notna().all())]].sum(skipna=False) * is_summed
        return sums.where(sums.index.isin(_IN_CASH))

    risks = {name: part.risk for name, part in parts.items() if part.risk}

    def stacked(field: str) -> pd.DataFrame:
        tables = {name: getattr(risk, field) for name, risk in risks.items() if getattr(risk, field) is not None}
        return (
            pd.concat(tables, names=["underlying"]).reset_index(0).reset_index(drop=True) if tables else pd.DataFrame()
        )

    betas = live["underlying"].map(by_underlying["beta"])
    totals = in_cash(
        live.assign(cash_delta=betas * live["cash_delta"], cash_gamma=betas**2 * live["cash_gamma"]), ["value", *SUMMED]
    )
    decay = is_summed * sum((risk.decay["pnl"].to_numpy() for risk in risks.values()), np.zeros(len(asked.days)))
    axes = pd.Index(asked.spots, name="spot_move"), pd.Index(asked.vols, name="vol_move")
    ladder = pd.DataFrame(is_summed * sum(part.ladder for part in parts.values()), *axes)
    apart = (
        f"The positions are in {' and '.join(name or 'an unknown currency' for name in currencies)}, which are never "
        "added. Each has its own totals, and the account has no ladder."
    )
    return Risk(
        title=f"Risk of {len(positions):,} positions on {len(parts)} underlying{'s' * (len(parts) > 1)}",
        spot=np.nan,
        positions=positions,
        totals=totals,
        vega_by_expiry=stacked("vega_by_expiry"),
        ladder=ladder,
        hedge=stacked("hedge"),
        hedged_ladder=ladder * np.nan,
        decay=pd.DataFrame({"days": asked.days, "value": totals["value"] + decay, "pnl": decay}),
        notes=[
            "The account's ladder moves each underlying by its beta times the move, and every vol alike.",
            "Its total cash delta and gamma are weighted by beta too.",
        ],
        warnings=[apart] * (len(currencies) > 1)
        + [f"{name}: {each}" for name, risk in risks.items() for each in risk.warnings],
        scenarios=stacked("scenarios"),
        explained=explained if len(explained := stacked("explained")) else None,
        underlyings=risks,
        by_underlying=by_underlying,
    )
