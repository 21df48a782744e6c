"""A method's first answer, for a caller who has a tolerance of their own for each option."""

import numpy as np

from jaxopt_pricing.batches import route
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.engine.solution import Solution
from jaxopt_pricing.engine.today import solve_today
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.catalogue import choose
from jaxopt_pricing.pytrees import pytree
from jaxopt_pricing.verbs.price import Pricing


@pytree
class _WithError(Pricing):
    def __call__(self, block: Problem) -> Solution:
        return solve_today(self.method.solve_block, block, self.wanted)


def rough_prices(problem: Problem, method: Method, tolerances: np.ndarray) -> np.ndarray:
    """From the method's first level, or NaN where its estimate of the error passes the option's tolerance."""
    found = route.run(_WithError(choose(problem, method)[0]), problem)
    return np.where(found.error < tolerances, found.values, np.nan)
