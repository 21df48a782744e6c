"""The fit as a JAX function: bootstrap a chain under `vmap`, and take a barrier's gradient in every quote."""

import jax
import numpy as np

import jaxopt_pricing as jp
from calibration import Quotes, fit_model, read_chain
from calibration.synthetic import synthetic_quotes

BARRIER = jp.BarrierOption(5000.0, 0.5, "put", 4200.0, "down-and-out")
METHOD = jp.FourierGrid("fast")


def main(draws: int = 200) -> tuple[float, float]:
    chain = read_chain(synthetic_quotes())
    quotes = Quotes.of(chain)
    model = fit_model(quotes, jp.Bates).model

    def refit(vol: jax.Array) -> jp.Bates:
        return fit_model(quotes._replace(vol=vol), model).model

    # Each quote is drawn again from within its spread.
    moves = quotes.half_spread[None] * jax.random.uniform(jax.random.key(0), (draws, *quotes.vol.shape), minval=-1)
    models = jax.vmap(refit)(quotes.vol[None] + moves)
    for name, values in models.parameters.items():
        print(f"{name:10} {values.mean():8.4f} ± {values.std():.4f}")

    # Through the pricer by its adjoint, and through the fit by the implicit function theorem.
    price, gradient = jax.value_and_grad(lambda vol: jp.price(BARRIER, chain.market, refit(vol), METHOD))(quotes.vol)
    print(f"\nThe barrier is worth {price:.2f}. For a vol point on every quote of an expiry, it gains:")
    for expiry, vega in zip(quotes.expiry, gradient.sum(axis=1), strict=True):
        print(f"{365 * expiry:5.0f} days {vega / 100:8.3f}")

    prices = jp.price(BARRIER, chain.market, models, METHOD)
    spreads = float(prices.std()), float(np.nansum(gradient[None] * moves, axis=(1, 2)).std())
    print("\nIts standard deviation is {:.4f} by the bootstrap, and {:.4f} by the gradient.".format(*spreads))
    return spreads


if __name__ == "__main__":
    main()
