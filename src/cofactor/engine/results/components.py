"""Variance components, as a result gives them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cofactor.arrays import Floats


@dataclass(frozen=True, eq=False)
class VarianceComponents:
    """The estimated factor on the given variances of each group.

    Attributes
    ----------
    factors : their roots multiply the standard deviations
    covariance : that of the factors; NaN for one that is `held`
    redundancy : each group's share of the degrees of freedom
    held : for each group whose factor cannot be estimated, and is left at 1, the reason
    """

    names: list[Any]
    factors: Floats
    covariance: Floats
    redundancy: Floats
    held: dict[Any, str]

    @property
    def std(self) -> Floats:
        return np.sqrt(self.covariance.diagonal())
