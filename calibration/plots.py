"""The charts of a fit. Each function returns a matplotlib `Figure`."""

from calibration.report.charts import (
    density,
    errors,
    forwards,
    history,
    parameter,
    smile,
    smiles,
    spread_errors,
    term_structure,
)

__all__ = [
    "density",
    "errors",
    "forwards",
    "history",
    "parameter",
    "smile",
    "smiles",
    "spread_errors",
    "term_structure",
]
