"""Every built-in method, and the choice among them."""

import math

import numpy as np
from jax import Array

from jaxopt_pricing.contracts.paths import CallableNote
from jaxopt_pricing.engine.problem import Problem
from jaxopt_pricing.errors import InputError
from jaxopt_pricing.methods.approximation.accelerated_binomial import AcceleratedBinomial
from jaxopt_pricing.methods.approximation.barone_adesi_whaley import BaroneAdesiWhaley
from jaxopt_pricing.methods.approximation.broadie_detemple import BroadieDetemple
from jaxopt_pricing.methods.approximation.geske_johnson import BunchJohnson, GeskeJohnson
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.boundary.andersen_lake import AndersenLake
from jaxopt_pricing.methods.boundary.kim import KimIntegral
from jaxopt_pricing.methods.closed_form import ClosedForm
from jaxopt_pricing.methods.exotic.barrier_grid import BarrierGrid
from jaxopt_pricing.methods.exotic.formulas import ExoticFormula
from jaxopt_pricing.methods.exotic.transforms import AsianFourier, DigitalFourier, ForwardStartFourier
from jaxopt_pricing.methods.fourier.gauss_kronrod import GaussKronrod
from jaxopt_pricing.methods.fourier.lewis import Fourier
from jaxopt_pricing.methods.fourier_grid.method import FourierGrid
from jaxopt_pricing.methods.geometric import OnGeometricMean, on_one_asset
from jaxopt_pricing.methods.lattice.binomial import Binomial
from jaxopt_pricing.methods.lattice.finite_difference import FiniteDifference
from jaxopt_pricing.methods.lattice.standardised import StandardisedGrid
from jaxopt_pricing.methods.simulation.at_boundary import ExerciseAtBoundary
from jaxopt_pricing.methods.simulation.base import Seeded, Simulation
from jaxopt_pricing.methods.simulation.bundling import Bundling
from jaxopt_pricing.methods.simulation.callable_note import NoteSimulation
from jaxopt_pricing.methods.simulation.importance_sampling import ImportanceSampling
from jaxopt_pricing.methods.simulation.longstaff_schwartz import LongstaffSchwartz
from jaxopt_pricing.methods.simulation.monte_carlo import MonteCarlo
from jaxopt_pricing.methods.simulation.random_tree import RandomTree
from jaxopt_pricing.methods.simulation.sampling import Source
from jaxopt_pricing.methods.simulation.stochastic_mesh import StochasticMesh
from jaxopt_pricing.numerics.random import seed_from

# Fastest first: the default is the first of these that accepts the problem.
DEFAULTS: tuple[Method, ...] = (ClosedForm(), Fourier(), AndersenLake(), FiniteDifference(), FourierGrid())
_DEFAULT_SIMULATIONS = MonteCarlo(), LongstaffSchwartz()
OTHERS: tuple[Method, ...] = (
    GaussKronrod(),
    Binomial(),
    BaroneAdesiWhaley(),
    GeskeJohnson(),
    BunchJohnson(),
    KimIntegral(),
    BroadieDetemple(),
    AcceleratedBinomial(),
    MonteCarlo(),
    LongstaffSchwartz(),
    StochasticMesh(),
    ImportanceSampling(),
    RandomTree(),
    Bundling(),
    ExerciseAtBoundary(),
)


def choose(
    problem: Problem, method: Method | None, key: Array | None = None, shard: bool = False
) -> tuple[Method, ...]:
    """The levels of `method`, or of the default. If it cannot price the problem, raises and names those that can."""
    if method is not None and not isinstance(method, Method):
        raise InputError(f"method={method!r} is not a method. Pass an instance, such as Fourier().")
    is_simulated = bool(problem.model.parts)
    if getattr(problem.option, "basket", None) == "geometric" and not (isinstance(method, Simulation) or is_simulated):
        return tuple(map(OnGeometricMean, choose(on_one_asset(problem), method)))
    if method is None:
        if _has_real_market(problem):
            # One solve serves a whole expiry, but it needs some vol to work on.
            first = (StandardisedGrid(),) * _has_own_vols(problem)
            return *first, *FourierGrid().levels(problem), FiniteDifference(1600, 800)
        simulations = _DEFAULT_SIMULATIONS * (is_simulated or not problem.option.is_vanilla)
        method = next((each for each in DEFAULTS + simulations if not _refusal(each, problem)), None)
    if method is None:
        complaint = f"No deterministic method prices {_describe(problem)}."
    elif (reason := _refusal(method, problem)) is None:
        levels = _adapted(method, problem).levels(problem)
        return tuple(
            Seeded(each, Source(seed_from(key), shard)) if isinstance(each, Simulation) else each for each in levels
        )
    else:
        complaint = f"{method.name} cannot price {_describe(problem)}: {reason}."
    able = [other.name for other in DEFAULTS + OTHERS if _refusal(other, problem) is None]
    raise InputError(f"{complaint} Methods that can: {', '.join(able) or 'none'}.")


def _adapted(method: Method, problem: Problem) -> Method:
    """The part of a method that prices an exotic."""
    style = problem.option.style
    if isinstance(problem.option, CallableNote) and isinstance(method, LongstaffSchwartz | MonteCarlo):
        training = getattr(method, "training_count", None) or LongstaffSchwartz(method.paths).training_count
        return NoteSimulation(method.paths, training, method.steps)
    if problem.model.has_local_vol and isinstance(method, FiniteDifference | FourierGrid):
        # On a coarser grid than this, a smile's narrow valley at short times can fall between the nodes of both solves.
        return BarrierGrid(getattr(method, "accuracy", "standard"), 2)
    if isinstance(method, Fourier) and style == "forward start":
        return ForwardStartFourier()
    if isinstance(method, ClosedForm) and not problem.option.is_vanilla:
        return ExoticFormula()
    if isinstance(method, Fourier) and style in ("digital", "asian"):
        return DigitalFourier(method) if style == "digital" else AsianFourier()
    if isinstance(method, FourierGrid) and style in ("digital", "barrier"):
        return BarrierGrid(method.accuracy)
    return method


def _refusal(method: Method, problem: Problem) -> str | None:
    return _adapted(method, problem).refusal(problem)


def _has_real_market(problem: Problem) -> bool:
    """Whether it is under Black-Scholes, and cash dividends or curves rule out the formulas."""
    option, market, _ = problem
    has_no_formula = market.dividends is not None or (market.has_curves and option.style != "european")
    return has_no_formula and not problem.assets and FiniteDifference().refusal(problem) is None


def _has_own_vols(problem: Problem) -> bool:
    """Whether calls and puts have a vol for each strike."""
    strikes, vols = np.shape(problem.option.strike), np.shape(problem.model.vol)
    return math.prod(strikes) > 1 and np.broadcast_shapes(strikes, vols) == vols and not problem.option.has_straddles


def _describe(problem: Problem) -> str:
    return f"this {problem.option.style.title()} option under {type(problem.model).__name__}"
