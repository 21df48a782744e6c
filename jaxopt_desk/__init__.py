"""What people run: the command line, books of positions, backtests, and the comparison of methods."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxopt_desk.backtesting.running import Backtest, backtest
    from jaxopt_desk.book.risk import Risk, risk
    from jaxopt_desk.positions.account import read_positions

_HOMES = {
    "backtesting.running": ["Backtest", "backtest"],
    "book.risk": ["Risk", "risk"],
    "positions.account": ["read_positions"],
}
__all__ = ["Backtest", "Risk", "backtest", "read_positions", "risk"]


def __getattr__(name: str) -> Any:
    """Imported when first used, so that the command line's help does not wait for JAX."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
