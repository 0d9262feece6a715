"""A line through points with any covariance, singular or between points, as errors in variables."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import EPS, Floats, Indices
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.results.record import Adjusted
from cofactor.errors import NotDeterminedError, UnsolvedError
from cofactor.estimators.eiv.bilinear import Coefficients, Form, Rows
from cofactor.estimators.eiv.covariance import Errors, point_term, with_stand_ins
from cofactor.estimators.eiv.model import fastest_model
from cofactor.linalg.sampling import stratified_sample
from cofactor.shapes.diagnostics import Count, Figure, Verdict, equal_within_noise
from cofactor.shapes.geometry.fields import upward_sign

SCATTERED = "direction is not determined: the points scatter as much across it as along"

# The variance of the points across the line, over that along it. A few points never differ
# significantly in the two, so a cloud at least twice as long as it is wide passes without a test.
_ROUND_FROM = 0.25
_SAMPLE = 1000  # points; enough to find the right minimum, which is all that the start must do
_ANGLES = 180  # that are tried in the plane, so that one is within half a degree of the minimum
_RESOLVED_FROM = 8  # times the resolution of the coordinates; less may be a few roundings

# The variance that is added to an axis of the mean covariance, so that it has a Cholesky factor.
# Both are far above rounding, and too small to turn the start.
_SLIGHT_BESIDE_OTHERS = 1e-10  # of the largest variance, each in the unit of its axis's spread
_SLIGHT_BESIDE_ITSELF = 1e-8


def scatter_alike(along: Figure, across: Figure, dof: Count) -> Verdict:
    """Whether points with these two largest principal variances single out no direction."""
    return np.logical_and(across > _ROUND_FROM * along, equal_within_noise(across, along, dof))


def adjust_line(points: Floats, sigma: ArrayLike | None, cov: object) -> Adjusted:
    """The line through points (n, 2) or (n, 3). The record's x is its point and its direction."""
    errors = Errors(points.shape, [point_term(sigma, cov, points.shape)])
    centroid = errors.centroid(points)
    centred = points - centroid
    resolution = EPS * np.abs(centroid).max()
    form = _LineForm(_starting_direction(centred, errors, resolution), centroid)
    x0 = np.zeros(2 * (points.shape[1] - 1))
    model = fastest_model(Rows([centred], form), errors, Parameters(vector_blocks(x0)), "point")
    try:
        adjusted = Adjustment(model, x0).run()
    except UnsolvedError as error:
        # The engine speaks of offsets and slopes, but the caller knows only the fields.
        error.unknowns = ()
        if error.last_iterate is not None:
            error.last_iterate, _ = form.describe(error.last_iterate)
        raise
    if adjusted.defect:
        raise NotDeterminedError("the line's direction is not determined by these points")
    fields, J = form.describe(adjusted.x)
    return adjusted.mapped(fields, J)._replace(weighted=sigma is not None or cov is not None)


class _LineForm(Form):
    """A line near a given direction, as conditions on points p about their centroid.

    With the unit vector e of that direction and the rows E across it, they are E p = a + b eᵀp.
    The unknowns are the offsets a and then the slopes b. Both stay small, so no line is singular.
    """

    shifted = True

    def __init__(self, direction: Floats, centroid: Floats) -> None:
        self.varying = len(direction)
        self._centroid = centroid
        axes, _ = np.linalg.qr(direction[:, None], mode="complete")
        self._along = axes.T[0]
        self._across = axes.T[1:]

    def used(self) -> Floats:
        return np.ones(self._across.shape)

    def __call__(self, x: Floats) -> Coefficients:
        a, b = np.split(x, 2)
        conditions = np.arange(len(a))
        derivative = np.zeros((len(a), self.varying + 1, len(x)))
        derivative[conditions, : self.varying, len(a) + conditions] = -self._along  # of Z by b
        derivative[conditions, self.varying, conditions] = -1.0  # of −t by a
        return Coefficients(self._across - np.outer(b, self._along), a, derivative)

    def describe(self, x: Floats) -> tuple[Floats, Floats]:
        """The point nearest to the centroid and the direction, and their Jacobian by x.

        The point's derivatives are taken across the line only, as `Line` describes.
        """
        a, b = np.split(x, 2)
        across = self._across.T
        anchor = across @ a
        tangent = self._along + across @ b
        length = np.linalg.norm(tangent)
        direction = tangent / length
        to_nearest = -(anchor @ direction)
        point = anchor + to_nearest * direction + self._centroid

        # In the plane, the direction must not point to −x, so x takes the place of y.
        sign = upward_sign(
            tuple(direction) if len(point) == 3 else (direction[1], direction[0], 0.0)
        )
        shift = across - np.outer(direction, direction @ across)  # of the line, by a
        turn = shift / length  # of the direction, by b
        J = np.block([[shift, to_nearest * turn], [np.zeros_like(shift), sign * turn]])
        return np.append(point, sign * direction), J


