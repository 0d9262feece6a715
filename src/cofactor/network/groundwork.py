"""What one epoch of a network leaves to the next: approximate coordinates, and the analysis."""

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.engine.linear.step import Step
from cofactor.network.model.equations import NetworkEquations


class Groundwork:
    """It serves surveys with the same points, one adjustment at a time.

    Attributes
    ----------
    coordinates : (n, 3) each as adjusted by the first epoch that had it, and else NaN; or None
    """

    def __init__(self) -> None:
        self.coordinates: Floats | None = None
        self._step: Step | None = None
        self._owners: Indices = np.empty(0, np.int64)  # of the step's unknowns

    def completed(self, given: Floats, lacking: Flags) -> Floats:
        """(n, 3) the given coordinates, with those `lacking` ones that an earlier epoch had."""
        return given if self.coordinates is None else np.where(lacking, self.coordinates, given)

    def keep(self, adjusted: Floats, unknown: Flags) -> None:
        """Keep those of an epoch's coordinates (n, 3) that no earlier one had."""
        kept = np.full(adjusted.shape, np.nan) if self.coordinates is None else self.coordinates
        self.coordinates = np.where(unknown & np.isnan(kept), adjusted, kept)

    def share_analysis(self, equations: NetworkEquations) -> None:
        """Give an epoch's first equations the step of the last epoch, if the unknowns are alike.

        The step itself sees whether the observations still have the pattern that it has analysed.
        """
        if equations.survey.blocks is not None:  # a step keeps its blocks, and epochs may differ
            return
        owners = equations.parameters.owners
        assert owners is not None
        if self._step is not None and np.array_equal(owners, self._owners):
            self._step.hand_over(equations.parameters)
            equations.step = self._step
        self._step = equations.step
        self._owners = owners
