import numpy as np
import pandas as pd
import pytest
from cases import assert_within
from scipy import special

from calibration import fit_variance_gamma
from examples import warrant_from_history

DAYS = 2520
TRUTH = {"sigma": 0.25, "theta": -0.5, "nu": 0.003}


def closes():
    random = np.random.default_rng(0)
    clock = random.gamma(1 / (252 * TRUTH["nu"]), TRUTH["nu"], DAYS)
    returns = 0.6 / 252 + TRUTH["theta"] * clock + TRUTH["sigma"] * np.sqrt(clock) * random.standard_normal(DAYS)
    return pd.Series(100 * np.exp(np.cumsum([0, *returns])), pd.bdate_range("2014-01-01", periods=DAYS + 1))


def test_known_parameters_are_recovered_and_the_likelihood_is_the_bessel_forms():
    fit = fit_variance_gamma(closes())
    assert fit.converged and fit.p_value < 1e-10 and not fit.warnings
    for name, value in TRUTH.items():
        assert_within(getattr(fit.model, name), value, 3 * fit.standard_errors[name])
    sigma, theta, nu = fit.model.parameters.values()
    x, shape, spread = (
        np.diff(np.log(closes())) - fit.drift / 252,
        1 / (252 * nu),
        np.sqrt(2 * sigma**2 / nu + theta**2),
    )
    density = 2 * np.exp(theta * x / sigma**2) / (nu**shape * np.sqrt(2 * np.pi) * sigma * special.gamma(shape))
    density *= (abs(x) / spread) ** (shape - 0.5) * special.kv(shape - 0.5, abs(x) * spread / sigma**2)
    assert_within(fit.log_likelihood, np.log(density).sum(), 1e-3)


def test_normal_returns_are_not_called_fat_tailed():
    fit = fit_variance_gamma(np.exp(np.cumsum(0.01 * np.random.default_rng(0).standard_normal(DAYS + 1))))
    assert fit.p_value > 0.01 and abs(fit.model.sigma / fit.normal_vol - 1) < 0.02


def test_a_file_in_any_order_gives_the_same_fit_and_a_damaged_one_is_refused(tmp_path):
    text = (
        closes()[::-1].rename("Schlusskurs").to_csv(index_label="Datum", sep=";", decimal=",", date_format="%d.%m.%Y")
    )
    (path := tmp_path / "closes.csv").write_text(text, encoding="utf-16")
    assert_within(fit_variance_gamma(path).log_likelihood, fit_variance_gamma(closes()).log_likelihood, 1e-4)
    for row, message in [("01.01.2014;5", "two different closes"), ("31.12.2013;-5", "not a positive number")]:
        path.write_text(text + row)
        with pytest.raises(ValueError, match=message):
            fit_variance_gamma(path)


@pytest.mark.slow
def test_the_warrant_example():
    fit, warrant = warrant_from_history.main(days=DAYS)
    assert_within(fit.model.sigma, 0.3, 3 * fit.standard_errors["sigma"])
    assert 0.07 < warrant / (0.1 * fit.last_close) < 0.11  # 0.4 vol sqrt(expiry), less the carry
