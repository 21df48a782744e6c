"""Read option chains, and fit models to them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from calibration.calibrating import calibrate
    from calibration.fit import Fit
    from calibration.fitting.fit_model import Fitted, fit_model
    from calibration.fitting.optimiser import levenberg_marquardt
    from calibration.fitting.quotes import Quotes
    from calibration.fitting.returns import ReturnsFit, fit_variance_gamma
    from calibration.marking.joint import joint_greeks, joint_price_range
    from calibration.quotes.chain import Chain, read_chain
    from calibration.results.fits import Fits
    from calibration.results.history import History
    from calibration.results.saved import SavedFit, load_fit
    from calibration.runs.dates import calibrate_dates
    from calibration.runs.underlyings import calibrate_many

_HOMES = {
    "calibrating": ["calibrate"],
    "fit": ["Fit"],
    "fitting.fit_model": ["Fitted", "fit_model"],
    "fitting.quotes": ["Quotes"],
    "fitting.optimiser": ["levenberg_marquardt"],
    "fitting.returns": ["ReturnsFit", "fit_variance_gamma"],
    "runs.underlyings": ["calibrate_many"],
    "marking.joint": ["joint_greeks", "joint_price_range"],
    "quotes.chain": ["Chain", "read_chain"],
    "results.fits": ["Fits"],
    "results.history": ["History"],
    "results.saved": ["SavedFit", "load_fit"],
    "runs.dates": ["calibrate_dates"],
}
__all__ = [
    "Chain",
    "Fit",
    "Fits",
    "Fitted",
    "History",
    "Quotes",
    "ReturnsFit",
    "SavedFit",
    "calibrate",
    "calibrate_dates",
    "calibrate_many",
    "fit_model",
    "fit_variance_gamma",
    "joint_greeks",
    "joint_price_range",
    "levenberg_marquardt",
    "load_fit",
    "read_chain",
]


def __getattr__(name: str) -> Any:
    """Each name is imported when it is first used, since most programs need only one of pandas, SciPy and optax."""
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
