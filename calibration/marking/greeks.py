"""Market Greeks: those that hold the implied vols, and not the model's parameters."""

from typing import Any

import jax
import numpy as np

import jaxopt_pricing as jp
from calibration.fitting.threads import one_blas_thread
from calibration.marking.listed import GREEKS, Listed, call_spread
from calibration.marking.mixing import mixed
from calibration.marking.response import Response
from calibration.marking.surface import Marks
from jaxopt_pricing.toolkit import Nearby, checked_problem, checked_quantities, domains, total


def market_greeks(
    marks: Marks,
    option: Any,
    stickiness: float = 1.0,
    quantities: Any = None,
    method: Any = None,
    key: Any = None,
) -> jp.Greeks:
    shape, key = checked_problem(option, marks.market, marks.model, True).shape, key_or_first(key)
    stickiness = float(domains.REAL.check("stickiness", stickiness))
    if option.is_vanilla:
        found = Listed(marks, option).greeks(stickiness)
    elif is_a_spread(marks, option, method):
        pair, amounts = call_spread(marks, option)
        found = jax.tree.map(lambda each: (amounts * each).sum(axis=0), Listed(marks, pair).greeks(stickiness))
    else:
        return _through_the_fit(marks, option, stickiness, quantities, method, key)
    price: Any = prices(marks, option, method, key)
    found = jax.tree.map(lambda each: np.broadcast_to(each, shape), found._replace(price=price))
    return jax.device_put(found) if quantities is None else total(found, checked_quantities(quantities, shape))


def key_or_first(key: Any) -> Any:
    return jax.random.key(0) if key is None else key


def is_a_spread(marks: Marks, option: Any, method: Any) -> bool:
    """A digital is a tight spread of listed options, unless a simulation is asked for."""
    return option.style == "digital" and not (getattr(method, "needs_key", False) or marks.model.is_lognormal)


def is_listed(marks: Marks, option: Any, method: Any = None) -> bool:
    return option.is_vanilla or is_a_spread(marks, option, method)


def model_for(marks: Marks, option: Any, method: Any = None) -> jp.Model:
    """Any mixing is for exotics alone."""
    return marks.model if is_listed(marks, option, method) else mixed(marks.model, marks.mixing, option)


def prices(marks: Marks, option: Any, method: Any = None, key: Any = None) -> np.ndarray:
    """The model's. After a move, a listed option's is instead its earlier price, carried along the moved vols."""
    if marks.earlier is None or not option.is_vanilla:
        model = model_for(marks, option, method)
        return np.asarray(jp.price(option, marks.market, model, method, key=key_or_first(key)))
    before = option.aged(-marks.move.years)
    return Listed(marks.earlier, before, prices(marks.earlier, before, method, key)).prices(
        marks.move, market=marks.market
    )


def _through_the_fit(marks: Marks, option: Any, stickiness: float, quantities: Any, method: Any, key: Any) -> jp.Greeks:
    problem = checked_problem(option, marks.market, model_for(marks, option, method), True)
    if marks.model.is_lognormal:  # whose smile is flat, so that its own Greeks are the market's
        return jp.greeks(option, marks.market, marks.model, method, key=key, only=GREEKS, quantities=quantities)

    def of_one(near: Nearby) -> jp.Greeks:
        own, market, model = near.problem
        if not own.expiry > 0:
            return jax.tree.map(
                np.atleast_1d, jp.greeks(own, market, model, method, key=key, only=GREEKS)._replace(stderr=None)
            )
        strike = own.strike if own.style not in ("path", "forward start") and not hasattr(own, "pay") else None
        response = Response(marks, own.expiry, strike, stickiness, near.level.needs_key)

        def model_after(shifts: dict[str, float]) -> Any:
            found = response.model_after(shifts["spot"] / market.spot, shifts)
            return model if found is marks.model else mixed(found, marks.mixing, option, shifts["time"])

        return near.greeks(GREEKS, model_after, response.longest)

    with one_blas_thread():
        return of_replicates(list(map(of_one, Nearby.each_of(problem, method, key))), problem.shape, quantities)


def of_replicates(each: list[jp.Greeks], shape: tuple[int, ...], quantities: Any = None) -> jp.Greeks:
    """Each option's Greeks, or a book's, with standard errors if they have several replicates."""

    def stacked(*fields: np.ndarray) -> np.ndarray:
        return np.reshape(np.broadcast_arrays(*fields), (*shape, -1, *fields[0].shape[1:]))

    found, axis = jax.tree.map(stacked, *each), len(shape)
    if quantities is not None:
        found, axis = jax.device_get(total(found, checked_quantities(quantities, shape))), 0
    means = jax.tree.map(lambda field: field.mean(axis), found)
    if (count := found.price.shape[axis]) > 1:
        means = means._replace(stderr=jax.tree.map(lambda field: field.std(axis, ddof=1) / np.sqrt(count), found))
    return jax.device_put(means)
