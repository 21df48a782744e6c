"""Every built-in method, and the choice among them."""

from jaxopt_pricing.methods.approximation.andersen_lake import AndersenLake
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.closed_form import ClosedForm
from jaxopt_pricing.methods.fourier.gauss_kronrod import GaussKronrod
from jaxopt_pricing.methods.fourier.lewis import Fourier
from jaxopt_pricing.methods.lattice.binomial import Binomial
from jaxopt_pricing.methods.lattice.finite_difference import FiniteDifference
from jaxopt_pricing.methods.lattice.fourier_grid import FourierGrid
from jaxopt_pricing.problem import Problem

# Fastest first: the default is the first of these that accepts the problem.
DEFAULTS: tuple[Method, ...] = (ClosedForm(), Fourier(), AndersenLake(), FiniteDifference(), FourierGrid())
OTHERS: tuple[Method, ...] = (GaussKronrod(), Binomial())


def choose(problem: Problem, method: Method | None) -> Method:
    """`method` if it can price the problem, or the default. Otherwise raises, naming the methods that can."""
    if method is None:
        for candidate in DEFAULTS:
            if candidate.refusal(problem) is None:
                return candidate.specialized(problem)
        complaint = f"No deterministic method prices {_describe(problem)}."
    elif not isinstance(method, Method):
        raise ValueError(f"method={method!r} is not a method. Pass an instance, such as Fourier().")
    elif (reason := method.refusal(problem)) is None:
        return method.specialized(problem)
    else:
        complaint = f"{type(method).__name__} cannot price {_describe(problem)}: {reason}."
    able = [type(other).__name__ for other in DEFAULTS + OTHERS if other.refusal(problem) is None]
    raise ValueError(f"{complaint} Methods that can: {', '.join(able) or 'none'}.")


def _describe(problem: Problem) -> str:
    return f"this {problem.option.style.title()} option under {type(problem.model).__name__}"
