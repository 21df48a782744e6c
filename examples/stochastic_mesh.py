"""Śmieja (2009): the stochastic mesh on one to five assets, beside the values that the thesis gives."""

import jax

import jaxopt_pricing as jp

SIX = jp.Bermudan(dates=6)
CASES = {
    "American put": (jp.Option(100, 1, "put", "american"), jp.Market(100, 0.1), jp.BlackScholes(0.4), "11.958"),
    "call on the geometric mean": (
        jp.BasketOption(100, 1, "call", "geometric", "american"),
        jp.Market([80, 90, 100, 110, 120], 0.05),
        jp.MultiBlackScholes([0.3, 0.25, 0.1, 0.4, 0.2]),
        "5.128",
    ),
    "calls on the maximum": (
        jp.BasketOption(100, 1, "call", "max", SIX),
        jp.Market([[90, 90, 90], [60, 80, 100]], 0.02),
        jp.MultiBlackScholes([0.2, 0.2, 0.2]),
        "10.57 and 9.88",
    ),
    "put on the arithmetic mean": (
        jp.BasketOption(100, 2, "put", "arithmetic", SIX),
        jp.Market([100] * 5, 0.05),
        jp.MultiBlackScholes([0.2, 0.3, 0.4, 0.5, 0.6]),
        "7.414 to 7.786",
    ),
}


def main(nodes: int = 2048) -> list:
    estimates = []
    for name, (*inputs, published) in CASES.items():
        estimates.append(found := jp.estimate(*inputs, jp.StochasticMesh(nodes), key=jax.random.key(0)))
        print(f"\n{name}: the thesis has {published}")
        for label, value in ({"price": found.price, "lower": found.lower, "upper": found.upper} | found.parts).items():
            print(f"  {label:6}", *(f"{each:8.3f}" for each in value.ravel()))
    return estimates


if __name__ == "__main__":
    main()
