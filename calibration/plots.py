"""The charts of a fit. Each function returns a matplotlib `Figure`."""

from calibration.report.charts import (
    density,
    errors,
    forward_vols,
    forwards,
    history,
    parameter,
    smile,
    smiles,
    spread_errors,
    surface,
    term_structure,
    variance_swaps,
)

__all__ = [
    "density",
    "errors",
    "forward_vols",
    "forwards",
    "history",
    "parameter",
    "smile",
    "smiles",
    "spread_errors",
    "surface",
    "term_structure",
    "variance_swaps",
]
