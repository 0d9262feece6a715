"""Which measured quantity stands where in [A l]."""

from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Sparse, entry, real_array
from cofactor.errors import InputError
from cofactor.estimators.arguments import linear_system
from cofactor.linalg.matrices import assemble, dense


def structured(A: Any, l: Any, structure: Any) -> tuple[Floats, Floats, Sparse]:
    """Checked A and l, and the G that takes the quantities to the flattened [A l]."""
    A, l = linear_system(A, l)
    (n, u), A = A.shape, dense(A)
    given = structure.toarray() if scipy.sparse.issparse(structure) else structure
    labels = real_array(given, "structure")
    if labels.shape not in ((n, u), (n, u + 1)):
        raise InputError(f"structure must have shape {n, u + 1} or {n, u}, but has {labels.shape}")
    wrong = ~(np.abs(labels) < 2**53) | (labels != np.round(labels))
    if wrong.any() or labels.dtype == bool:
        at = np.unravel_index(wrong.argmax(), wrong.shape)
        raise InputError(f"{entry('structure', at)} is no integer")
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
