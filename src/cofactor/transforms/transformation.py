"""An estimated transformation: its parameters, its tests, and its use."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import EPS, Flags, Floats, real_array
from cofactor.display.tabular import Columns, Tables, by_axis
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.errors import InputError, NotDeterminedError
from cofactor.estimators.eiv.covariance import Errors, point_term
from cofactor.linalg.symmetric import Sandwich, Semidefinite, Sum, SymmetricMatrix
from cofactor.quality.significance import GroupTests, group_tests
from cofactor.transforms.matching import Matching, coordinates
from cofactor.transforms.models import Linear
from cofactor.transforms.rotations import Convention

ARCSECONDS = 648000 / math.pi  # in a radian


@dataclass(frozen=True, eq=False)
class TransformedPoints:
    """Points with the errors of their own and of the transformation.

    Attributes
    ----------
    points : (n, d)
    cofactor : the a-priori covariance of all their coordinates, point by point
    """

    points: Floats
    cofactor: SymmetricMatrix
    sigma0: float

    @property
    def covariances(self) -> Floats:
        """(n, d, d): the a-priori covariance of each point."""
        return self.cofactor.block(np.arange(self.points.size).reshape(self.points.shape))

    @property
    def std_apriori(self) -> Floats:
        return np.sqrt(self.cofactor.diagonal()).reshape(self.points.shape)

    @property
    def std(self) -> Floats:
        return self.sigma0 * self.std_apriori


@dataclass(frozen=True, eq=False)
class CheckPoints:
    """Points that took no part in the estimate.

    Attributes
    ----------
    differences : (m, d) transformed source minus target
    std_apriori : their standard deviations, if the points are not correlated with the common ones
    """

    names: Sequence[Hashable]
    differences: Floats
    std_apriori: Floats


class Transformation(Result):
    """target = `translation` + `linear` @ source.

    `x` is the translation, and then the angles and any scale, or for the affine model `linear` row
    by row. The observations are (n, 2 d): the source and then the target of each common point.

    Attributes
    ----------
    model, convention : as they were asked for
    translation, linear : (d,) and (d, d)
    names : those of the common points; for arrays, their row numbers
    differences : (n, d) transformed source minus target, for the common points
    unmatched_source, unmatched_target : the names that only one set has
    check : the `CheckPoints`
    """

    model: str
    convention: Convention
    translation: Floats
    linear: Floats
    names: Sequence[Hashable]
    unmatched_source: list[Hashable]
    unmatched_target: list[Hashable]
    check: CheckPoints
    _centred: Adjusted  # whose unknowns are those of `_form`
    _form: Linear
    _centres: list[Floats]
    _parts: list[Floats]

    @property
    def angles(self) -> Floats | None:
        """In radians: about x, y and z, or in 2D the one. None for the affine model.

        For "position_vector", the rotation is Rx Ry Rz, each counter-clockwise; for
        "coordinate_frame" it is the transpose. Near ±90° about y, the other two are ill-determined.
        """
        return self._fields(self.x).get("angles")

    @property
    def scale(self) -> float | None:
        """1 for the rigid model, and None for the affine one."""
        return self._fields(self.x).get("scale", 1.0 if self.model == "rigid" else None)

    @property
    def matrix(self) -> Floats:
        """The 4×4 matrix that multiplies the column (x, y, z, 1). In 2D it leaves z as it is."""
        matrix, d = np.eye(4), len(self.linear)
        matrix[:d, :d], matrix[:d, 3] = self.linear, self.translation
        return matrix

    @property
    def proj(self) -> str:
        """The same transformation as a PROJ string."""
        shift, angles, scale = self.translation.tolist(), self.angles, self.scale
        if angles is None or scale is None:
            terms = {f"{axis}off": value for axis, value in zip("xyz", shift, strict=False)}
            terms |= {f"s{i + 1}{j + 1}": float(v) for (i, j), v in np.ndenumerate(self.linear)}
            return _proj("affine", terms)
        terms, seconds = dict(zip("xyz", shift, strict=False)), (ARCSECONDS * angles).tolist()
        if len(shift) == 2:  # PROJ's plane form has no convention: theta turns the axes
            theta = seconds[0] if self.convention == "coordinate_frame" else -seconds[0]
            return _proj("helmert", terms | {"theta": theta, "s": scale})
        terms |= dict(zip(("rx", "ry", "rz"), seconds, strict=True)) | {"s": 1e6 * (scale - 1)}
        return f"{_proj('helmert', terms)} +convention={self.convention} +exact"

    @property
    def differences(self) -> Floats:
        source, target = self._parts
        return source @ self.linear.T + self._centred.x[: len(self.linear)] - target

    @property
    def residuals_source(self) -> Floats:
        return self.residuals[:, : len(self.linear)]

    @property
    def residuals_target(self) -> Floats:
        return self.residuals[:, len(self.linear) :]

    def point_test(self, alpha: float = 0.001, *, apriori: bool = False) -> GroupTests:
        """Test each common point for a shift in any direction, in either system.

        It is an F-test against the variance factor of the others, or with `apriori` a χ²-test.
        """
        observations, d = self._observations, len(self.linear)
        target = 2 * d * np.arange(len(self.names))[:, None] + np.arange(d, 2 * d)
        size = max(np.abs(self._centres).max(), np.abs(self._parts).max())
        rounding = (16 * EPS * size) ** 2 * observations.weight_scale[target].sum()
        return group_tests(
            observations.weighted_residuals[target],
            observations.weighted_cofactor.block(target),
            observations.weight_scale[target],
            observations.rounding,
            alpha,
            None if apriori else (self.omega + rounding, self.dof),
        )

    def apply(self, points: ArrayLike, *, inverse: bool = False) -> Floats:
        """Take points (n, d), or one, from the source to the target system, or back."""
        moved, d = self._checked(points), len(self.linear)
        ends = self._centres[0], self._centres[1] + self._centred.x[:d]
        moved -= ends[inverse]
        moved = moved @ self._linear(inverse).T
        moved += ends[not inverse]
        return moved[0] if _is_one(points) else moved

    def apply_with_errors(
        self,
        points: ArrayLike,
        *,
        sigma: ArrayLike | None = None,
        cov: Any = None,
        inverse: bool = False,
    ) -> TransformedPoints:
        """Like `apply`, with the covariance propagated.

        `sigma` or `cov` are those of the points, which are exact without, and which are taken to be
        independent of the common points.
        """
        moved = np.atleast_2d(self.apply(points, inverse=inverse))
        L, (n, d) = self._linear(inverse), moved.shape
        J = self._by_unknowns(moved if inverse else self._checked(points))
        J = -L @ J if inverse else J
        cofactor: SymmetricMatrix = Sandwich(J.reshape(n * d, -1), self._centred.cofactor)
        if sigma is not None or cov is not None:
            own = Errors(moved.shape, [point_term(sigma, cov, moved.shape)]).matrix
            cofactor = Sum(cofactor, Sandwich(scipy.sparse.kron(scipy.sparse.eye_array(n), L), own))
        return TransformedPoints(moved, Semidefinite(cofactor), self.sigma0)

    def _checked(self, points: Any) -> Floats:
        array, d = coordinates([points] if _is_one(points) else points, "points"), len(self.linear)
        if array.shape[1] != d:
            raise InputError(f"points has {array.shape[1]} coordinates, but the model has {d}")
        return array

    def _by_unknowns(self, source: Floats) -> Floats:
        """(n, d, u): the derivatives of the transformed points."""
        derivative = self._form(self._centred.x).derivative.transpose(1, 0, 2)
        return np.tensordot(source - self._centres[0], derivative[:-1], 1) + derivative[-1]

    def _linear(self, inverse: bool) -> Floats:
        if inverse and np.linalg.cond(self.linear) > 1e12:
            raise NotDeterminedError("the transformation flattens space, so it has no inverse")
        return scipy.linalg.inv(self.linear) if inverse else self.linear

    def _fields(self, values: Floats) -> dict[str, Any]:
        """Values in the order of `x`, by name."""
        d = len(self.linear)
        fields: dict[str, Any] = {"translation": values[:d].copy()}
        if self.model == "affine":
            return fields | {"linear": values[d:].reshape(d, d).copy()}
        fields["angles"] = values[d : d + self._form.fields["angles"]].copy()
        return fields | ({"scale": float(values[-1])} if self.model == "similarity" else {})

    def _suspects(self, alpha: float = 0.001) -> Flags:
        """The test rests on the given errors, or without any on the scatter."""
        if self.outliers is not None:
            return np.isin(np.arange(len(self.names)), self.outliers)
        return self.point_test(alpha, apriori=self._weighted).rejected

    def _tables(self) -> Tables:
        return super()._tables() | {"points": self._point_columns}

    def _point_columns(self) -> Columns:
        names = {"point": list(self.names)}
        return names | by_axis("d", self.differences) | {"outlier": self._suspects()}

    def _details(self) -> dict[str, object]:
        details: dict[str, object] = {"model": f"{len(self.linear)}D {self.model}"}
        if self.model != "affine":
            details["convention"] = self.convention.replace("_", " ")
        return details | {"common points": len(self.names), "iterations": self.iterations}

    def _rows(self, most: int) -> list[tuple[str, float, float, float]]:
        d, values = len(self.linear), np.array([self.x, self.std, self.std_apriori])
        names = [f"translation {axis}" for axis in "xyz"[:d]]
        if (angles := self.angles) is None:
            names += [f"linear {i}{j}" for i in "xyz"[:d] for j in "xyz"[:d]]
        else:
            small = np.abs(angles).max() < math.radians(1)
            unit, factor = ("arcsec", ARCSECONDS) if small else ("deg", ARCSECONDS / 3600)
            names += [f"rotation {axis} ({unit})" for axis in "xyz"[-len(angles) :]] + ["scale"]
            values[:, d : d + len(angles)] *= factor
        return list(zip(names, *values, strict=False))


def transformation_of(
    centred: Adjusted,
    model: str,
    form: Linear,
    convention: Convention,
    centres: list[Floats],
    parts: list[Floats],
    matching: Matching,
    checks: tuple[list[Floats], Errors] | None,
) -> Transformation:
    """From the result for centred coordinates `parts`, to one for those that were given."""
    d = form.varying
    shift, p = centred.x[:d], centred.x[d:]
    (L, changes), (values, rates) = form.linear(p), form.describe(p, convention)
    translation = centres[1] + shift - L @ centres[0]
    J = np.block([[np.eye(d), -(changes @ centres[0]).T], [np.zeros((len(p), d)), rates]])
    new = Transformation(centred.mapped(np.concatenate([translation, values]), J))
    new.model, new.convention, new.translation, new.linear = model, convention, translation, L
    new._centred, new._form, new._centres, new._parts = centred, form, centres, parts
    new.names = matching.common.names
    new.unmatched_source, new.unmatched_target = matching[-2:]
    new.check = CheckPoints([], np.empty((0, d)), np.empty((0, d)))
    if checks is not None:
        (source, target), errors = checks
        B = scipy.sparse.kron(scipy.sparse.eye_array(len(source)), np.c_[L, -np.eye(d)])
        moved = new.apply_with_errors(source)
        own = Sandwich(B, errors.matrix).diagonal().reshape(source.shape)
        deviations = np.sqrt(moved.std_apriori**2 + np.maximum(own, 0.0))
        new.check = CheckPoints(matching.check.names, moved.points - target, deviations)
    return new


def _is_one(points: Any) -> bool:
    return not isinstance(points, Mapping) and real_array(points, "points").ndim == 1


def _proj(name: str, terms: dict[str, float]) -> str:
    return " ".join([f"+proj={name}", *(f"+{key}={value!r}" for key, value in terms.items())])
