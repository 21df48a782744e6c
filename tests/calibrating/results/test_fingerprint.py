import numpy as np
import optax
import pytest
from calibrating import samples

import jaxopt_pricing as jp
from calibration import calibrate_dates
from calibration.results.fingerprint import fingerprint


def by_strike(power):
    return lambda frame: np.power(frame["strike"], power)


@pytest.mark.parametrize("make", [optax.adam, lambda size: optax.lbfgs(memory_size=size), by_strike])
def test_functions_count_by_their_code_and_their_settings(make):
    first, again, other = make(2), make(2), make(3)
    assert fingerprint(first) == fingerprint(again) != fingerprint(other)


@pytest.mark.slow
def test_a_run_with_adam_and_a_function_for_weights_resumes(tmp_path):
    def stages_of(power):
        stages, keywords = [], {"optimizer": optax.adam(0.03), "weights": by_strike(power)}
        calibrate_dates(samples.plain(), jp.BlackScholes, out=tmp_path, progress=stages.append, **keywords)
        return any("Fitting" in stage for stage in stages)

    assert [stages_of(1), stages_of(1), stages_of(2)] == [True, False, True]
