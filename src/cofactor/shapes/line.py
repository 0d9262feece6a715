"""The straight line, in the plane and in space."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import EPS, Floats, finite_array
from cofactor.engine.nonlinear import MAX_ITERATIONS, Adjustment
from cofactor.errors import InputError, NotDeterminedError
from cofactor.estimators.eiv.bilinear import Coefficients, Form, Rows
from cofactor.estimators.eiv.errors import Errors, point_term, positive
from cofactor.estimators.eiv.model import fastest_model
from cofactor.linalg.sampling import scattered
from cofactor.shapes.fit import Fit
from cofactor.shapes.model import Description, upward

_SAMPLE = 1000  # points
_ANGLES = 180
_ROUND_FROM = 0.25  # the second variance of the points, over the first
_DISTINCT_FROM = 12.0  # a χ² with two degrees of freedom


@dataclass(frozen=True, eq=False)
class Line:
    """A straight line.

    Attributes
    ----------
    point : the point of the line that is nearest to the centroid of the points. Its standard
        deviations describe the position of the line there, so they lie across the line.
    direction : the unit vector along the line that does not point down; in the plane, not to −x
    """

    point: Floats
    direction: Floats


@dataclass(frozen=True, eq=False)
class Line2D(Line):
    """A line in the plane, y = intercept + slope · x. For a vertical line, neither is finite.

    Attributes
    ----------
    angle : that of `direction`, from +x towards +y, in radians
    """

    angle: float = field(metadata={"angle": True})
    slope: float
    intercept: float


def fit_line(points: ArrayLike, *, sigma: ArrayLike | None = None, cov: Any = None) -> Fit[Any]:
    """Fit a straight line to points with errors in all coordinates. No direction is special.

    Parameters
    ----------
    points : (n, 2) or (n, 3) array, with n ≥ 2. The fit's shape is a `Line2D` or a `Line`.
    sigma : standard deviations: one for all, one a point, one an axis, or shaped like `points`.
        A zero marks an exact coordinate.
    cov : instead, a covariance a point (n, k, k), one (k, k) for all, or one over all coordinates
        point by point (n k, n k): dense, sparse, or a `stochastic` type. It may be singular.

    Raises
    ------
    InputError : for malformed input, with the place
    NotDeterminedError : if the points coincide, or scatter alike in all directions

    Examples
    --------
    >>> import cofactor as cf
    >>> line = cf.fit_line([[0.1, 1.0], [0.9, 3.1], [2.0, 4.9], [3.1, 7.0]], sigma=0.1).shape
    >>> round(line.intercept, 3), round(line.slope, 3)
    (1.01, 1.961)
    """
    table = finite_array(points, "points")
    if table.ndim != 2 or table.shape[1] not in (2, 3):
        raise InputError(f"points must have shape (n, 2) or (n, 3), but has {table.shape}")
    if len(table) < 2:
        raise InputError(f"a line needs at least 2 points, but there are {len(table)}")
    errors = Errors(table.shape, [point_term(sigma, cov, table.shape)])
    centroid = errors.centroid(table)
    table -= centroid
    form = _Across(_start(table, errors, EPS * np.abs(centroid).max()))
    x0 = np.zeros(2 * (table.shape[1] - 1))
    model = fastest_model(Rows([table], form), errors, x0, "point")
    result = Adjustment(model, x0, None, None).run(MAX_ITERATIONS)
    if result.defect:
        raise NotDeterminedError("the line's direction is not determined by these points")
    x, J = form.describe(result.x)
    x[: len(centroid)] += centroid
    fit = result._recast(Fit, x, J)
    fit._model = _Description(len(centroid))
    return fit


class _Across(Form):
    """In the `axes`, the coordinates across are a + b times the one along. x is a, then b."""

    shifted = True

    def __init__(self, direction: Floats) -> None:
        self.varying = len(direction)
        self._axes = np.linalg.qr(direction[:, None], mode="complete")[0].T

    def used(self) -> Floats:
        return np.ones((self.varying - 1, self.varying))

    def __call__(self, x: Floats) -> Coefficients:
        (a, b), along, across = np.split(x, 2), self._axes[0], self._axes[1:]
        derivative, each = np.zeros((len(a), self.varying + 1, len(x))), np.arange(len(a))
        derivative[each, -1, each], derivative[each, :-1, len(a) + each] = -1.0, -along
        return Coefficients(across - np.outer(b, along), a, derivative)

    def describe(self, x: Floats) -> tuple[Floats, Floats]:
        """The point nearest to the origin and the direction, and their derivatives by x."""
        (a, b), across = np.split(x, 2), self._axes[1:].T
        start, along = across @ a, self._axes[0] + across @ b
        length = np.linalg.norm(along)
        direction = along / length
        s, side = -(start @ direction), across - np.outer(direction, direction @ across)
        sign = upward(direction if len(direction) == 3 else direction[::-1])
        J = np.block([[side, s / length * side], [0 * side, sign / length * side]])
        return np.r_[start + s * direction, sign * direction], J


def _start(points: Floats, errors: Errors, resolution: float) -> Floats:
    """The first principal axis in the metric of the mean covariance; in the plane, or a better one.

    Unequal covariances can give the sum of squares several minima, so all angles are tried.
    """
    rows = scattered(len(points), _SAMPLE)
    if np.abs(points[rows] - points[0]).max() <= 8 * resolution:
        rows = np.union1d(rows, np.abs(points - points[0]).max(axis=1).argmax())
        if np.abs(points[rows] - points[0]).max() <= 8 * resolution:
            raise NotDeterminedError("the line's direction is not determined: the points coincide")
    sample, Q = points[rows], errors.blocks(rows)
    weights = 1 / positive(np.einsum("nii->n", Q))
    sample = sample - weights @ sample / weights.sum()
    mean = np.einsum("n,nij->ij", weights, Q)
    # An axis without errors is given slight ones, in the unit that its spread suggests.
    spread = positive(weights @ sample**2)
    slight = 1e-10 * (max(mean.diagonal() / spread) or 1.0) * spread
    root = np.linalg.cholesky(mean + np.diag(np.maximum(slight, 1e-8 * mean.diagonal())))
    white = np.linalg.solve(root, (sample * np.sqrt(weights)[:, None]).T).T
    _, values, axes = np.linalg.svd(white, False)
    first, second = values[:2] ** 2
    if second > _ROUND_FROM * first and (
        (first - second) ** 2 * (len(rows) - 2) < 4 * _DISTINCT_FROM * first * second
    ):
        raise NotDeterminedError(
            "the line's direction is not determined: the points scatter as much across it as along"
        )
    if points.shape[1] == 3:
        return root @ axes[0]
    angles = math.atan2(axes[0, 1], axes[0, 0]) + np.linspace(0, np.pi, _ANGLES, endpoint=False)
    directions = root @ np.array([np.cos(angles), np.sin(angles)])
    normals = np.array([-directions[1], directions[0]])
    variances = Q.reshape(-1, 4) @ (normals[:, None] * normals).reshape(4, -1)
    w, offsets = 1 / positive(variances), sample @ normals
    offsets -= (w * offsets).sum(axis=0) / w.sum(axis=0)
    return directions[:, np.argmin((w * offsets**2).sum(axis=0))]


class _Description(Description[Line]):
    name = "line"

    def __init__(self, dimension: int) -> None:
        self.fields = {"point": dimension, "direction": dimension}

    def shape(self, x: Floats) -> Line:
        if len(x) == 6:
            return Line(**self.split(x))
        px, py, dx, dy = x.tolist()
        slope = dy / dx if abs(dx) > 1e-14 else math.inf
        intercept = py - slope * px if math.isfinite(slope) else math.nan
        return Line2D(**self.split(x), angle=math.atan2(dy, dx), slope=slope, intercept=intercept)

    def deviations(self, x: Floats, covariance: Floats) -> Line:
        fields = self.split(np.sqrt(covariance.diagonal()))
        if len(x) == 6:
            return Line(**fields)
        px, _, dx, dy = x.tolist()
        turn, shift = np.array([[0, 0, -dy, dx], [-dy, dx, 0, 0]])
        angle = math.sqrt(abs(turn @ covariance @ turn))
        if abs(dx) <= 1e-14:
            return Line2D(**fields, angle=angle, slope=math.inf, intercept=math.inf)
        lift = (shift - px / dx * turn) / dx
        intercept = math.sqrt(abs(lift @ covariance @ lift))
        return Line2D(**fields, angle=angle, slope=angle / dx**2, intercept=intercept)
