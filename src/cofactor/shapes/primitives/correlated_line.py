"""A line through points with any covariance, singular or between points, as errors in variables."""

import math
from typing import Any

import numpy as np

from cofactor.arrays import EPS, Floats
from cofactor.engine.nonlinear.adjustment import MAX_ITERATIONS, Adjustment
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.results.record import Adjusted
from cofactor.errors import NotDeterminedError
from cofactor.estimators.eiv.bilinear import Coefficients, Form, Rows
from cofactor.estimators.eiv.covariance import Errors, point_term, positive
from cofactor.estimators.eiv.model import fastest_model
from cofactor.linalg.sampling import scattered
from cofactor.shapes.diagnostics import alike
from cofactor.shapes.geometry.fields import upward

_SAMPLE = 1000  # points
_ANGLES = 180
ROUND_FROM = 0.25  # the second variance of the points, over the first
SCATTERED = "direction is not determined: the points scatter as much across it as along"


def adjust_line(points: Floats, sigma: Any, cov: Any) -> tuple[Adjusted, Floats, Floats]:
    """The result; the line's point and direction; and their derivatives by the result's x."""
    errors = Errors(points.shape, [point_term(sigma, cov, points.shape)])
    centroid = errors.centroid(points)
    table = points - centroid
    form = _Across(_start(table, errors, EPS * np.abs(centroid).max()))
    x0 = np.zeros(2 * (table.shape[1] - 1))
    model = fastest_model(Rows([table], form), errors, Parameters(vector_blocks(x0)), "point")
    result = Adjustment(model, x0).run(MAX_ITERATIONS)
    if result.defect:
        raise NotDeterminedError("the line's direction is not determined by these points")
    x, J = form.describe(result.x)
    x[: len(centroid)] += centroid
    return result, x, J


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
        sign = upward(
            tuple(direction) if len(direction) == 3 else (direction[1], direction[0], 0.0)
        )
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
    if second > ROUND_FROM * first and (alike(second, first, len(rows) - 2)):
        raise NotDeterminedError(f"the line's {SCATTERED}")
    if points.shape[1] == 3:
        return root @ axes[0]
    angles = math.atan2(axes[0, 1], axes[0, 0]) + np.linspace(0, np.pi, _ANGLES, endpoint=False)
    directions = root @ np.array([np.cos(angles), np.sin(angles)])
    normals = np.array([-directions[1], directions[0]])
    variances = Q.reshape(-1, 4) @ (normals[:, None] * normals).reshape(4, -1)
    w, offsets = 1 / positive(variances), sample @ normals
    offsets -= (w * offsets).sum(axis=0) / w.sum(axis=0)
    return directions[:, np.argmin((w * offsets**2).sum(axis=0))]
