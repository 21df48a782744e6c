"""Whether `TermBates` fits hold still: from day to day, and as quotes jitter in their spreads. Tests use this too."""

import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxopt_pricing as jp
from benchmarks.chains import CHAINS, SERIES
from benchmarks.timing import report
from calibration import Chain, SavedFit, calibrate, read_chain
from calibration.quotes.chain import build_chain
from calibration.quotes.terms import Given
from calibration.readers.cells import Format
from calibration.readers.quotes import read_quotes

BARRIER = jp.BarrierOption(100.0, 1.0, "put", 80.0, "down-and-out")
CLIQUET = jp.PathOption(
    lambda spots: 100 * jnp.maximum(jnp.clip(spots / jnp.append(100.0, spots[:-1]) - 1, -0.02, 0.02).sum(), 0),
    np.arange(1, 13) / 12,
)


def spx_day(path: Path) -> Chain:
    return read_chain(path, columns={"symbol": "optionroot"})


def dynamics(fit: SavedFit) -> dict[str, float]:
    model, front = fit.model, next(row for row in fit.expiries if row["expiry"] > 5 / 365)
    return {
        "liquid": fit.liquid_inside_spread or np.nan,
        "vol_today": np.sqrt(model.v0) / float(fit.vol(np.full(4, front["forward"]), front["expiry"])[0]),
        "kappa": np.median(model.kappa),
        "xi": np.median(model.xi),
        "largest_xi": np.max(model.xi * np.sqrt(model.speed)),
        "largest_speed": np.max(model.speed),
    }


def jittered_exotics(path: Path, seeds: int) -> np.ndarray:
    """The barrier and the cliquet, as fitted to the chain and then with each middle moved at random in its spread."""
    quotes, market, prices = read_quotes(path, Format()), jp.Market(100.0, 0.04), []
    for seed in range(seeds + 1):
        frame = quotes.frame
        shift = bool(seed) * np.random.default_rng(seed).uniform(-0.5, 0.5, len(frame)) * (frame["ask"] - frame["bid"])
        shift = shift.where(frame["bid"] + shift > 0, 0.0) * (frame["bid"] > 0)
        moved = quotes._replace(frame=frame.assign(bid=frame["bid"] + shift, ask=frame["ask"] + shift))
        model = calibrate(build_chain(moved, Given(), None), jp.TermBates).model
        cliquet = jp.price(CLIQUET, market, model, jp.MonteCarlo(steps=96), key=jax.random.key(0))
        prices.append([jp.price(BARRIER, market, model), cliquet])
    return np.array(prices)


def run() -> None:
    if not (SERIES.is_dir() and CHAINS.is_dir()):
        report("Steady fits", skipped="for want of real chains: set CHAINS and SERIES to their directories")
        return
    chains = [spx_day(path) for path in sorted((SERIES / "spx_2019").iterdir())]
    for name in ("cold starts", "refits"):
        rows, fit = [], calibrate(chains[0], jp.TermBates)
        for chain in chains:
            start = time.perf_counter()
            fit = calibrate(chain, fit if name == "refits" else jp.TermBates)
            rows.append({"seconds": time.perf_counter() - start, "warnings": len(fit.warnings), **dynamics(fit)})
        table = pd.DataFrame(rows)
        overnight = np.exp(np.log(table[["kappa", "xi"]]).diff().abs().quantile(0.9))
        report(
            f"SPX 2019, {len(chains)} days of {name}",
            worst_liquid_share=f"{table['liquid'].min():.1%}",
            mean=f"{table['liquid'].mean():.1%}",
            vol_today_over_the_markets=f"{table['vol_today'].min():.2f} to {table['vol_today'].max():.2f}",
            overnight_kappa=f"{overnight['kappa']:.2f}",
            overnight_xi=f"{overnight['xi']:.2f}",
            median_time=f"{table['seconds'].median():.2f} s",
            warnings=str(table["warnings"].sum()),
        )
    for name in ("yfinance_aapl", "cboe_spy"):
        fit = calibrate(read_chain(next(CHAINS.glob(f"{name}*"))), jp.TermBates)
        report(name, **{label: f"{value:.3g}" for label, value in dynamics(fit).items()})
    for name in ("yfinance_aapl", "cboe_spx_2011"):
        prices = jittered_exotics(next(CHAINS.glob(f"{name}*")), 4)
        barrier, cliquet = np.abs(prices[1:] / prices[0] - 1).max(axis=0)
        report(f"Largest move under jitter, {name}", barrier=f"{barrier:.1%}", cliquet=f"{cliquet:.1%}")
