"""The doorway for `calibration` and `jaxopt_desk`: the few inner parts that they share with the pricers.

These names are not part of the released interface.
"""

from jaxopt_pricing import domains
from jaxopt_pricing.batches import store
from jaxopt_pricing.batches.device import across_devices, in_background, side_by_side
from jaxopt_pricing.batches.programs import Program, is_compiling, watching_compilations
from jaxopt_pricing.batches.rows import Rows
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.response import INPUTS, Response, Responsive
from jaxopt_pricing.engine.sensitivities import parameter_shifts
from jaxopt_pricing.errors import known_units, warn_of_unit
from jaxopt_pricing.market import Futures, shifted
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
from jaxopt_pricing.numerics.branching import computed_once, optimisation_barrier
from jaxopt_pricing.numerics.elementary import epsilon
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.pytrees import Numeric, replace
from jaxopt_pricing.verbs.greeks import checked_quantities, prepare, total
from jaxopt_pricing.verbs.problems import checked_problem

METHODS = DEFAULTS + OTHERS

__all__ = [
    "INPUTS",
    "LEAST_VOL_SHARE",
    "METHODS",
    "ForwardReturn",
    "Futures",
    "Rows",
    "Jumps",
    "Numeric",
    "OneBoundary",
    "Program",
    "Response",
    "Responsive",
    "across_devices",
    "batched_fields",
    "black",
    "checked_problem",
    "checked_quantities",
    "computed_once",
    "declaration",
    "domains",
    "epsilon",
    "flat_parameters",
    "in_background",
    "is_compiling",
    "known_units",
    "move_exponent",
    "named_models",
    "optimisation_barrier",
    "parameter_shifts",
    "prepare",
    "promoting",
    "replace",
    "shifted",
    "side_by_side",
    "store",
    "time_value",
    "total",
    "vol_of",
    "warn_of_unit",
    "watching_compilations",
    "with_parameters",
]
