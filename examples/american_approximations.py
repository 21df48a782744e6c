"""Bozoudis: every approximation on one American put. `jaxopt-pricing compare` draws the thesis's last chapter."""

import jaxopt_pricing as jp

PUT = jp.Option(45.0, 3.0, "put", "american"), jp.Market(40.0, 0.07), jp.BlackScholes(0.3)
METHODS = [
    jp.GeskeJohnson(),
    jp.BaroneAdesiWhaley(),
    jp.KimIntegral(),
    *(jp.BroadieDetemple(variant) for variant in ("lower", "lba", "upper", "luba")),
    jp.Binomial(50),
    jp.BunchJohnson(2),
    jp.BunchJohnson(3),
    jp.AcceleratedBinomial(),
    jp.AcceleratedBinomial(extrapolation="chang-chung-stapleton"),
]


def main() -> dict:
    exact = jp.price(*PUT)
    prices = {method: jp.price(*PUT, method) for method in METHODS}
    print(f"   price      error  (the put is worth {exact:.5f})")
    for method, price in prices.items():
        print(f"{price:.6f}  {price - exact:+.6f}  {method}")
    return prices


if __name__ == "__main__":
    main()
