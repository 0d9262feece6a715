"""The datum of an iteration, which is stated for the visible values but is kept by the steps."""

import numpy as np

from cofactor.arrays import Floats, Sparse
from cofactor.engine.datum import Datum, NullSpace, STransformation
from cofactor.engine.parameters import Parameters
from cofactor.linalg.matrices import dense


class StepDatum:
    """A datum at one x, as a condition on the steps from there.

    With J the derivative of the visible values by the step, and E the null space of the steps, the
    S-transformation is that of the null vectors J E. What it moves the values by is J E c for some
    c, and E c is the step that does so.

    Parameters
    ----------
    null_space : that of the steps. Its origin is over the visible values.
    """

    def __init__(
        self, datum: Datum | None, null_space: NullSpace, parameters: Parameters, x: Floats
    ) -> None:
        self._E = null_space.vectors
        self._J: Sparse | None = parameters.visible_jacobian(x)
        if self._J is not None:
            null_space = null_space.mapped(self._J, null_space.origin)
        self._S = STransformation(datum, null_space, parameters.describe_place)

    def keeping(self, dx: Floats) -> Floats:
        """The step, less what it does to the datum's conditions."""
        if self._J is None:
            return self._S @ dx
        change = self._J @ dx
        return dx + self.step_for(self._S @ change - change)

    def step_for(self, change: Floats) -> Floats:
        """The step in the null space that changes the visible values so."""
        if self._J is None:
            return change
        return self._E @ np.linalg.lstsq(dense(self._J @ self._E), change, rcond=None)[0]
