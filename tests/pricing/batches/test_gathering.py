"""Threads whose calls are made as one get what each would have got alone."""

import threading

import numpy as np
import pytest
from cases import assert_within

import jaxopt_pricing as jp
from jaxopt_pricing.batches import device, gathering
from jaxopt_pricing.batches.gathering import gathered, together
from jaxopt_pricing.batches.programs import Program
from jaxopt_pricing.errors import ignoring, warn

SCALED = Program(lambda factor, values: factor * values)


@pytest.fixture
def batches(monkeypatch):
    """The number of calls in each batch, of at most four."""
    sizes, run = [], gathering.Gathered.run
    monkeypatch.setenv("JAXOPT_PRICING_BLOCK_MB", "40000")
    monkeypatch.setattr(gathering, "BATCH", 4)
    monkeypatch.setattr(gathering.Gathered, "run", lambda self, calls: sizes.append(len(calls)) or run(self, calls))
    return sizes


def test_threads_that_differ_in_shapes_calls_and_rounds_each_get_their_own_results(batches):
    def work(number):
        values = [np.arange(2.0 + number % 2) + call for call in range(1 + number % 5)]
        for _ in range(1 + number % 3):
            values = gathered(SCALED, 1.0).each([(float(number), each) for each in values])
        return values

    for number, found in enumerate(together(work, range(300))):
        plain = np.arange(2.0 + number % 2) + np.arange(1 + number % 5)[:, None]
        np.testing.assert_array_equal(found, plain * number ** (1 + number % 3))
    assert max(batches) == 4 and np.mean(batches) > 3.5


def test_a_thread_or_a_batch_that_fails_leaves_no_other_waiting(batches):
    def work(number):
        try:
            if number == 0:
                raise TypeError
            factor = np.ones(5) if number % 2 else 2.0
            return gathered(SCALED, 1.0).each([(factor, np.ones(2))] * 5)[-1].sum()
        except TypeError:
            return None

    assert together(work, range(5)) == [None, None, 4.0, None, 4.0]


def test_a_batch_is_no_larger_than_a_block(batches):
    together(lambda _: gathered(SCALED, 15e9).each([(2.0, np.ones(2))] * 2), range(3))
    assert batches == [2, 2, 2]


@pytest.mark.slow
@pytest.mark.parametrize("exercise", ["european", pytest.param("american", marks=pytest.mark.exhaustive)])
def test_chains_with_their_own_markets_and_models_are_priced_together_as_alone(exercise, batches):
    def prices(size):
        moves = jp.Moves([0.05 * size], [0.02 * size])
        model = jp.TermBates([0.2 * size, 2.0], 0.04 * size, 2.0, 0.05, 0.6, -0.7, 0.3, -0.1, 0.1, moves=moves)
        paid = jp.Dividends([0.1 * size], [0.5 * size]) if exercise == "american" else None
        expiries = np.linspace(0.15, 0.5 * size, 1 + size)[:, None]
        options = jp.Option(size * np.linspace(85, 115, 30), expiries, "put", exercise)
        return jp.price(options, jp.Market(100.0 * size, 0.02 * size, dividends=paid), model).ravel()

    found = np.concatenate(together(prices, [1, 2, 3]))
    assert max(batches) > 1
    assert_within(found, np.concatenate([prices(size) for size in (1, 2, 3)]), 1e-7)


def test_a_warning_that_is_ignored_on_some_threads_stays_on_for_the_others():
    meeting = threading.Barrier(2, timeout=60)

    def work(category):
        with ignoring(category):
            meeting.wait()
            warn("heard" if category is jp.UnitWarning else "unheard", jp.AccuracyWarning)
            meeting.wait()

    with pytest.warns(jp.AccuracyWarning) as heard:
        device.side_by_side(work, [jp.AccuracyWarning, jp.UnitWarning], 2)
        with ignoring(jp.AccuracyWarning):
            device.side_by_side(lambda _: warn("unheard", jp.AccuracyWarning), range(2), 2)
    assert [str(each.message) for each in heard] == ["heard"]
