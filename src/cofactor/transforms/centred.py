"""A transformation between centred coordinates, which is how it is estimated and applied.

Georeferenced points lie far from their origin, so the translation there is almost a function of
the rotation, and its large variance would cancel in every use. Between the centres c it is not:

    target − c_target = t + L (source − c_source).
"""

from typing import NamedTuple, Self

import numpy as np
import scipy

from cofactor.arrays import Flags, Floats
from cofactor.engine.results.record import Adjusted
from cofactor.errors import NotDeterminedError
from cofactor.linalg.sampling import stratified_sample
from cofactor.linalg.symmetric import Sandwich, SymmetricMatrix
from cofactor.transforms.models import TransformationForm, WithDerivatives
from cofactor.transforms.rotations import Convention

_SAMPLE = 1000  # points; the centre need only lie among them, and a pass over all would cost time
_SINGULAR_FROM = 1e12  # the condition of L at which its inverse keeps fewer than four digits


class Centred(NamedTuple):
    """The common points (n, d) of one system, less their `centre`."""

    points: Floats
    centre: Floats

    @classmethod
    def in_place(cls, points: Floats) -> Self:
        """Centre an array of our own, which saves a copy."""
        centre = points[stratified_sample(len(points), _SAMPLE)].mean(axis=0)
        points -= centre
        return cls(points, centre)

    def only(self, chosen: Flags | None) -> Self:
        """Some of the points, about the same centre. None chooses all."""
        return self if chosen is None else self._replace(points=self.points[chosen])


class CentredModel(NamedTuple):
    """The form of a transformation, with the common points that it is to fit."""

    form: TransformationForm
    source: Centred
    target: Centred

    def reported(self, x: Floats, convention: Convention) -> WithDerivatives:
        """A result's x for the form's unknowns x, with its Jacobian.

        It has the translation between the given coordinates, c_target + t − L c_source.
        """
        d = self.form.dimension
        L, L_derivatives = self.form.linear(x[d:])
        of_linear = self.form.reported(x[d:], convention)
        translation = self.target.centre + x[:d] - L @ self.source.centre
        J = np.eye(len(x))
        J[:d, d:] = -self.source.centre @ L_derivatives
        J[d:, d:] = of_linear.derivatives
        return WithDerivatives(np.concatenate([translation, of_linear.values]), J)


class CentredFit:
    """A `model` with its estimate.

    Attributes
    ----------
    adjusted : the adjustment, in the unknowns of the form
    t, L : as in the formula above
    """

    def __init__(self, model: CentredModel, adjusted: Adjusted) -> None:
        self.model = model
        self.adjusted = adjusted
        d = model.form.dimension
        self.t = adjusted.x[:d]
        self.L = model.form.linear(adjusted.x[d:]).values

    def differences(self) -> Floats:
        """Transformed source minus target, for the common points."""
        return self.model.source.points @ self.L.T + self.t - self.model.target.points

    def linear(self, inverse: bool) -> Floats:
        """L, or its inverse."""
        if not inverse:
            return self.L
        if np.linalg.cond(self.L) > _SINGULAR_FROM:
            raise NotDeterminedError("the transformation flattens space, so it has no inverse")
        return scipy.linalg.inv(self.L)

    def transform(self, points: Floats, inverse: bool) -> Floats:
        """Take points (n, d) to the target system, or back. The given array is overwritten."""
        in_source = self.model.source.centre
        in_target = self.model.target.centre + self.t
        points -= in_target if inverse else in_source
        transformed = points @ self.linear(inverse).T
        transformed += in_source if inverse else in_target
        return transformed

    def cofactor_at(self, source: Floats, inverse: bool) -> SymmetricMatrix:
        """What the estimate's errors do to transformed points that lie at `source` in that system.

        On the way back, a shift in the target system acts through −L⁻¹.
        """
        n, d = source.shape
        by_column = self.model.form(self.adjusted.x).derivative.transpose(1, 0, 2)
        centred = source - self.model.source.centre
        J = np.tensordot(centred, by_column[:d], 1) + by_column[d]  # (n, d, unknowns)
        if inverse:
            J = -self.linear(inverse) @ J
        return Sandwich(J.reshape(n * d, -1), self.adjusted.cofactor)
