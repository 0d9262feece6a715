"""Which measured quantity stands where in [A l]."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Sparse, entry, real_array
from cofactor.errors import InputError
from cofactor.estimators.arguments import linear_system
from cofactor.linalg.matrices import assemble, dense

_EXACT_INTEGERS_BELOW = 2**53  # from there on, a double cannot tell neighbouring labels apart

# Two entries of one quantity may differ by this share. It allows for the rounding of a long
# computation, and is far below the precision of any measurement.
_EQUAL_UP_TO = 1e-12


class Structured(NamedTuple):
    """A dense system, with the matrix G of ±1 that takes the quantities to the flattened [A l]."""

    A: Floats
    l: Floats
    G: Sparse


def structured(A: object, l: object, structure: object) -> Structured:
    """Check the arguments of `structured_tls` that have these names."""
    matrix, observed = linear_system(A, l)
    matrix = dense(matrix)
    n, u = matrix.shape
    labels = _checked_labels(structure, n, u)
    places = np.flatnonzero(labels)
    if not len(places):
        raise InputError("structure marks every entry as fixed")
    signs = np.sign(labels.flat[places]).astype(np.float64)
    numbers = np.abs(labels.flat[places])
    _, first_appearance, quantity = np.unique(numbers, return_index=True, return_inverse=True)

    values = signs * np.column_stack([matrix, observed]).flat[places]
    _require_equal(values, first_appearance[quantity], places, u + 1)
    G = assemble([(places, quantity, signs)], (labels.size, len(first_appearance)))
    return Structured(matrix, observed, G)


def _checked_labels(structure: Any, n: int, u: int) -> Indices:
    """The labels (n, u + 1). If they are given for A alone, each entry of l gets a new one."""
    if scipy.sparse.issparse(structure):
        structure = structure.toarray()
    given = real_array(structure, "structure")
    if given.shape not in ((n, u), (n, u + 1)):
        raise InputError(f"structure must have shape {n, u + 1} or {n, u}, but has {given.shape}")
    is_integer = (np.abs(given) < _EXACT_INTEGERS_BELOW) & (given == np.round(given))
    if not is_integer.all() or given.dtype == bool:
        at = np.unravel_index(is_integer.argmin(), given.shape)
        raise InputError(f"{entry('structure', at)} is no integer")
    labels = given.astype(np.int64)
    if labels.shape == (n, u + 1):
        return labels
    return np.column_stack([labels, np.abs(labels).max() + 1 + np.arange(n)])


def _require_equal(values: Floats, first: Indices, places: Indices, columns: int) -> None:
    """Each value must equal the `first` one of its quantity. `places` are in the flat table."""
    differs = np.abs(values - values[first]) > _EQUAL_UP_TO * np.abs(values)
    if differs.any():
        later = differs.argmax()
        earlier = first[later]
        one, other = (entry("", divmod(places[k], columns)) for k in (earlier, later))
        raise InputError(
            f"structure says that entries {one} and {other} of [A l] are one quantity, but they "
            f"give it as {values[earlier]} and {values[later]}"
        )
