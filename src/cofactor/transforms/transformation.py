"""An estimated transformation: its parameters, its tests, and its use."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from cofactor.arrays import EPS, Flags, Floats, real_array
from cofactor.display.tabular import Columns, Tables, by_axis
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.errors import InputError
from cofactor.estimators.eiv.covariance import Errors, point_term
from cofactor.linalg.symmetric import Sandwich, Semidefinite, Sum, SymmetricMatrix
from cofactor.quality.significance import GroupTests, group_tests
from cofactor.transforms.centred import CentredFit
from cofactor.transforms.matching import coordinates
from cofactor.transforms.models import AXES
from cofactor.transforms.proj import affine_string, helmert_string
from cofactor.transforms.rotations import ARCSECONDS, Convention

# Values in the order of x: "translation", and "angles" with any "scale", or "linear".
ByName: TypeAlias = dict[str, Floats | float]

_TABLE_ALPHA = 0.001  # the level at which the table of points marks outliers, as in `point_test`
_COORDINATE_ROUNDING = 16 * EPS  # relative; a few roundings in each step from source to target
_ARCSECONDS_BELOW = math.radians(1)  # as geodetic datums have them; larger angles are in degrees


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
        """(n, d): the standard deviations that follow from `cofactor` alone."""
        return np.sqrt(self.cofactor.diagonal()).reshape(self.points.shape)

    @property
    def std(self) -> Floats:
        """The same times `sigma0`."""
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


class Names(NamedTuple):
    """The names of the common points, and those that only one of the sets has."""

    common: Sequence[Hashable]
    unmatched_source: list[Hashable]
    unmatched_target: list[Hashable]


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

    def __init__(
        self,
        adjusted: Adjusted,
        centred: CentredFit,
        convention: Convention,
        names: Names,
        check: CheckPoints,
    ) -> None:
        """`adjusted` has the x that is reported, and `centred` the same estimate as it was made."""
        super().__init__(adjusted)
        self._centred = centred
        self._form = centred.model.form
        self._dimension = self._form.dimension
        self.model = self._form.name
        self.convention = convention
        self.translation = adjusted.x[: self._dimension].copy()
        self.linear = centred.L
        self.names, self.unmatched_source, self.unmatched_target = names
        self.check = check

    def _with(self, adjusted: Adjusted) -> Self:
        # A transformation has no rank defect, so it is the same in every datum.
        names = Names(self.names, self.unmatched_source, self.unmatched_target)
        return type(self)(adjusted, self._centred, self.convention, names, self.check)

    @property
    def angles(self) -> Floats | None:
        """In radians: about x, y and z, or in 2D the one. None for the affine model.

        For "position_vector", the rotation is Rx Ry Rz, each counter-clockwise; for
        "coordinate_frame" it is the transpose. Near ±90° about y, the other two are ill-determined.
        """
        angles = self._by_name(self.x).get("angles")
        return None if angles is None else np.asarray(angles)

    @property
    def scale(self) -> float | None:
        """1 for the rigid model, and None for the affine one."""
        if self.model == "affine":
            return None
        return float(self._by_name(self.x).get("scale", 1.0))

    @property
    def matrix(self) -> Floats:
        """The 4×4 matrix that multiplies the column (x, y, z, 1). In 2D it leaves z as it is."""
        d = self._dimension
        matrix = np.eye(4)
        matrix[:d, :d] = self.linear
        matrix[:d, 3] = self.translation
        return matrix

    @property
    def proj(self) -> str:
        """The same transformation as a PROJ string."""
        angles = self.angles
        scale = self.scale
        if angles is None or scale is None:
            return affine_string(self.translation, self.linear)
        return helmert_string(self.translation, angles, scale, self.convention)

    @property
    def differences(self) -> Floats:
        return self._centred.differences()

    @property
    def residuals_source(self) -> Floats:
        """(n, d): the corrections to the common points in the source system."""
        return self.residuals[:, : self._dimension]

    @property
    def residuals_target(self) -> Floats:
        """(n, d): those in the target system."""
        return self.residuals[:, self._dimension :]

    def point_test(self, alpha: float = 0.001, *, apriori: bool = False) -> GroupTests:
        """Test each common point for a shift in any direction, in either system.

        It is an F-test against the variance factor of the others, or with `apriori` a χ²-test.
        """
        # Both systems enter the same conditions, so a shift of the target stands for either.
        d = self._dimension
        target = 2 * d * np.arange(len(self.names))[:, None] + np.arange(d, 2 * d)
        observations = self._observations
        weights = observations.weight_scale[target]
        # Exact data leave only rounding, and no point is to fail against an Ω that is less.
        rounding = (_COORDINATE_ROUNDING * self._largest_coordinate()) ** 2 * weights.sum()
        return group_tests(
            observations.weighted_residuals[target],
            observations.weighted_cofactor.block(target),
            weights,
            observations.rounding,
            alpha,
            None if apriori else (self.omega + rounding, self.dof),
        )

    def apply(self, points: ArrayLike, *, inverse: bool = False) -> Floats:
        """Take points (n, d), or one, from the source to the target system, or back."""
        transformed = self._centred.transform(self._checked(points), inverse)
        return transformed[0] if _is_one_point(points) else transformed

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
        given = self._checked(points)
        transformed = self._centred.transform(given.copy(), inverse)
        cofactor = self._centred.cofactor_at(transformed if inverse else given, inverse)
        if sigma is not None or cov is not None:
            errors = Errors(given.shape, [point_term(sigma, cov, given.shape)])
            J = scipy.sparse.kron(scipy.sparse.eye_array(len(given)), self._centred.linear(inverse))
            cofactor = Sum(cofactor, Sandwich(J, errors.matrix))
        return TransformedPoints(transformed, Semidefinite(cofactor), self.sigma0)

    def _checked(self, points: object) -> Floats:
        """A copy of the argument `points`, as (n, d)."""
        array = coordinates([points] if _is_one_point(points) else points, "points")
        if array.shape[1] != self._dimension:
            raise InputError(
                f"points has {array.shape[1]} coordinates, but the model has {self._dimension}"
            )
        return array

    def _largest_coordinate(self) -> float:
        """About that of any common point, in either system."""
        _, source, target = self._centred.model
        return max(np.abs(part).max() for part in (*source, *target))

    def _by_name(self, values: Floats) -> ByName:
        d = self._dimension
        return {"translation": values[:d].copy(), **self._form.by_name(values[d:])}

    def _suspects(self, alpha: float) -> Flags:
        """The outliers of a robust estimate, or else the points that fail their test.

        That test rests on the given errors, or without any on the scatter.
        """
        if self.outliers is not None:
            return np.isin(np.arange(len(self.names)), self.outliers)
        return self.point_test(alpha, apriori=self._weighted).rejected

    def _tables(self) -> Tables:
        return super()._tables() | {"points": self._point_columns}

    def _point_columns(self) -> Columns:
        return {
            "point": list(self.names),
            **by_axis("d", self.differences),
            "outlier": self._suspects(_TABLE_ALPHA),
        }

    def _details(self) -> dict[str, object]:
        details: dict[str, object] = {"model": f"{self._dimension}D {self.model}"}
        if self.model != "affine":
            details["convention"] = self.convention.replace("_", " ")
        return details | {"common points": len(self.names), "iterations": self.iterations}

    def _rows(self, most: int) -> list[tuple[str, float, float, float]]:
        """All parameters by their names, with the angles in degrees or seconds."""
        d = self._dimension
        axes = AXES[:d]
        columns = np.array([self.x, self.std, self.std_apriori])
        labels = [f"translation {axis}" for axis in axes]
        angles = self.angles
        if angles is None:
            labels += [f"linear {row}{column}" for row in axes for column in axes]
        else:
            are_small = np.abs(angles).max() < _ARCSECONDS_BELOW
            unit = "arcsec" if are_small else "deg"
            columns[:, d : d + len(angles)] *= ARCSECONDS if are_small else ARCSECONDS / 3600
            labels += [f"rotation {axis} ({unit})" for axis in ("z" if d == 2 else AXES)]
        if self.model == "similarity":
            labels.append("scale")
        return list(zip(labels, *columns, strict=True))


class TransformationDetails(NamedTuple):
    """What the reports and plots read of a transformation, beyond its public members.

    Attributes
    ----------
    parameters, std, std_apriori : `x` and its standard deviations, by name
    target : (n, d) the common points in the target system
    suspects : (n,) the outliers of a robust estimate, or else the points that fail their test
    """

    parameters: ByName
    std: ByName
    std_apriori: ByName
    target: Floats
    suspects: Flags


def details_of(transformation: Transformation, alpha: float) -> TransformationDetails:
    """Those of a transformation, with its points tested at the level `alpha`."""
    target = transformation._centred.model.target
    return TransformationDetails(
        parameters=transformation._by_name(transformation.x),
        std=transformation._by_name(transformation.std),
        std_apriori=transformation._by_name(transformation.std_apriori),
        target=target.points + target.centre,
        suspects=transformation._suspects(alpha),
    )


def _is_one_point(points: object) -> bool:
    return not isinstance(points, Mapping) and real_array(points, "points").ndim == 1
