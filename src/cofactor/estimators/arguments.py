"""The checks of arguments that several estimators take. Each array that they return is a copy."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix, finite_array, finite_matrix, finite_vector
from cofactor.errors import InputError
from cofactor.stochastic import Covariance
from cofactor.stochastic.arguments import as_covariance


def design_matrix(A: object) -> Matrix:
    """The argument A, dense or sparse."""
    matrix = finite_matrix(A, "A")
    if not min(matrix.shape):
        raise InputError(f"A is empty: it has shape {matrix.shape}")
    return matrix


def linear_system(A: object, l: object) -> tuple[Matrix, Floats]:
    """The arguments A and l of l + v = A x."""
    matrix = design_matrix(A)
    observed = finite_vector(l, "l")
    if matrix.shape[0] != len(observed):
        raise InputError(f"A has {matrix.shape[0]} rows, but l has {len(observed)} entries")
    return matrix, observed


def regression_system(A: object, l: Any) -> tuple[Matrix, Floats]:
    """Like `linear_system`, where l may also be (n, d) for several right-hand sides."""
    if dimensions_of(l, "l") != 2 or np.shape(l)[1] < 2:
        return linear_system(A, l)
    matrix = design_matrix(A)
    observed = finite_array(l, "l")
    if matrix.shape[0] != len(observed):
        raise InputError(f"A has {matrix.shape[0]} rows, but l has {len(observed)}")
    return matrix, observed


def linear_model(
    A: object, l: object, sigma: object, cov: object, weights: object = None
) -> tuple[Matrix, Floats, Covariance]:
    """The same, with the covariance of l."""
    matrix, observed = linear_system(A, l)
    return matrix, observed, as_covariance(sigma, cov, observed.shape, weights=weights)


def condition_values(c: ArrayLike, B: Matrix) -> Floats:
    """The right side of the conditions B x = c, one a row."""
    values = finite_array(c, "c").ravel()
    if len(values) not in (1, B.shape[0]):
        raise InputError(f"B has {B.shape[0]} rows, but c has {len(values)} entries")
    return np.broadcast_to(values, B.shape[0])


def starting_values(x0: ArrayLike) -> Floats:
    """The argument x0 as a vector. A single number is one unknown."""
    return finite_vector(np.atleast_1d(finite_array(x0, "x0")), "x0")


def observation_array(l: ArrayLike) -> Floats:
    """The argument l, where it may be a vector or have a row for each point."""
    observed = finite_array(l, "l")
    if observed.ndim not in (1, 2) or not observed.size:
        raise InputError(f"l must have shape (n,) or (n, k), but has {observed.shape}")
    return observed


def dimensions_of(value: Any, name: str) -> int:
    """The number of axes of an argument whose meaning depends on it. Ragged lists have none."""
    try:
        return np.ndim(value)
    except ValueError:
        raise InputError(f"{name} is ragged: its rows differ in length") from None
