"""Price an autocallable note from a fit, and hedge it with listed options."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_pricing as jp
from calibration import calibrate, read_chain
from calibration.synthetic import synthetic_quotes

START, COUPON, PROTECTION = 5000.0, 0.02, 0.8
METHOD, KEY = jp.MonteCarlo(50_000, steps=24), jax.random.key(0)


def payments(spots: jax.Array) -> jax.Array:
    """On the first date above the start, 100 and the coupons so far. If there is none, a fall past 80% is lost."""
    is_called = spots >= START
    is_first = is_called & (jnp.cumsum(jnp.where(is_called, 1, 0)) == 1)
    redemption = jnp.where(spots[-1] < PROTECTION * START, spots[-1] / START, 1.0)
    early = jnp.where(is_first, 1 + COUPON * jnp.arange(1.0, len(spots) + 1), 0.0)
    return 100 * early.at[-1].add(jnp.where(is_called.any(), 0.0, redemption))


NOTE = jp.PathOption(payments, [0.25, 0.5, 0.75, 1.0])


def main() -> tuple[float, float]:
    quotes = synthetic_quotes()
    fit = calibrate(read_chain(quotes), jp.Bates)
    found = jp.greeks(NOTE, fit.market, fit.model, METHOD, key=KEY)
    print(f"The note is worth {found.price:.2f} ± {found.stderr.price:.2f}.")
    print(f"Its delta is {found.delta:.4f} ± {found.stderr.delta:.4f}.")

    ratios = fit.hedge_ratios(NOTE, method=METHOD, key=KEY)
    listed = fit.to_frame().loc[ratios.index].assign(amount=ratios)
    print("The listed options that replicate a thousand notes, summed by expiry and kind:")
    print((1000 * listed.pivot_table("amount", "expiry", "kind", "sum")).round(1))

    # Every vol rises by about a point.
    total_vol = 0.2 * np.sqrt(fit.to_frame()["expiry"])
    rise = 0.02 * START * total_vol * np.exp(-0.5 * (np.log(quotes["strike"] / START) / total_vol) ** 2)
    refit = calibrate(read_chain(quotes.assign(bid=quotes["bid"] + rise, ask=quotes["ask"] + rise)), fit.model)
    change = float(jp.price(NOTE, refit.market, refit.model, METHOD, key=KEY) - found.price)
    hedge = float(ratios @ (refit.to_frame()["mid"] - fit.to_frame()["mid"])[ratios.index])
    print(f"As vols rise, the note gains {change:.3f} and the listed options gain {hedge:.3f}.")
    return change, hedge


if __name__ == "__main__":
    main()
