"""Read option chains, and fit models to them."""

from calibration.calibrating import calibrate
from calibration.fitting.optimiser import levenberg_marquardt
from calibration.fitting.returns import fit_variance_gamma
from calibration.quotes.chain import read_chain
from calibration.results.saved import load_fit
from calibration.series import calibrate_dates

__all__ = ["calibrate", "calibrate_dates", "fit_variance_gamma", "levenberg_marquardt", "load_fit", "read_chain"]
