"""An American put warrant with a conversion ratio, under variance gamma fitted to (synthetic) daily closes."""

import jax
import numpy as np

import jaxopt_pricing as jp
from calibration import fit_variance_gamma

TRUTH = jp.VarianceGamma(sigma=0.3, theta=-0.2, nu=0.003)
SHARES_PER_WARRANT = 0.1


def main(days: int = 2520) -> tuple:
    times = np.arange(1, days + 1) / 252
    closes = jp.simulate(jp.Market(50.0, 0.07), TRUTH, times, 1, key=jax.random.key(0)).spot[0]
    fit = fit_variance_gamma(closes)  # or a file of dates and closes
    print(fit.model)
    print(f"Log-likelihood {fit.log_likelihood:.1f}, against {fit.normal_log_likelihood:.1f} for the normal")

    put = jp.Option(round(fit.last_close), 0.75, "put", "american")
    warrant = SHARES_PER_WARRANT * jp.price(put, jp.Market(fit.last_close, 0.03), fit.model)
    print(f"At a spot of {fit.last_close:.2f}, a put warrant struck at {put.strike:g} is worth {warrant:.4f}")
    return fit, warrant


if __name__ == "__main__":
    main()
