"""Sønderby (2003): European and American puts under stochastic volatility and jumps, by two methods each."""

import jax
import numpy as np

import jaxopt_pricing as jp

STRIKES = np.arange(38.0, 43.0)
MARKET = jp.Market(spot=40.0, rate=0.08, dividend_yield=0.06)
MODELS = {
    "Stochastic volatility": jp.Bates(0.0225, 4.0, 0.0225, 0.15, 0.0, 0.0, 0.0, 0.0),
    # Jumps with a mean size of 0%, which is a log mean of -jump_std**2 / 2.
    "With jumps": jp.Bates(0.0125, 4.0, 0.0125, 0.2, 0.0, 2.0, -0.00245, 0.07),
}


def main(paths: int = 100_000) -> dict[str, np.ndarray]:
    european, american = jp.Option(STRIKES, 0.25, "put"), jp.Option(STRIKES, 0.25, "put", "american")
    tables = {}
    for name, model in MODELS.items():
        simulated = jp.estimate(american, MARKET, model, jp.LongstaffSchwartz(paths), key=jax.random.key(0))
        columns = STRIKES, jp.price(european, MARKET, model), jp.price(american, MARKET, model), *simulated[:2]
        tables[name] = np.stack(columns, axis=1)
        print(f"\n{name}\nstrike  European  American  least squares")
        for row in tables[name]:
            print("{:6.0f}  {:8.5f}  {:8.4f}  {:.4f} ± {:.5f}".format(*row))
    return tables


if __name__ == "__main__":
    main()
