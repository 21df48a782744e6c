"""The doorway for `calibration` and `jaxopt_desk`: the few inner parts that they share with the pricers.

These names are not part of the released interface.
"""

from jaxopt_pricing import domains
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.sensitivities import parameter_shifts
from jaxopt_pricing.errors import known_units, warn_of_unit
from jaxopt_pricing.execution import store
from jaxopt_pricing.execution.compiling import Program, is_compiling, watching_compilations
from jaxopt_pricing.execution.grouping import Grouping
from jaxopt_pricing.execution.threads import across_devices, in_background, side_by_side
from jaxopt_pricing.market import Futures
from jaxopt_pricing.methods.boundary.andersen_lake import OneBoundary
from jaxopt_pricing.methods.catalogue import DEFAULTS, OTHERS
from jaxopt_pricing.methods.fourier.lewis import time_value
from jaxopt_pricing.models.base import (
    LEAST_VOL_SHARE,
    batched_fields,
    declaration,
    flat_parameters,
    named_models,
    vol_of,
    with_parameters,
)
from jaxopt_pricing.models.forward_return import ForwardReturn
from jaxopt_pricing.models.jumps import Jumps
from jaxopt_pricing.models.moves import move_exponent
from jaxopt_pricing.numerics.batching import computed_once, optimisation_barrier
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.pytrees import Numeric, replace
from jaxopt_pricing.verbs.evaluation import prepare_price

METHODS = DEFAULTS + OTHERS

__all__ = [
    "LEAST_VOL_SHARE",
    "METHODS",
    "ForwardReturn",
    "Futures",
    "Jumps",
    "Numeric",
    "OneBoundary",
    "Program",
    "batched_fields",
    "black",
    "across_devices",
    "in_background",
    "is_compiling",
    "prepare_price",
    "computed_once",
    "declaration",
    "domains",
    "warn_of_unit",
    "epsilon",
    "Grouping",
    "flat_parameters",
    "known_units",
    "move_exponent",
    "named_models",
    "parameter_shifts",
    "promoting",
    "replace",
    "side_by_side",
    "store",
    "optimisation_barrier",
    "time_value",
    "vol_of",
    "watching_compilations",
    "with_parameters",
]
