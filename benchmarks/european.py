"""A European Bates chain, beside QuantLib's BatesEngine, and fourier-option-pricer if it is installed."""

import importlib.util

import jax
import numpy as np
import QuantLib as ql

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.timing import measure, report, report_ratio


def run() -> None:
    market, model = peer.EXAMPLE_MARKET, peer.EXAMPLE_BATES
    days, strikes = np.linspace(7, 730, 20).round(), np.linspace(70, 130, 100)
    engine = ql.BatesEngine(peer.bates_model(market, model), 144)
    options = [peer.option(strike, day, "put", engine) for day in days for strike in strikes]
    theirs = measure(lambda: peer.reprice(options))

    grid = jp.Option(strikes, days[:, None] / 365, "put")
    flat = jp.Option(np.tile(strikes, days.size), np.repeat(days / 365, strikes.size), "put")
    exact = jp.price(flat, market, model, jp.GaussKronrod())
    for name, chain in [("20 expiries by 100 strikes", grid), ("the same as a flat list", flat)]:
        ours = measure(lambda chain=chain: jp.price(chain, market, model))
        report_ratio(
            f"European Bates, {name}, each option",
            ours,
            len(options),
            theirs.seconds / len(options),
            max_error=f"{abs(ours.result.ravel() - exact).max():.1e}",
            peer_error=f"{abs(np.array(theirs.result) - exact).max():.1e}",
        )
    jitted, inputs = jax.jit(jp.price), jax.device_put((grid, market, model))
    report_ratio("The grid under a jit of its own shape", measure(lambda: jitted(*inputs)), 2000, theirs.seconds / 2000)
    greeks = measure(lambda: jp.greeks(grid, market, model))
    report_ratio("Every Greek of that chain, beside the peer's price alone", greeks, 2000, theirs.seconds / 2000)
    if not importlib.util.find_spec("foureng"):
        report("Another peer", skipped="pip install fourier-option-pricer")
        return
    import foureng

    same = foureng.BatesParams(
        kappa=model.kappa,
        theta=model.theta,
        nu=model.xi,
        rho=model.rho,
        v0=model.v0,
        lam_j=model.jump_rate,
        mu_j=model.jump_mean,
        sigma_j=model.jump_std,
    )
    forwards = [foureng.ForwardSpec(S0=market.spot, r=market.rate, q=market.dividend_yield, T=t) for t in days / 365]
    ours = measure(lambda: jp.price(grid, market, model))
    for method in ("cos", "cos_improved"):
        theirs = measure(
            lambda method=method: [
                foureng.price_strip("bates", method, strikes, each, same, cp=-1) for each in forwards
            ]
        )
        error = f"{abs(np.ravel(theirs.result) - exact).max():.1e}"
        report_ratio(f"Beside fourier-option-pricer's {method}", ours, 1, theirs.seconds, peer_error=error)
