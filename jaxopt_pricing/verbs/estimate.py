"""Simulated prices, with their errors."""

import numpy as np
from jax import Array

from jaxopt_pricing.contracts.options import Contract
from jaxopt_pricing.engine.solution import Wanted
from jaxopt_pricing.errors import AccuracyWarning, InputError, warn
from jaxopt_pricing.market import Market
from jaxopt_pricing.methods.base import Method
from jaxopt_pricing.methods.simulation.base import Simulation
from jaxopt_pricing.methods.simulation.longstaff_schwartz import LongstaffSchwartz
from jaxopt_pricing.methods.simulation.monte_carlo import MonteCarlo
from jaxopt_pricing.methods.simulation.sampling import Estimate
from jaxopt_pricing.models.base import Model
from jaxopt_pricing.pytrees import known_values
from jaxopt_pricing.verbs.price import evaluate
from jaxopt_pricing.verbs.problems import checked_problem


def estimate(
    option: Contract,
    market: Market,
    model: Model,
    method: Method | None = None,
    *,
    key: Array | None = None,
    shard: bool = False,
) -> Estimate:
    """Each option's simulated price, its standard error, and the ends of a 95% interval for the true price.

    It takes the arguments of `price`, with a simulation for its `method`, and returns an `Estimate`. The default
    is `MonteCarlo`, or with early exercise `LongstaffSchwartz`.

    >>> import jax, jaxopt_pricing as jp
    >>> call, market = jp.Option(100, 1, "call"), jp.Market(100, 0.05)
    >>> found = jp.estimate(call, market, jp.BlackScholes(0.2), jp.MonteCarlo(), key=jax.random.key(0))
    >>> bool(found.lower < 10.4506 < found.upper)
    True
    """
    problem = checked_problem(option, market, model, exotics=True)
    if method is None:
        method = LongstaffSchwartz() if option.style in ("american", "bermudan") else MonteCarlo()
    if not isinstance(method, Simulation):
        raise InputError(
            f"estimate needs a simulation, such as MonteCarlo() or LongstaffSchwartz(), not {method!r}. "
            "Use price for the others."
        )
    found = evaluate(problem, method, Wanted(interval=True), key, shard)
    if "bias" in found.parts and (known := known_values(found)) is not None:
        bias, noise, stderr = (
            np.abs(np.asarray(each)) for each in (known.parts["bias"], known.parts["bias_stderr"], known.stderr)
        )
        if (is_biased := bias - 3 * noise > stderr + 1e-12).any():  # and not by chance
            warn(
                f"The time steps bias {is_biased.sum()} of {bias.size} prices by up to {bias[is_biased].max():.2g}, "
                "which is more than the standard error. The interval allows for it. Pass more steps to MonteCarlo.",
                AccuracyWarning,
            )
    return found
