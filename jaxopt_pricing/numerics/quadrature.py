"""Gaussian quadrature rules."""

import numpy as np
from numpy.polynomial import legendre

from jaxopt_pricing.numerics.tables import tabulated


@tabulated
def unit_gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@tabulated
def unit_kronrod(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Kronrod's extension of the `count`-point Gauss rule on [0, 1]: nodes, its weights, and the Gauss weights."""
    fine_nodes, fine_weights = legendre.leggauss(2 * count + 2)
    basis = legendre.legvander(fine_nodes, count + 1)
    # The new nodes are the zeros of the polynomial that is orthogonal to all lower degrees under the weight P_count.
    moments = basis[:, :-1].T @ (basis * (fine_weights * basis[:, count])[:, None])
    stieltjes = np.append(np.linalg.solve(moments[:, :-1], -moments[:, -1]), 1.0)
    gauss_nodes, gauss_weights = legendre.leggauss(count)
    nodes = np.concatenate([gauss_nodes, legendre.legroots(stieltjes).real])
    weights = np.linalg.solve(legendre.legvander(nodes, 2 * count).T, np.eye(2 * count + 1)[0])
    return (nodes + 1) / 2, weights, np.pad(gauss_weights / 2, (0, count + 1))
