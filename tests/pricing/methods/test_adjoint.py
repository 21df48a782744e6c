"""Reverse mode through the grids, against QuantLib and against differences of accurate prices."""

import jax
import numpy as np
import pytest
import QuantLib as ql
from cases import BATES, MARKET, MODELS, assert_within, inputs_of, reference_cases

import jaxopt_pricing as jp
from benchmarks import quantlib_peer as peer

pytestmark = pytest.mark.slow
exhaustive = pytest.mark.exhaustive

TERM = inputs_of(reference_cases("term_bates")[0])[2]
STRIKES, HELD = np.array([85.0, 100.0, 100.0, 112.0, 125.0]), np.array([3.0, -1.0, 2.0, 1.5, 1.0])
PUTS = jp.Option(STRIKES, 0.5, "put", "american")
ACCURATE = jp.FourierGrid("accurate")
CURVED = jp.Market(100.0, jp.Curve([0.2, 1.0], [0.03, 0.05]), 0.005, jp.Dividends([0.15, 0.4], [1.0, 1.5]))


def moved(tree, name, index, by):
    """The leaf whose path ends in `name`, with one entry moved."""

    def change(path, leaf):
        is_it = jax.tree_util.keystr(path).endswith(name)
        return leaf + by * (np.arange(np.size(leaf)) == index).reshape(np.shape(leaf)) if is_it else leaf

    return jax.tree_util.tree_map_with_path(change, tree)


def entry(tree, name, index):
    (leaf,) = (leaf for path, leaf in jax.tree.leaves_with_path(tree) if jax.tree_util.keystr(path).endswith(name))
    return np.ravel(leaf)[index]


def differences(price, tree, name, index, step):
    return (price(moved(tree, name, index, step)) - price(moved(tree, name, index, -step))) / (2 * step)


def test_the_gradient_under_jit_is_that_of_quantlibs_prices():
    def on_steps(model, steps):
        engine = ql.FdHestonVanillaEngine(ql.HestonModel(peer.heston_process(MARKET, model)), steps, 200, 50)
        return np.array(peer.reprice([peer.option(strike, 146, "put", engine, True) for strike in (100.0, 108.0)]))

    def theirs(model):
        return 2 * on_steps(model, 100) - on_steps(model, 50)  # its early exercise is of first order

    def total(model):
        return jp.price(jp.Option([100.0, 108.0], 0.4, "put", "american"), MARKET, model).sum()

    model = MODELS["Heston"]
    value, found = jax.jit(jax.value_and_grad(total))(model)
    assert_within(value, theirs(model).sum(), 0.01)
    for name, each in model.parameters.items():
        expected = differences(theirs, model, f".{name}", 0, 0.05 * abs(each))
        assert_within(getattr(found, name), expected.sum(), 0.015 * abs(expected).sum())


@exhaustive
@pytest.mark.parametrize("exercise", ["american", jp.Bermudan(4)], ids=["american", "bermudan"])
def test_the_gradient_goes_through_dividends_curves_and_moves(exercise):
    option = jp.Option(STRIKES, 0.5, ["call", "call", "put", "put", "put"], exercise)
    found = jax.grad(lambda inputs: HELD @ jp.price(option, *inputs))((CURVED, TERM))
    for name, index in [
        (".spot", 0), (".rate.rates", 0), (".rate.rates", 1), (".dividend_yield", 0), (".amounts", 1),
        (".v0", 0), (".xi", 1), (".speed", 2), (".jump_mean", 0), (".sizes", 0),
    ]:  # fmt: skip
        step = 1e-3 if name.startswith((".rate", ".dividend", ".v0")) else 1e-2
        expected = differences(lambda inputs: jp.price(option, *inputs, ACCURATE), (CURVED, TERM), name, index, step)
        assert_within(entry(found, name, index), HELD @ expected, 0.01 * abs(expected).max())


@pytest.mark.parametrize(
    "option",
    [PUTS, pytest.param(jp.BarrierOption(STRIKES, 0.5, "put", 80.0, "down-and-out"), marks=exhaustive)],
    ids=["american", "barrier"],
)
def test_a_books_sensitivities_are_the_sum_of_its_options(option):
    book = jp.greeks(option, MARKET, TERM, only="model", quantities=HELD)
    assert_within(book.price, HELD @ jp.price(option, MARKET, TERM), 1e-9)
    assert book.model.speed.shape == (4,) and book.delta is None
    for name, index in [
        (".v0", 0),
        (".theta", 0),
        (".xi", 0),
        (".rho", 2),
        (".speed", 1),
        (".jump_rate", 0),
        (".sizes", 1),
    ]:
        step = 0.05 if name in (".xi", ".rho") else 4e-3  # these move a price so little that its own error would show
        expected = differences(lambda model: jp.price(option, MARKET, model), TERM, name, index, step)
        assert_within(entry(book.model, name, index), HELD @ expected, 0.01 * abs(entry(book.model, name, ...)).max())


@exhaustive
def test_a_traced_book_has_the_same_sensitivities():
    def of(held):
        return jp.greeks(PUTS, MARKET, TERM, only="model", quantities=held).model.xi

    np.testing.assert_allclose(jax.jit(of)(HELD), of(HELD), 1e-3, 1e-6)


@exhaustive
def test_forward_mode_second_derivatives_and_vmap_agree_with_it():
    def total(at):
        return HELD @ jp.price(PUTS, jp.Market(100.0, at[0]), jp.Bates(**BATES.parameters | {"xi": at[1]}))

    at, steps = np.array([0.04, 0.6]), np.diag([0.01, 0.05])
    np.testing.assert_allclose(jax.jacfwd(total)(at), jax.grad(total)(at), 1e-8)
    up, down = np.split(jax.vmap(jax.grad(total))(np.vstack([at + steps, at - steps])), 2)
    np.testing.assert_allclose(jax.hessian(total)(at), (up - down) / (2 * steps.sum(axis=1)[:, None]), 0.1)


def test_the_grids_hessian_is_that_of_andersen_and_lakes_prices():
    def total(at, method):
        return HELD @ jp.price(PUTS, jp.Market(100.0, at[0]), jp.BlackScholes(at[1]), method)

    at, steps = np.array([0.04, 0.3]), np.diag([0.002, 0.01])
    exact = [
        [sum(i * j * total(at + i * one + j * other, None) for i in (1, -1) for j in (1, -1)) for one in steps]
        for other in steps
    ] / (4 * np.outer(steps.sum(0), steps.sum(0)))
    np.testing.assert_allclose(jax.hessian(total)(at, jp.FourierGrid()), exact, 0.05)
