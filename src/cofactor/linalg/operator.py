"""A rectangular matrix that is known by its products."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from cofactor.arrays import Floats
from cofactor.memory import require_dense


class Operator(LinearOperator):
    """A `LinearOperator` from its product with a matrix, and that of its transpose."""

    def __init__(
        self,
        shape: tuple[int, int],
        times: Callable[[Floats], Floats],
        transposed_times: Callable[[Floats], Floats],
    ) -> None:
        super().__init__(np.float64, shape)
        self._times = times
        self._transposed_times = transposed_times

    def toarray(self) -> Floats:
        """The whole matrix, dense."""
        rows, columns = self.shape
        require_dense(rows, columns, copies=2)
        if not min(rows, columns):
            return np.empty(self.shape)
        return self._matmat(np.eye(columns)) if columns <= rows else self.T.toarray().T

    def _matmat(self, matrix: Floats) -> Floats:
        return self._times(np.asarray(matrix, np.float64))

    def _adjoint(self) -> "Operator":
        rows, columns = self.shape
        return Operator((columns, rows), self._transposed_times, self._times)

    _transpose = _adjoint
