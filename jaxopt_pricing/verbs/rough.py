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


def rough_prices(problem: Problem, method: Method) -> tuple[np.ndarray, np.ndarray]:
    """From the method's first level, with its estimate of each one's error."""
    found = route.run(_WithError(choose(problem, method)[0]), problem)
    return found.values, np.where(np.isnan(found.values + found.error), np.inf, found.error)
