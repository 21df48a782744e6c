"""A new model in one file: Kou's double-exponential jumps (2002). It is priced, differentiated and calibrated."""

import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from calibration import calibrate, read_chain


@jp.pytree
class Kou(jp.Model):
    """Log jumps are exponential: upward with chance `up_share` and mean `up_mean`, or else downward."""

    independent_increments = True

    vol: float = jp.parameter(0.0, 5.0, typical=(0.1, 0.4))
    jump_rate: float = jp.parameter(0.0, 50.0, typical=(0.3, 3.0))
    up_share: float = jp.parameter(0.0, 1.0, typical=(0.1, 0.5))
    up_mean: float = jp.parameter(0.0, 0.9, typical=(0.02, 0.1))
    down_mean: float = jp.parameter(0.0, 3.0, typical=(0.05, 0.3))

    def characteristic_exponent(self, u, t):
        def growth(z):
            jump = self.up_share / (1 - z * self.up_mean) + (1 - self.up_share) / (1 + z * self.down_mean)
            return self.vol**2 * z**2 / 2 + self.jump_rate * (jump - 1)

        return t * (growth(1j * u) - 1j * u * growth(1.0))


def main() -> tuple:
    market, model = jp.Market(100.0, 0.05), Kou(vol=0.16, jump_rate=1.0, up_share=0.4, up_mean=0.1, down_mean=0.2)
    greeks = jp.greeks(jp.Option(98.0, 0.5, "call"), market, model)
    print(
        f"Call {greeks.price:.5f}, delta {greeks.delta:.4f}, sensitivity to the jump rate {greeks.model.jump_rate:.4f}"
    )
    print(f"American put {jp.price(jp.Option(98.0, 0.5, 'put', 'american'), market, model):.4f}")

    strike, years = (grid.ravel() for grid in np.meshgrid(np.arange(70.0, 135.0, 5), [0.25, 0.5, 1.0]))
    prices = jp.price(jp.Option(strike, years, "call"), market, model)
    quotes = pd.DataFrame({"strike": strike, "years": years, "kind": "call", "price": prices})
    fit = calibrate(read_chain(quotes, spot=100.0, rate=0.05, dividend_yield=0.0), Kou)
    print(fit)
    return model, greeks, fit


if __name__ == "__main__":
    main()
