"""A model with a state of its own: Heston with a fast variance and a slow one (Christoffersen, Heston, Jacobs 2009)."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration import calibrate, read_chain


@jp.pytree
class TwoFactorHeston(jp.Model):
    """The log return is the sum of two independent Heston ones. Each parameter holds a value for each factor."""

    exact_steps = False
    factors = 4

    v0: jax.Array = jp.parameter(0.0, 4.0, typical=(0.01, 0.1), axis="v0")
    kappa: jax.Array = jp.parameter(0.0, 50.0, typical=(0.3, 8.0), axis="v0")
    theta: jax.Array = jp.parameter(0.0, 4.0, typical=(0.01, 0.1), axis="v0")
    xi: jax.Array = jp.parameter(0.0, 5.0, typical=(0.2, 1.5), axis="v0")
    rho: jax.Array = jp.parameter(-1.0, 1.0, typical=(-0.9, -0.2), axis="v0")

    def part(self, i):
        return jp.Heston(self.v0[i], self.kappa[i], self.theta[i], self.xi[i], self.rho[i])

    def characteristic_exponent(self, u, t):
        return self.part(0).characteristic_exponent(u, t) + self.part(1).characteristic_exponent(u, t)

    @property
    def initial_state(self):
        return self.v0[0], self.v0[1]

    def advance(self, state, t, dt, noise):
        fast, slow = (
            self.part(i).step(state[i], dt, jp.Noise(noise.normal[2 * i :], noise.uniform[2 * i :])) for i in (0, 1)
        )
        return jp.Transition(fast.log_return + slow.log_return, (fast.variance, slow.variance))

    def with_vol_shift(self, shift):
        return dataclasses.replace(self, v0=self.v0 * (1 + shift / jnp.sqrt(self.v0.sum())) ** 2)


MARKET = jp.Market(100.0, 0.05)
MODEL = TwoFactorHeston(v0=[0.02, 0.03], kappa=[6.0, 0.5], theta=[0.03, 0.04], xi=[0.9, 0.25], rho=[-0.8, -0.4])


def main() -> tuple:
    key, put = jax.random.key(0), jp.Option(100.0, 1.0, "put")
    paths = jp.simulate(MARKET, MODEL, [1.0], 100_000, key=key)
    simulated = MARKET.discount(1.0) * put.payoff(paths.spot[:, 0])
    print(f"European put {jp.price(put, MARKET, MODEL):.3f} by Fourier, and {simulated.mean():.3f} from paths")
    american = jp.estimate(jp.Option(100.0, 1.0, "put", "american"), MARKET, MODEL, jp.LongstaffSchwartz(), key=key)
    print(f"American put {american.price:.3f} ± {american.stderr:.3f}")

    strike, years = (grid.ravel() for grid in np.meshgrid(np.arange(80.0, 120.0, 4), [0.1, 0.25, 0.5, 1.0, 2.0, 4.0]))
    prices = jp.price(jp.Option(strike, years, "call"), MARKET, MODEL)
    quotes = pd.DataFrame({"strike": strike, "years": years, "kind": "call", "price": prices})
    start = TwoFactorHeston(v0=[0.03, 0.03], kappa=[4.0, 1.0], theta=[0.03, 0.03], xi=[0.6, 0.3], rho=[-0.6, -0.6])
    fit = calibrate(read_chain(quotes, spot=100.0, rate=0.05, dividend_yield=0.0), start)
    print(fit)
    return simulated, american, fit


if __name__ == "__main__":
    main()
