"""Hedge an American put with listed options, through the gradient of the calibration itself."""

import numpy as np

import jaxopt_pricing as jp
from calibration import calibrate, read_chain
from calibration.synthetic import synthetic_quotes

PUT = jp.Option(4800.0, 0.5, "put", "american")


def main() -> tuple[float, float]:
    quotes = synthetic_quotes()
    fit = calibrate(read_chain(quotes), jp.Bates)
    ratios = fit.hedge_ratios(PUT)
    listed = fit.to_frame().loc[ratios.index].assign(amount=ratios)
    print("The largest of the positions that replicate the put:")
    print(listed.loc[ratios.abs().nlargest(6).index, ["expiry", "strike", "kind", "mid", "amount"]].round(3))

    # The smile moves. Calls and puts of one strike move alike, so the forwards stay.
    rise = (
        2
        * np.exp(-(((quotes["strike"] - 4700) / 500) ** 2))
        * (quotes["bid"].groupby([quotes["expiry"], quotes["strike"]]).transform("min") > 20)
    )
    refit = calibrate(read_chain(quotes.assign(bid=quotes["bid"] + rise, ask=quotes["ask"] + rise)), fit.model)
    change = float(jp.price(PUT, refit.market, refit.model) - jp.price(PUT, fit.market, fit.model))
    hedge = float(ratios @ (refit.to_frame()["mid"] - fit.to_frame()["mid"])[ratios.index])
    print(f"After the move, the put gains {change:.3f} and the listed options gain {hedge:.3f}.")
    return change, hedge


if __name__ == "__main__":
    main()
