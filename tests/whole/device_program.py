"""Run by test_devices.py in processes of their own, since JAX fixes its devices when it starts."""

import os
import sys

import jax
import numpy as np
import pandas as pd

import jaxopt_pricing as jp

MARKET, MODEL = jp.Market(36.0, 0.06), jp.BlackScholes(0.2)


def check_options_and_policy():
    chain = jp.Option(np.linspace(30, 50, 5), np.array([[0.5], [1.0], [2.0]]), "put")
    np.testing.assert_allclose(jp.price(chain, MARKET, MODEL, shard=True), jp.price(chain, MARKET, MODEL), rtol=1e-12)
    put, key = jp.Option(45.0, 3.0, "put", jp.Bermudan(3)), jax.random.key(0)
    found = jp.estimate(
        put, jp.Market(40.0, 0.07), jp.BlackScholes(0.3), jp.LongstaffSchwartz(30_000), key=key, shard=True
    )
    assert abs(found.price - 7.468645) < 4 * found.stderr < 0.02, found


def check_gradients_paths_and_dates():
    from calibration import calibrate_dates

    def total(model, shard):
        return jp.price(jp.Option(np.linspace(30, 50, 7), 1.0, "put"), MARKET, model, shard=shard).sum()

    np.testing.assert_allclose(
        *(jax.jit(jax.grad(total), static_argnums=1)(MODEL, shard).vol for shard in (True, False))
    )
    paths = (
        jp.simulate(MARKET, MODEL, [0.5, 1], 100, key=jax.random.key(0), antithetic=True, shard=shard)
        for shard in (True, False)
    )
    np.testing.assert_allclose(*(each.spot for each in paths), rtol=1e-12)
    quotes = pd.DataFrame(
        [
            {"date": f"2024-03-1{day}", "days": 90, "strike": k, "vol": 0.2 + day / 100}
            for day in range(1, 5)
            for k in (95, 100, 105)
        ]
    )
    history = calibrate_dates(quotes, jp.BlackScholes, spot=100.0, rate=0.0, shard=True)
    np.testing.assert_allclose(history.to_frame()["vol"], [0.21, 0.22, 0.23, 0.24], rtol=1e-6)


def check_a_market():
    from calibration import calibrate_many

    vols = {"AAA": 0.2, "BBB": 0.3, "CCC": 0.4, "BAD": 0.0}
    rows = [
        {"underlying": name, "days": 90, "strike": k, "vol": vol} for name, vol in vols.items() for k in (95, 100, 105)
    ]
    found = calibrate_many(pd.DataFrame(rows).assign(spot=100.0), jp.BlackScholes, rate=0.0, shard=True)
    np.testing.assert_allclose([fit.model.vol for fit in found.fits.values()], [0.2, 0.3, 0.4], rtol=1e-6)
    assert list(found.failures) == ["BAD"]


def check_inputs_on_each_device():
    def priced(strikes):
        return jp.price(jp.Option(strikes, 1.0, "put", "american"), MARKET, MODEL, jp.Binomial(20))

    strikes = np.linspace(30, 50, 5)
    for device in jax.devices():
        with jax.default_device(device):
            by_default = priced(strikes)
        for found in (by_default, priced(jax.device_put(strikes, device))):
            assert found.devices() == {device}
            np.testing.assert_array_equal(found, priced(strikes))


if __name__ == "__main__":
    if len(sys.argv) == 1:
        assert jax.device_count() == 3
        check_options_and_policy()
        check_gradients_paths_and_dates()
        check_inputs_on_each_device()
        sys.exit()
    address, process = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,
        shutdown_timeout_seconds=10,
    )
    check_options_and_policy()
    check_a_market()
    print("agreed", flush=True)
    if process == 1:
        os._exit(0)  # as if its machine had failed
    check_options_and_policy()
    print("finished alone", flush=True)
