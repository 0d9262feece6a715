"""Total least squares where entries of [A l] are repeated, negated or fixed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Sparse, entry, real_array
from cofactor.engine.constraints import Constraints
from cofactor.engine.nonlinear import MAX_ITERATIONS
from cofactor.errors import InputError, NotConvergedError
from cofactor.estimators.arguments import linear_system
from cofactor.estimators.eiv.errors import Errors, Term
from cofactor.estimators.eiv.quotient import least_quotient
from cofactor.estimators.eiv.result import TotalResult
from cofactor.estimators.wtls import adjust_table, table_of
from cofactor.linalg.matrices import assemble, dense
from cofactor.linalg.qr import triangle_of
from cofactor.stochastic.arguments import as_covariance


def structured_tls(
    A: Any,
    l: ArrayLike,
    structure: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    constraints: Constraints = None,
    max_iterations: int = MAX_ITERATIONS,
) -> TotalResult:
    """Solve l + v = (A + V_A) x with corrections that keep the structure of [A l].

    Each measured quantity counts once in the sum of squares, however often it appears. This is
    `wtls` with the covariance G Q Gᵀ, where G says where each appears (Popović 2016, §4.2.4).

    Parameters
    ----------
    A, l : (n, u) and (n,) arrays
    structure : (n, u + 1) integers for [A l]. An entry k > 0 says that quantity number k stands
        there, −k that its negative does, and 0 that the entry is fixed. With (n, u) for A alone,
        the entries of l are further quantities, numbered after the others.
    sigma, cov : those of the quantities, in rising order of their numbers, as for `gauss_markov`
    constraints : as for `gauss_markov`

    Examples
    --------
    A decaying series, in which each value but the outer two is in both A and l:

    >>> import cofactor as cf
    >>> y = np.array([8.1, 3.9, 2.1, 0.9])
    >>> cf.structured_tls(y[:-1, None], y[1:], [[1, 2], [2, 3], [3, 4]]).x.round(4)
    array([0.4929])
    """
    A, l, G = _structured(A, l, structure)
    table = table_of(A, l)
    errors = Errors(table.shape, [Term(as_covariance(sigma, cov, (G.shape[1],)), G)])
    return adjust_table(table, errors, constraints, None, "auto", max_iterations)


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
    A, l, G = _structured(A, l, structure)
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


def _structured(A: Any, l: Any, structure: Any) -> tuple[Floats, Floats, Sparse]:
    """Checked A and l, and the G that takes the quantities to the flattened [A l]."""
    A, l = linear_system(A, l)
    (n, u), A = A.shape, dense(A)
    given = structure.toarray() if scipy.sparse.issparse(structure) else structure
    labels = real_array(given, "structure")
    if labels.shape not in ((n, u), (n, u + 1)):
        raise InputError(f"structure must have shape {n, u + 1} or {n, u}, but has {labels.shape}")
    if (
        wrong := ~(np.abs(labels) < 2**53) | (labels != np.round(labels))
    ).any() or labels.dtype == bool:
        raise InputError(
            f"{entry('structure', np.unravel_index(wrong.argmax(), wrong.shape))} is no integer"
        )
    labels = labels.astype(np.int64)
    if labels.shape == (n, u):
        labels = np.c_[labels, np.abs(labels).max() + 1 + np.arange(n)]
    places = np.flatnonzero(labels)
    if not len(places):
        raise InputError("structure marks every entry as fixed")
    signs = np.sign(labels.flat[places])
    _, firsts, quantity = np.unique(np.abs(labels.flat[places]), True, True)
    values = signs * np.c_[A, l].flat[places]
    if (differs := np.abs(values - values[firsts[quantity]]) > 1e-12 * np.abs(values)).any():
        at = differs.argmax()
        one, other = (entry("", divmod(places[k], u + 1)) for k in (firsts[quantity[at]], at))
        raise InputError(
            f"structure says that entries {one} and {other} of [A l] are one quantity, but they "
            f"give it as {values[firsts[quantity[at]]]} and {values[at]}"
        )
    return A, l, assemble([(places, quantity, 1.0 * signs)], (labels.size, len(firsts)))
