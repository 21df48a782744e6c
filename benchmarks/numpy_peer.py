"""Plain NumPy versions of two simulations: one array operation for each line of the method's description."""

import numpy as np

import jaxopt_pricing as jp


def bates_paths(market: jp.Market, model: jp.Bates, steps: int, paths: int) -> tuple[np.ndarray, np.ndarray]:
    """A year of Andersen's quadratic-exponential steps with the martingale correction, and jumps."""
    random, dt = np.random.default_rng(0), 1 / steps
    v0, kappa, theta, xi, rho, jump_rate, jump_mean, jump_std = model.parameters.values()
    decay, weight = np.exp(-kappa * dt), np.tanh(kappa * dt / 2) / kappa
    loading = (rho * (1 + kappa * weight) - rho**2 * weight * xi / 2) / xi
    drift = (market.rate - market.dividend_yield - jump_rate * np.expm1(jump_mean + jump_std**2 / 2)) * dt
    spots, variances = np.empty((2, steps, paths))
    spot, variance = np.full(paths, market.spot), np.full(paths, v0)
    for step in range(steps):
        mean = theta + (variance - theta) * decay
        psi = xi**2 * (1 - decay) / kappa * (variance * decay + theta * (1 - decay) / 2) / mean**2
        ratio = 2 / np.minimum(psi, 1.5)
        b2 = ratio - 1 + np.sqrt(ratio * (ratio - 1))
        a, p = mean / (1 + b2), np.maximum((psi - 1) / (psi + 1), 0.0)
        beta = (1 - p) / mean
        quadratic = a * (np.sqrt(b2) + random.standard_normal(paths)) ** 2
        exponential = np.maximum(np.log((1 - p) / (1 - random.random(paths))), 0.0) / beta
        following = np.where(psi < 1.5, quadratic, exponential)
        correction = np.where(
            psi < 1.5,
            loading * b2 * a / (1 - 2 * loading * a) - np.log(1 - 2 * loading * a) / 2,
            np.log(p + beta * (1 - p) / (beta - loading)),
        )
        jumps = random.poisson(jump_rate * dt, paths)
        rest = (1 - rho**2) * (weight * (variance + following) + theta * (dt - 2 * weight))
        shock = np.sqrt(rest + jumps * jump_std**2) * random.standard_normal(paths) - rest / 2
        spots[step] = spot = spot * np.exp(drift + loading * following - correction + jumps * jump_mean + shock)
        variances[step] = variance = following
    return spots.T, variances.T


def mesh_put(spot: float, strike: float, rate: float, vol: float, dates: int, nodes: int, meshes: int) -> np.ndarray:
    """The high, half-mesh and path estimates of a one-year Bermudan put, by average-density weights."""
    random, dt = np.random.default_rng(0), 1 / dates
    drift, std = (rate - vol**2 / 2) * dt, vol * np.sqrt(dt)

    def density(origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * ((targets - origins[:, None] - drift) / std) ** 2)

    def one_mesh() -> list[float]:
        mesh, fresh = logs = np.cumsum(drift + std * random.standard_normal((2, dates, nodes)), axis=1)
        discount = np.exp(-rate * dt * np.arange(1, dates + 1))[:, None]
        payoff, fresh_payoff = discount * np.maximum(strike - spot * np.exp(logs), 0.0)
        high, low, path, half = payoff[-1], payoff[-1], fresh_payoff[-1], nodes // 2
        for date in range(dates - 2, -1, -1):
            kernel = density(mesh[date], mesh[date + 1])
            total = kernel.sum(axis=0)
            weights, now = kernel / total, payoff[date]
            held = density(fresh[date], mesh[date + 1]) / total @ high
            path = np.where(fresh_payoff[date] > held, fresh_payoff[date], path)
            a, b = 2 * weights[:, :half] @ low[:half], 2 * weights[:, half:] @ low[half:]
            high, low = np.maximum(now, weights @ high), (np.where(now > a, now, b) + np.where(now > b, now, a)) / 2
        return [high.mean(), low.mean(), path.mean()]

    return np.mean([one_mesh() for _ in range(meshes)], axis=0)
