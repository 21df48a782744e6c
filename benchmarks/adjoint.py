"""What the derivatives of American prices cost, in prices, and what their first call costs, in imports of JAX."""

import time

import jax
import numpy as np

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer
from benchmarks.chains import live_options, spy_file
from benchmarks.timing import duration, in_fresh_process, measure, one_import, report
from calibration import calibrate, read_chain

PUTS = jp.Option(np.linspace(80, 120, 9), np.array([0.1, 0.25, 0.5, 1.0])[:, None], "put", "american")


def total(model: jp.Bates) -> jax.Array:
    return jp.price(PUTS, peer.EXAMPLE_MARKET, model).sum()


def first_call() -> None:
    start = time.perf_counter()
    jax.block_until_ready(jax.jit(jax.value_and_grad(total))(peer.EXAMPLE_BATES))
    print(time.perf_counter() - start)


def run() -> None:
    plain, jitted, with_gradient = (
        measure(lambda function=function: function(peer.EXAMPLE_BATES))
        for function in (total, jax.jit(total), jax.jit(jax.value_and_grad(total)))
    )
    unit, (_, gigabytes, first) = one_import(), in_fresh_process("from benchmarks.adjoint import *; first_call()")
    report(
        "jit(value_and_grad) of 36 American Bates prices",
        time=duration(with_gradient.seconds),
        cost=f"{with_gradient.seconds / jitted.seconds:.1f} prices",
        in_prices_without_jit=f"{with_gradient.seconds / plain.seconds:.1f}",
        first_call=f"{float(first) / unit:.0f} imports ({duration(float(first))})",
        that_of_the_jitted_price=f"{jitted.first / unit:.0f} imports",
        peak_memory=f"{gigabytes:.2f} GB",
    )
    fit = calibrate(chain := read_chain(spy_file()), jp.TermBates)
    inputs = live_options(chain), fit.market, fit.model
    prices = measure(lambda: jp.price(*inputs))
    book = measure(lambda: jp.greeks(*inputs, only="model", quantities=1.0))
    count = len(book.result.to_dict()) - 1
    report(
        f"All {count} sensitivities of the SPY chain's total, under TermBates",
        time=duration(book.seconds),
        cost=f"{book.seconds / prices.seconds:.1f} prices",
        compiling=duration(book.compiling),
    )
