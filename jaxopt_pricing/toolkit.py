"""The doorway for `calibration` and `jaxopt_desk`: the few inner parts that they share with the pricers.

These names are not part of the released interface.
"""

from jaxopt_pricing import domains
from jaxopt_pricing.batches import store
from jaxopt_pricing.batches.blocks import map_blocks, map_each
from jaxopt_pricing.batches.device import (
    across_devices,
    cores,
    fitting_in_block,
    has_wide_blocks,
    in_background,
    own_share,
    side_by_side,
)
from jaxopt_pricing.batches.gathering import gathered, together
from jaxopt_pricing.batches.programs import Program, is_compiling, watching_compilations
from jaxopt_pricing.engine import black
from jaxopt_pricing.engine.sensitivities import has_many_parameters, parameter_shifts
from jaxopt_pricing.errors import ignoring, known_units, warn_of_unit
from jaxopt_pricing.market import Futures, shifted
from jaxopt_pricing.methods.boundary.andersen_lake import OneBoundary
from jaxopt_pricing.methods.catalogue import DEFAULTS, OTHERS
from jaxopt_pricing.methods.fourier.fixed_nodes import Panels
from jaxopt_pricing.methods.fourier_grid.method import LenientGrid
from jaxopt_pricing.models.base import (
    LEAST_VOL_SHARE,
    declaration,
    flat_parameters,
    named_models,
    with_parameters,
)
from jaxopt_pricing.models.forward_return import ForwardReturn
from jaxopt_pricing.models.term_bates import MANY_PERIODS, spare_periods
from jaxopt_pricing.numerics.branching import optimisation_barrier, varying_with, where_needed
from jaxopt_pricing.numerics.elementary import complex_exp, epsilon, real_product
from jaxopt_pricing.numerics.promotion import promoting
from jaxopt_pricing.numerics.stencils import Stencil
from jaxopt_pricing.numerics.tangents import differentiated_as, frozen, jvp_of_moving
from jaxopt_pricing.numerics.tracing import Fingerprinted
from jaxopt_pricing.pytrees import Numeric, exportable, is_concrete, numbers_of, pytree, replace
from jaxopt_pricing.verbs.greeks import checked_fields, checked_quantities, prepare, total, with_models
from jaxopt_pricing.verbs.nearby import Nearby
from jaxopt_pricing.verbs.problems import checked_problem
from jaxopt_pricing.verbs.rough import rough_prices

METHODS = DEFAULTS + OTHERS

__all__ = [
    "checked_fields",
    "with_models",
    "Nearby",
    "LenientGrid",
    "Stencil",
    "has_many_parameters",
    "MANY_PERIODS",
    "LEAST_VOL_SHARE",
    "METHODS",
    "Fingerprinted",
    "ForwardReturn",
    "Futures",
    "Numeric",
    "OneBoundary",
    "Panels",
    "Program",
    "across_devices",
    "black",
    "checked_problem",
    "checked_quantities",
    "complex_exp",
    "declaration",
    "differentiated_as",
    "domains",
    "epsilon",
    "exportable",
    "fitting_in_block",
    "flat_parameters",
    "frozen",
    "cores",
    "ignoring",
    "gathered",
    "together",
    "has_wide_blocks",
    "in_background",
    "is_compiling",
    "is_concrete",
    "jvp_of_moving",
    "known_units",
    "map_blocks",
    "map_each",
    "named_models",
    "numbers_of",
    "optimisation_barrier",
    "parameter_shifts",
    "own_share",
    "prepare",
    "promoting",
    "pytree",
    "real_product",
    "replace",
    "rough_prices",
    "shifted",
    "side_by_side",
    "spare_periods",
    "store",
    "total",
    "varying_with",
    "warn_of_unit",
    "watching_compilations",
    "where_needed",
    "with_parameters",
]
