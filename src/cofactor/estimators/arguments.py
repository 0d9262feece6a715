"""The checks of arguments that several estimators take."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix, finite_array, finite_matrix, finite_vector
from cofactor.errors import InputError


def design_matrix(A: Any) -> Matrix:
    A = finite_matrix(A, "A")
    if not min(A.shape):
        raise InputError(f"A is empty: it has shape {A.shape}")
    return A


def linear_system(A: Any, l: Any) -> tuple[Matrix, Floats]:
    A, l = design_matrix(A), finite_vector(l, "l")
    if A.shape[0] != len(l):
        raise InputError(f"A has {A.shape[0]} rows, but l has {len(l)} entries")
    return A, l


def condition_values(c: ArrayLike, B: Matrix) -> Floats:
    """The right side of the conditions B x = c, one a row."""
    values = finite_array(c, "c").ravel()
    if len(values) not in (1, B.shape[0]):
        raise InputError(f"B has {B.shape[0]} rows, but c has {len(values)} entries")
    return np.broadcast_to(values, B.shape[0])


def starting_values(x0: ArrayLike) -> Floats:
    return finite_vector(np.atleast_1d(finite_array(x0, "x0")), "x0")


def observation_array(l: ArrayLike) -> Floats:
    observed = finite_array(l, "l")
    if observed.ndim not in (1, 2) or not observed.size:
        raise InputError(f"l must have shape (n,) or (n, k), but has {observed.shape}")
    return observed
