"""Differentiable option pricing in JAX: `price = method(option, market, model)`."""

import os

import jax

from jaxopt_pricing.batches.device import is_bound_for_tpu as _is_bound_for_tpu
from jaxopt_pricing.batches.store import keep_compiled
from jaxopt_pricing.contracts.barriers import BarrierOption, DoubleBarrierOption, TouchOption
from jaxopt_pricing.contracts.exotics import AsianOption, DigitalOption, ForwardStartOption
from jaxopt_pricing.contracts.options import BasketOption, Bermudan, Option
from jaxopt_pricing.contracts.paths import CallableNote, PathOption
from jaxopt_pricing.engine.sensitivities import Greeks
from jaxopt_pricing.engine.solution import Solution as _Solution
from jaxopt_pricing.errors import AccuracyWarning, InputError, UnitWarning
from jaxopt_pricing.joint.model import Joint
from jaxopt_pricing.local_vol.model import LocalVol
from jaxopt_pricing.local_vol.stochastic import LocalStochasticVol
from jaxopt_pricing.market import Curve, Dividends, Market
from jaxopt_pricing.methods.approximation.accelerated_binomial import AcceleratedBinomial
from jaxopt_pricing.methods.approximation.barone_adesi_whaley import BaroneAdesiWhaley
from jaxopt_pricing.methods.approximation.broadie_detemple import BroadieDetemple
from jaxopt_pricing.methods.approximation.geske_johnson import BunchJohnson, GeskeJohnson
from jaxopt_pricing.methods.approximation.near_expiry import NearExpiry
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.boundary.andersen_lake import AndersenLake
from jaxopt_pricing.methods.boundary.kim import KimIntegral
from jaxopt_pricing.methods.closed_form import ClosedForm
from jaxopt_pricing.methods.fourier.gauss_kronrod import GaussKronrod
from jaxopt_pricing.methods.fourier.lewis import Fourier
from jaxopt_pricing.methods.fourier_grid.method import FourierGrid
from jaxopt_pricing.methods.lattice.binomial import Binomial
from jaxopt_pricing.methods.lattice.finite_difference import FiniteDifference
from jaxopt_pricing.methods.simulation.at_boundary import ExerciseAtBoundary
from jaxopt_pricing.methods.simulation.bundling import Bundling
from jaxopt_pricing.methods.simulation.importance_sampling import ImportanceSampling
from jaxopt_pricing.methods.simulation.longstaff_schwartz import LongstaffSchwartz
from jaxopt_pricing.methods.simulation.monte_carlo import MonteCarlo
from jaxopt_pricing.methods.simulation.own_paths import PathValuation, least_squares_monte_carlo
from jaxopt_pricing.methods.simulation.random_tree import RandomTree
from jaxopt_pricing.methods.simulation.sampling import Estimate
from jaxopt_pricing.methods.simulation.stochastic_mesh import StochasticMesh
from jaxopt_pricing.models.base import Dynamics, Model, Step, Transition, parameter
from jaxopt_pricing.models.bates import Bates
from jaxopt_pricing.models.black_scholes import BlackScholes
from jaxopt_pricing.models.heston import Heston
from jaxopt_pricing.models.merton import Merton
from jaxopt_pricing.models.moves import Moves
from jaxopt_pricing.models.multi_black_scholes import MultiBlackScholes
from jaxopt_pricing.models.square_root import SquareRoot
from jaxopt_pricing.models.term_bates import TermBates
from jaxopt_pricing.models.variance_gamma import VarianceGamma
from jaxopt_pricing.numerics.random import Noise
from jaxopt_pricing.pytrees import exportable as _exportable
from jaxopt_pricing.pytrees import pytree
from jaxopt_pricing.verbs.distribution import Moments, density, moments
from jaxopt_pricing.verbs.early_exercise import early_exercise_premium, exercise_boundary
from jaxopt_pricing.verbs.estimate import estimate
from jaxopt_pricing.verbs.exercise_report import ExerciseReport, exercise_report
from jaxopt_pricing.verbs.greeks import greeks
from jaxopt_pricing.verbs.implied_vol import ImpliedVol, VolStatus, implied_vol
from jaxopt_pricing.verbs.price import price
from jaxopt_pricing.verbs.simulate import Paths, WeightedPaths, return_correlation, simulate

if "JAX_ENABLE_X64" not in os.environ and not _is_bound_for_tpu():  # a TPU has no complex128
    jax.config.update("jax_enable_x64", True)

SVJD = Bates

_exportable(_Solution, Estimate, Greeks, ImpliedVol, Moments, Paths, PathValuation, WeightedPaths)

__all__ = [
    "SVJD",
    "AcceleratedBinomial",
    "AccuracyWarning",
    "AndersenLake",
    "AsianOption",
    "BaroneAdesiWhaley",
    "BarrierOption",
    "BasketOption",
    "Bates",
    "Bermudan",
    "Binomial",
    "BlackScholes",
    "BroadieDetemple",
    "BunchJohnson",
    "Bundling",
    "CallableNote",
    "ClosedForm",
    "Curve",
    "DigitalOption",
    "Dividends",
    "DoubleBarrierOption",
    "Dynamics",
    "Estimate",
    "ExerciseAtBoundary",
    "ExerciseReport",
    "FiniteDifference",
    "ForwardStartOption",
    "Fourier",
    "FourierGrid",
    "GaussKronrod",
    "GeskeJohnson",
    "Greeks",
    "Heston",
    "ImpliedVol",
    "ImportanceSampling",
    "InputError",
    "Joint",
    "KimIntegral",
    "LocalStochasticVol",
    "LocalVol",
    "LongstaffSchwartz",
    "Market",
    "Merton",
    "Method",
    "Model",
    "Moments",
    "MonteCarlo",
    "Moves",
    "MultiBlackScholes",
    "NearExpiry",
    "Noise",
    "Option",
    "PathOption",
    "PathValuation",
    "Paths",
    "RandomTree",
    "SquareRoot",
    "Step",
    "StochasticMesh",
    "TermBates",
    "TouchOption",
    "Transition",
    "UnitWarning",
    "VarianceGamma",
    "VolStatus",
    "WeightedPaths",
    "density",
    "early_exercise_premium",
    "estimate",
    "exercise_boundary",
    "exercise_report",
    "greeks",
    "implied_vol",
    "keep_compiled",
    "least_squares_monte_carlo",
    "moments",
    "parameter",
    "price",
    "pytree",
    "return_correlation",
    "simulate",
]
