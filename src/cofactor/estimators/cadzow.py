"""Cadzow's iteration, which structured total least squares is often compared with."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.errors import NotConvergedError
from cofactor.estimators.eiv.quotient import least_quotient
from cofactor.estimators.eiv.structure import structured
from cofactor.linalg.dense.qr import triangle_of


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
    A, l, G = structured(A, l, structure)
    Y = np.c_[A, l]
    repeats = np.bincount(G.indices)
    share = (np.minimum(repeats, 2) if modified else 1) / repeats
    S = np.diag(1.0 * np.diff(G.indptr).reshape(Y.shape).any(axis=0))
    corrections, first = np.zeros(len(repeats)), None
    for iteration in range(max_iterations):
        V = (G @ corrections).reshape(Y.shape)
        x = least_quotient(triangle_of(Y + V), S, np.empty((0, len(S))))
        z = np.append(x, -1.0)
        w = -(Y + V) @ z
        first = np.linalg.norm(w) if first is None else first
        if np.linalg.norm(w) <= 1e-10 * first + 1e-14 * np.linalg.norm(np.abs(Y) @ np.abs(z)):
            return Cadzow(x, V, float(corrections @ corrections), iteration)
        corrections += share * (np.outer(w, S @ z / (z @ S @ z)).ravel() @ G)
    raise NotConvergedError(f"Cadzow's iteration did not converge in {max_iterations} steps")
