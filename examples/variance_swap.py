"""A variance swap's fair strike, from its paths and from the strip of options that replicates it.

The strip prices a log contract, which is the swap only if the spot does not jump.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_pricing as jp

MARKET, EXPIRY, DAYS = jp.Market(100.0, 0.04, 0.01), 0.5, 126
MODEL = jp.Bates(v0=0.04, kappa=2.0, theta=0.05, xi=0.6, rho=-0.7, jump_rate=0.5, jump_mean=-0.1, jump_std=0.15)
SWAP = jp.PathOption(lambda spots: jnp.sum(jnp.diff(jnp.log(spots)) ** 2) / EXPIRY, np.linspace(0, EXPIRY, DAYS + 1))


def replicated(model: jp.Bates) -> float:
    """Out-of-the-money options, each in the amount 2 dK / (K^2 T)."""
    moneyness = np.linspace(-3, 1.5, 901)
    strikes = MARKET.forward(EXPIRY) * np.exp(moneyness)
    prices = jp.price(jp.Option(strikes, EXPIRY, np.where(moneyness < 0, "put", "call")), MARKET, model)
    return float(2 / EXPIRY * np.trapezoid(prices / strikes, moneyness) / MARKET.discount(EXPIRY))


def main() -> list[tuple[float, float, float]]:
    rows = []
    for name, model in [("Without jumps", dataclasses.replace(MODEL, jump_rate=0.0)), ("With jumps", MODEL)]:
        found = jp.estimate(SWAP, MARKET, model, key=jax.random.key(0))
        swap, error = (float(value / MARKET.discount(EXPIRY)) for value in (found.price, found.stderr))
        rows.append((swap, error, strip := replicated(model)))
        print(f"{name}: the swap's fair variance is {swap:.5f} ± {error:.5f}, and the strip gives {strip:.5f}.")
    return rows


if __name__ == "__main__":
    main()
