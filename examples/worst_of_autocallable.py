"""From three chains to the par coupon of a worst-of autocallable, and its hedge. The chains are synthetic."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_pricing as jp
from calibration import calibrate, joint_greeks, read_chain
from calibration.synthetic import synthetic_quotes

CORRELATION, PROTECTION = 0.6, 0.7
METHOD, KEY = jp.MonteCarlo(50_000, steps=24), jax.random.key(0)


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
    market, model = jp.Market.joint([fit.market for fit in fits]), jp.Joint([fit.model for fit in fits], CORRELATION)
    returns = jp.return_correlation(model, 1.0)[0, 1]
    print(f"The Brownian motions are {CORRELATION:.0%} correlated, and a year's returns {returns:.0%}.")

    def note(coupon: Any) -> jp.PathOption:
        return jp.PathOption(payments, [0.25, 0.5, 0.75, 1.0], {"coupon": coupon, "starts": market.spot})

    # The price is linear in the coupon, and a new coupon compiles nothing.
    without, with_one = (jp.price(note(coupon), market, model, METHOD, key=KEY) for coupon in (0.0, 1.0))
    coupon = float((100 - without) / (with_one - without))
    found = joint_greeks(note(coupon), fits, CORRELATION, only=["delta", "vega"], method=METHOD, key=KEY)
    print(f"At a coupon of {coupon:.2%} a quarter, the note is worth {found.price:.2f} ± {found.stderr.price:.2f}.")
    print("Whoever sells it buys this much of each stock:", np.round(found.delta * market.spot, 1))
    print("and sells options with this vega a point:", np.round(-found.vega / 100, 3))
    return float(found.price)


if __name__ == "__main__":
    main()
