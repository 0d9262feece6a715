"""Cadzow's iteration, which structured total least squares is often compared with."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.engine.control import require_iterations
from cofactor.errors import NotConvergedError
from cofactor.estimators.eiv.quotient import least_quotient
from cofactor.estimators.eiv.structure import structured
from cofactor.linalg.dense.qr import qr_triangle

# The iteration ends when the misclosures have fallen to this share of the first ones. It converges
# linearly and may be slow, so the share is far below the accuracy that the corrections need.
_TOLERANCE = 1e-10
_ROUNDING = 1e-14  # of the terms of the misclosures; some tens of roundings, which no step removes


@dataclass(frozen=True, eq=False)
class Cadzow:
    """Where Cadzow's iteration ended. It is no estimate of least squares, and has no statistics.

    Attributes
    ----------
    residuals : (n, u + 1) the corrections to [A l]
    omega : their sum of squares, with each quantity counted once
    """

    x: Floats
    residuals: Floats
    omega: float
    iterations: int


def cadzow(
    A: Any,
    l: ArrayLike,
    structure: ArrayLike,
    *,
    modified: bool = False,
    max_iterations: int = 10_000,
) -> Cadzow:
    """Make [A l] singular and restore its structure, in turns, until it has both properties.

    This is for comparison with `structured_tls`, whose arguments it takes: as a rule its
    corrections are larger than they need be. With `modified`, the mean correction of a repeated
    quantity is doubled (Popović 2016, eq. 3.50), which is the optimum for a plane similarity.
    """
    require_iterations(max_iterations)
    A, l, G = structured(A, l, structure)
    observed = np.column_stack([A, l])
    appearances = np.bincount(G.indices)
    # A quantity gets the mean of the corrections to its entries, or twice that.
    shares = (np.minimum(appearances, 2) if modified else 1) / appearances
    is_measured = np.diff(G.indptr).reshape(observed.shape) > 0
    S = np.diag(is_measured.any(axis=0).astype(np.float64))  # selects the columns with errors
    no_constraints = np.empty((0, len(S)))

    corrections = np.zeros(len(appearances))
    x = None
    for iteration in range(max_iterations):
        V = (G @ corrections).reshape(observed.shape)
        x = least_quotient(qr_triangle(observed + V), S, no_constraints)
        z = np.append(x, -1.0)
        w = -(observed + V) @ z
        misclosure = np.linalg.norm(w)
        if iteration == 0:
            tolerance = _TOLERANCE * misclosure
        if misclosure <= tolerance + _ROUNDING * np.linalg.norm(np.abs(observed) @ np.abs(z)):
            return Cadzow(x, V, float(corrections @ corrections), iteration)
        to_singular = np.outer(w, S @ z / (z @ S @ z))  # the least change that closes w
        corrections += shares * (to_singular.ravel() @ G)
    raise NotConvergedError(
        f"Cadzow's iteration did not converge in {max_iterations} steps", last_iterate=x
    )
