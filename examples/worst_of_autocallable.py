"""From three chains to the par coupon of a worst-of autocallable, and its hedge. The chains are synthetic.

Each index follows local-stochastic volatility, which keeps its fitted vanillas and can be tied closely to the others.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_pricing as jp
from calibration import calibrate, joint_greeks, read_chain
from calibration.synthetic import synthetic_quotes

CORRELATION, MIXING, PROTECTION = 0.85, 0.5, 0.7
METHOD, KEY = jp.MonteCarlo(20_000), jax.random.key(0)


def payments(spots: jax.Array, terms: dict[str, Any]) -> jax.Array:
    """Once the worst is back at its start, 100 and the coupons so far. If it never is, a fall past 70% is lost."""
    worst = (spots / terms["starts"]).min(axis=-1)
    is_called = worst >= 1
    is_first = is_called & (jnp.cumsum(jnp.where(is_called, 1, 0)) == 1)
    early = jnp.where(is_first, 1 + terms["coupon"] * jnp.arange(1.0, len(worst) + 1), 0.0)
    redemption = jnp.where(worst[-1] < PROTECTION, worst[-1], 1.0)
    return 100 * early.at[-1].add(jnp.where(is_called.any(), 0.0, redemption))


def main() -> float:
    fits = [calibrate(read_chain(synthetic_quotes(spot)), jp.Bates) for spot in (4900.0, 5000.0, 5100.0)]
    market = jp.Market.joint([fit.market for fit in fits])

    def note(coupon: Any) -> jp.PathOption:
        return jp.PathOption(payments, [0.25, 0.5, 0.75, 1.0], {"coupon": coupon, "starts": market.spot})

    def par_coupon(mixing: float) -> float:
        mixed = [jp.LocalStochasticVol.from_model(fit.model, 1.0, mixing=mixing, key=jax.random.key(1)) for fit in fits]
        model = jp.Joint(mixed, CORRELATION)
        # The price is linear in the coupon, and a new coupon compiles nothing.
        without, with_one = (jp.price(note(coupon), market, model, METHOD, key=KEY) for coupon in (0.0, 1.0))
        return float((100 - without) / (with_one - without))

    coupons = {mixing: par_coupon(mixing) for mixing in (0.0, MIXING, 1.0)}
    for mixing, coupon in coupons.items():
        print(f"At a mixing of {mixing:g}, the par coupon is {coupon:.2%} a quarter.")
    found = joint_greeks(
        note(coupons[MIXING]), fits, CORRELATION, mixing=MIXING, only=["delta", "vega"], method=METHOD, key=KEY
    )
    print(f"At a mixing of {MIXING:g}, that note is worth {found.price:.2f} ± {found.stderr.price:.2f}.")
    print("Whoever sells it buys this much of each index:", np.round(found.delta * market.spot, 1))
    print("and sells options with this vega a point:", np.round(-found.vega / 100, 3))
    return float(found.price)


if __name__ == "__main__":
    main()
