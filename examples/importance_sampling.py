"""Roest (2017): how much variance importance sampling saves on a Bermudan put, in and out of the money."""

import jax
import numpy as np

import jaxopt_pricing as jp

SPOTS = np.array([36.0, 50.0])
INPUTS = jp.Option(40.0, 1.0, "put", jp.Bermudan(dates=50)), jp.Market(SPOTS, 0.06), jp.BlackScholes(0.2)


def main(paths: int = 50_000) -> tuple:
    key = jax.random.key(0)
    plain = jp.estimate(*INPUTS, jp.ImportanceSampling(paths, iterations=0), key=key)
    steered = jp.estimate(*INPUTS, jp.ImportanceSampling(paths), key=key)
    exact = jp.price(*INPUTS)
    print("spot   exact   plain sampling    importance sampling   variance cut")
    for row in zip(SPOTS, exact, *plain[:2], *steered[:2], (plain.stderr / steered.stderr) ** 2, strict=True):
        print("{:4.0f}  {:.4f}  {:.4f} ± {:.4f}   {:.4f} ± {:.4f}    {:10.0f}".format(*row))
    return exact, plain, steered


if __name__ == "__main__":
    main()
