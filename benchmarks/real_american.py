"""American options as they are listed: the SPY chain, and a chain with cash dividends."""

import jax
import numpy as np
import QuantLib as ql

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.chains import live_options, spy_file
from benchmarks.timing import duration, in_fresh_process, measure, report, report_ratio
from calibration import calibrate, read_chain

DAYS, STRIKES = np.array([14, 30, 60, 91, 182, 273, 365, 547]), np.linspace(70, 130, 100)
KINDS, PAID = np.array(["call", "put"]), np.arange(40, 547, 91)
CHAIN = jp.Option(STRIKES, DAYS[:, None] / 365, KINDS[:, None, None], "american")
MARKET, FLAT = jp.Market(100.0, 0.04, dividends=jp.Dividends(PAID / 365, 0.6 + 0 * PAID)), jp.BlackScholes(0.25)


def spy() -> tuple[jp.Option, jp.Market, jp.Bates]:
    fit = calibrate(chain := read_chain(spy_file()), jp.Bates)
    return live_options(chain), fit.market, fit.model


def run() -> None:
    inputs = option, market, _ = spy()
    prices, q = measure(lambda: jp.price(*inputs)), peer.one_american()
    errors = np.abs(prices.result - jp.price(*inputs, jp.FourierGrid("accurate")))
    report(
        f"Prices of {errors.size:,} SPY options, where Q is {duration(q)}",
        time=f"{prices.seconds / q:.1f} Q",
        max_error=f"{errors.max():.1e}",
        out_of_the_money=f"{errors[option.payoff(market.spot) == 0].max():.1e}",
    )
    greeks = measure(lambda: jp.greeks(*inputs))
    _, gigabytes, _ = in_fresh_process("from benchmarks.real_american import *; jp.greeks(*spy())")
    figures = {"compiling": duration(greeks.compiling), "peak_memory": f"{gigabytes:.2f} GB"}
    report("All their Greeks and parameter derivatives", time=f"{greeks.seconds / q:.1f} Q", **figures)
    finer = jp.greeks(*inputs, jp.FourierGrid("accurate"))
    for name in ("delta", "vega", "theta", "rho", "gamma", "vanna", "volga", "charm"):
        error = np.abs(getattr(greeks.result, name) - getattr(finer, name)) / np.abs(getattr(finer, name)).max()
        report(f"    {name}, against its largest", over_1_percent=str((error > 0.01).sum()), worst=f"{error.max():.1%}")
    cash_dividends()


def cash_dividends() -> None:
    process = peer.black_scholes_process(MARKET, FLAT.vol)
    paid = ql.DividendVector([peer.TODAY + int(day) for day in PAID], MARKET.dividends.amounts.tolist())
    sample = np.arange(16) % 2, np.arange(16) // 2, np.arange(16) * 37 % 100

    def peer_options(size: int) -> list[ql.VanillaOption]:
        engine = ql.FdBlackScholesVanillaEngine(process, paid, size, size)
        return [peer.option(STRIKES[k], DAYS[j], KINDS[i], engine, True) for i, j, k in zip(*sample, strict=True)]

    options = peer_options(200)
    theirs, ours = measure(lambda: peer.reprice(options)), measure(lambda: jp.price(CHAIN, MARKET, FLAT))
    exact = jax.device_get(jp.price(CHAIN, MARKET, FLAT, jp.FourierGrid("accurate")))
    errors = {
        "max_error": f"{abs(ours.result - exact).max():.1e}",
        "peer_error": f"{abs(theirs.result - exact[sample]).max():.1e}",
        "reference_less_a_fine_peer": f"{abs(peer.reprice(peer_options(3000)) - exact[sample]).max():.1e}",
    }
    report_ratio("Black-Scholes with cash dividends, each option", ours, exact.size, theirs.seconds / 16, **errors)
    vols = measure(lambda: jp.implied_vol(ours.result, CHAIN, MARKET))
    report(
        "Its implied vols",
        cost=f"{vols.seconds / ours.seconds:.1f} times its prices",
        compiling=duration(vols.compiling),
    )
    cash, smeared = (
        measure(lambda market=market: jp.price(CHAIN, market, peer.EXAMPLE_BATES)).seconds
        for market in (MARKET, jp.Market(100.0, 0.04, 0.024))
    )
    report("The same chain under Bates", cost=f"{cash / smeared:.1f} times that with a yield")
