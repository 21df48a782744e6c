"""Read option chains, and fit models to them."""

from calibration.calibrating import Fit, calibrate
from calibration.fitting.optimiser import levenberg_marquardt
from calibration.fitting.returns import ReturnsFit, fit_variance_gamma
from calibration.quotes.chain import Chain, read_chain
from calibration.results.history import History
from calibration.results.saved import SavedFit, load_fit
from calibration.series import calibrate_dates

__all__ = [
    "Chain",
    "Fit",
    "History",
    "ReturnsFit",
    "SavedFit",
    "calibrate",
    "calibrate_dates",
    "fit_variance_gamma",
    "levenberg_marquardt",
    "load_fit",
    "read_chain",
]
