import numpy as np
import optax
import pytest
from calibrating import samples

import jaxopt_pricing as jp
from calibration import calibrate_dates, levenberg_marquardt
from calibration.results.fingerprint import fingerprint, first_step


def by_strike(power):
    return lambda frame: np.power(frame["strike"], power)


@pytest.mark.parametrize("make", [optax.adam, lambda size: optax.lbfgs(memory_size=size), levenberg_marquardt])
def test_an_optimiser_counts_by_its_settings(make):
    first, again, other = (fingerprint(first_step(make(size))) for size in (2, 2, 3))
    assert first == again != other


@pytest.mark.slow
def test_a_run_with_adam_and_a_function_for_weights_resumes(tmp_path):
    def stages_of(power):
        stages, keywords = [], {"optimizer": optax.adam(0.03), "weights": by_strike(power)}
        calibrate_dates(samples.plain(), jp.BlackScholes, out=tmp_path, progress=stages.append, **keywords)
        return any("Fitting" in stage for stage in stages)

    assert [stages_of(1), stages_of(1), stages_of(2)] == [True, False, True]