def _starting_direction(points: Floats, errors: Errors, resolution: float) -> Floats:
    """The first principal axis in the metric of the mean covariance; in the plane, or a better one.

    Unequal covariances can give the sum of squares several minima, so there all angles are tried.
    """
    rows = _sample_rows(points, resolution)
    Q = errors.blocks(rows)
    weights = 1 / with_stand_ins(np.einsum("nii->n", Q))
    sample = points[rows]
    sample = sample - weights @ sample / weights.sum()

    root = _root_of_mean_covariance(sample, Q, weights)
    whitened = np.linalg.solve(root, (sample * np.sqrt(weights)[:, None]).T).T
    _, singular_values, axes = np.linalg.svd(whitened, full_matrices=False)
    along, across = singular_values[:2] ** 2
    if scatter_alike(along, across, len(rows) - 2):
        raise NotDeterminedError(f"the line's {SCATTERED}")
    if points.shape[1] == 3:
        return root @ axes[0]

    principal_angle = math.atan2(axes[0, 1], axes[0, 0])
    angles = principal_angle + np.linspace(0, np.pi, _ANGLES, endpoint=False)
    directions = root @ np.array([np.cos(angles), np.sin(angles)])
    return directions[:, np.argmin(_sums_of_squares(sample, Q, directions))]


def _sample_rows(points: Floats, resolution: float) -> Indices:
    """The rows of a sample whose points do not all coincide."""

    def coincide(rows: Indices) -> bool:
        return np.abs(points[rows] - points[0]).max() <= _RESOLVED_FROM * resolution

    rows = stratified_sample(len(points), _SAMPLE)
    if coincide(rows):
        farthest = np.abs(points - points[0]).max(axis=1).argmax()
        rows = np.union1d(rows, farthest)
        if coincide(rows):
            raise NotDeterminedError("the line's direction is not determined: the points coincide")
    return rows


def _root_of_mean_covariance(sample: Floats, Q: Floats, weights: Floats) -> Floats:
    """The Cholesky factor of Σ w Q. An axis without errors is given slight ones."""
    mean = np.einsum("n,nij->ij", weights, Q)
    spreads = with_stand_ins(weights @ sample**2)
    largest = max(mean.diagonal() / spreads) or 1.0
    beside_others = _SLIGHT_BESIDE_OTHERS * largest * spreads
    slight = np.maximum(beside_others, _SLIGHT_BESIDE_ITSELF * mean.diagonal())
    return np.linalg.cholesky(mean + np.diag(slight))


def _sums_of_squares(points: Floats, Q: Floats, directions: Floats) -> Floats:
    """For each of the directions (2, k), the least Σ (nᵀ p − c)² / nᵀ Q n for its normal n."""
    normals = np.array([-directions[1], directions[0]])
    variances = Q.reshape(-1, 4) @ (normals[:, None] * normals).reshape(4, -1)
    weights = 1 / with_stand_ins(variances)
    offsets = points @ normals
    offsets -= (weights * offsets).sum(axis=0) / weights.sum(axis=0)
    return (weights * offsets**2).sum(axis=0)
