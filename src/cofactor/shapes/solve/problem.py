"""One shape on one cloud, with its held fields and its priors, as a least-squares problem.

Held fields are met by the null-space method. A state that meets them is moved only in the `basis`
of the steps that they allow, and is then projected back onto them. So the loop sees a problem
without constraints. `unknowns` says what a state is.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import EPS, Floats
from cofactor.compiled.pools import serial_blas
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.engine.nonlinear.loop import tolerance_for
from cofactor.engine.parameters import Parameters
from cofactor.linalg.dense.packed import WEIGHT_SUM, inverse_root
from cofactor.linalg.matrices import dense
from cofactor.shapes.data.cloud import Cloud
from cofactor.shapes.geometry.pose import POSE, SIZES, retract
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.solve.conditions import Conditions, Table
from cofactor.shapes.solve.constraints import FieldConstraints, LinearisedConstraints
from cofactor.shapes.solve.descent import MAX_ITERATIONS, Descent, Objective, descend
from cofactor.shapes.solve.forecast import Forecast, worth_forecasting
from cofactor.shapes.solve.unknowns import SCAN, SHAPE, parameters_of

# A singular value of constraint rows of unit length. It is far above their rounding, and rows that
# are this nearly dependent, such as a held direction and a held tilt, are one constraint.
_DEPENDENT_UP_TO = 1e-9
_LEAST_NORM = EPS**4  # keeps a row of zeros from being 0 / 0, and is below any other row's

# The projection onto the constraints.
_PROJECTION_STEPS = 60  # A few do near the constraints. The rest are for shortened ones from afar.
_LONGEST_MOTION = 0.5  # in radians or the frame's unit; about as far as a turn is linear
_MOST_CURVATURE_LOST = 0.7  # a step's share of it; less than all, so that it keeps its sign
# The misclosure that ends it, as a motion. Newton's step from there leaves only its square.
_CLOSED_UP_TO = 1e-9
_CLOSURE_ROUNDING = 16  # times the coordinates' resolution; the roundings that a field collects


class PriorRows(NamedTuple):
    """The priors as observations A dx ≈ l of unit weight, with a column for each unknown."""

    A: Floats
    l: Floats


class Rows(NamedTuple):
    """The conditions of all points and then the priors, as uncorrelated rows in the `basis`."""

    A: Floats
    l: Floats
    variances: Floats
    B: Floats  # (points, conditions a point, 3) the conditions' derivatives by the coordinates


class Solved(NamedTuple):
    """The end of a fit, with its precision."""

    end: Descent
    root: Floats  # F, for which F Fᵀ is the cofactor of the shape's free motions
    dof: int


class Problem:
    """The normal equations of a shape at any state, and the steps between states.

    Attributes
    ----------
    plain : whether there are no constraints, and no unknowns but the pose. The `basis` is then the
        identity, and there are no priors.
    """

    def __init__(self, model: ShapeModel[Any], cloud: Cloud, constraints: FieldConstraints) -> None:
        self.model = model
        self.cloud = cloud
        self.constraints = constraints
        self.plain = not (constraints or cloud.errors.shared)

    @functools.cached_property
    def parameters(self) -> Parameters:
        """The unknowns. They are declared when first needed, which spares a plain fit."""
        return parameters_of(self.model, self.cloud.errors)

    def on(self, cloud: Cloud) -> "Problem":
        """The same shape and constraints on another cloud, which must have the same frame."""
        return Problem(self.model, cloud, self.constraints)

    def at(self, state: Floats) -> Conditions:
        """The conditions that the shape in this state sets the points."""
        cloud = self.cloud
        return Conditions(self.model, cloud.errors, cloud.frame, cloud.unit, state)

    def fields(self, state: Floats) -> Floats:
        """The fit's x at this state."""
        x, _ = self.model.describe(self.cloud.frame, state)
        return x

    def descend(self, start: Floats) -> Descent:
        """Iterate from a state, or from a pose with the scans' errors at zero."""
        if self.plain and self.cloud.errors.isotropic and self.cloud.is_one_chunk:
            return self._compiled_descent(start)
        state = start
        if self.cloud.errors.shared:
            state = np.pad(start, (0, self.parameters.stored - len(start)))
        return descend(self.objective(state), state)

    def objective(self, state: Floats) -> Objective:
        """The problem as a descent in Python takes it, for states near this one."""
        forecast = None
        if self.plain and worth_forecasting(self.cloud):
            forecast = Forecast(self.model, self.cloud, self.advance)
        unknowns = len(self.model.free) if self.plain else self.basis(state).shape[1]
        tolerance = tolerance_for(self.cloud.count)
        return Objective(unknowns, self.dof(state), tolerance, self.sums, self.advance, forecast)

    def _compiled_descent(self, pose: Floats) -> Descent:
        cloud = self.cloud
        points, sigma = cloud.sample(cloud.count)
        tolerance = tolerance_for(cloud.count)
        status, iterations, pose, omega, linearised_at, sums = self.model.kernels.descent(
            points, sigma, cloud.frame, self.model.free, pose, tolerance, MAX_ITERATIONS
        )
        # The kernel has distances in the frame's unit, and weights without the common σ.
        weight = (cloud.unit / cloud.errors.common) ** 2
        return Descent(status, iterations, pose, weight * omega, linearised_at, weight * sums)

    # The equations at a state.

    def dof(self, state: Floats) -> int:
        """The conditions and priors, less the unknowns that the held fields leave."""
        conditions = self.model.rows * self.cloud.count
        if self.plain:
            return conditions - len(self.model.free)
        return conditions + len(self._priors(state).l) - self.basis(state).shape[1]

    def cofactor_root(self, end: Descent) -> Floats:
        """F, for which F Fᵀ is the cofactor of the free motions. It has NaN if N is singular."""
        if self.plain:
            return inverse_root(end.sums, len(self.model.free))
        basis = self.basis(end.linearised_at)
        return basis[self.parameters.span(SHAPE)] @ inverse_root(end.sums, basis.shape[1])

    @np.errstate(all="ignore")
    def sums(self, state: Floats) -> Floats:
        """The packed normal equations in the `basis`, with the priors. It takes one pass."""
        if self.plain:
            return self.cloud.source.sum(self.at(state).sums)
        if not np.isfinite(state).all():
            return np.full(2, np.nan)  # Only Ω and the sum of weights are read of a failed trial.
        # With scans, each thread's chunk calls BLAS, whose own threads would compete with them.
        with serial_blas() if self.cloud.errors.shared else contextlib.nullcontext():
            sums = self.cloud.source.sum(self.at(state).sums)
            conditions = self.model.rows * self.cloud.count
            of_points = NormalEquations.of_packed(sums, self.parameters.size, conditions)
            of_priors = NormalEquations.of_rows(*self._priors(state))
            normal = (of_points + of_priors).substituted(self.basis(state))
        return np.append(normal.packed(), sums[WEIGHT_SUM])

    def rows(self, state: Floats) -> Rows:
        """The rows behind those sums. They take memory for each point."""
        chunks = self.cloud.source.map(self.at(state).table)
        table = Table._make(map(np.concatenate, zip(*chunks, strict=True)))
        priors = self._priors(state)
        A = np.vstack([table.A.reshape(-1, self.parameters.size), priors.A])
        l = np.append(table.misclosures, priors.l)
        variances = np.append(table.variances, np.ones(len(priors.l)))
        return Rows(A @ self.basis(state), l, variances, table.B)

    def _priors(self, state: Floats) -> PriorRows:
        """A row for each shared error of a scan, which is expected to be 0; then the fields'."""
        parameters = self.parameters
        scan_errors = parameters.values(state, SCAN).ravel()
        count = len(scan_errors)
        h, H, sigma = self._constraints(state)
        soft = sigma > 0
        A = np.zeros((count + np.count_nonzero(soft), parameters.size))
        A[:count, parameters.span(SCAN)] = np.eye(count)
        A[count:, parameters.span(SHAPE)] = H[soft] / sigma[soft, None]
        return PriorRows(A, -np.append(scan_errors, h[soft] / sigma[soft]))

    # Steps.

    def basis(self, state: Floats) -> Floats:
        """(unknowns, k) orthonormal columns that span the steps which keep the held fields."""
        motions = self._motion_basis(state)
        scans = self.parameters.span(SCAN)
        scan_unknowns = scans.stop - scans.start
        basis = np.zeros((self.parameters.size, motions.shape[1] + scan_unknowns))
        basis[self.parameters.span(SHAPE), : motions.shape[1]] = motions
        basis[scans, motions.shape[1] :] = np.eye(scan_unknowns)
        return basis

    def _motion_basis(self, state: Floats) -> Floats:
        """The same for the pose alone: the null space of the held fields' Jacobian."""
        identity = np.eye(len(self.model.free))
        _, H, sigma = self._constraints(state)
        held = H[sigma == 0]
        held = held / _row_norms(held)[:, None]
        if "semi_axes" in self.constraints.held:
            # Equal semi-axes make a turn a symmetry, which nothing could determine.
            symmetries = np.isin(self.model.free, self.model.symmetries(state))
            held = np.vstack([held, identity[symmetries]])
        if not len(held):
            return identity
        _, values, right_vectors = np.linalg.svd(held)
        rank = np.count_nonzero(values > _DEPENDENT_UP_TO)
        return right_vectors[rank:].T

    def advance(self, state: Floats, step: Floats) -> Floats:
        """The state after a step in the `basis`. It is NaN if the held fields cannot be met."""
        if self.plain:
            # The one block's retraction, called directly: on a small cloud the call's cost shows.
            return retract(state, self.model.free, step)
        moved = self.parameters.retract(state, self.basis(state) @ step)
        pose = self.project_to_constraints(moved[:POSE])
        moved[:POSE] = np.nan if pose is None else pose
        return moved

    def to_step(self, state: Floats) -> Floats:
        """The matrix that takes a small change of the state to the step in the `basis` behind it.

        It is the pseudo-inverse of the retraction's Jacobian, whose columns are orthogonal.
        """
        J = dense(self.parameters.jacobian(state))
        return self.basis(state).T @ (J / np.square(J).sum(axis=0)).T

    @np.errstate(all="ignore")
    def project_to_constraints(self, pose: Floats, priors: bool = False) -> Floats | None:
        """A pose nearby that meets the held fields, and with `priors` those too.

        This is Newton's method with steps of least norm. It gives None if it does not converge.
        """
        closed = _CLOSED_UP_TO + _CLOSURE_ROUNDING * self.cloud.resolution
        for _ in range(_PROJECTION_STEPS):
            h, H, sigma = self._constraints(pose)
            chosen = (sigma == 0) | priors
            h, H = h[chosen], H[chosen]
            if not (np.isfinite(h).all() and np.isfinite(H).all()):
                return None
            norms = _row_norms(H)
            misclosures = -h / norms
            step, *_ = np.linalg.lstsq(H / norms[:, None], misclosures, rcond=_DEPENDENT_UP_TO)
            pose = retract(pose, self.model.free, step / self._excess(pose, step))
            if np.abs(misclosures).max(initial=0.0) <= closed:
                return pose
        return None

    def _excess(self, pose: Floats, step: Floats) -> float:
        """By what factor, of 1 or more, a step of the projection is too long to be trusted."""
        size_step = step[-1]  # The sizes come last among the motions.
        reach = max(1.0, np.abs(pose[SIZES:POSE]).max()) if size_step else 1.0
        excess = max(1.0, np.abs(step).max() / (_LONGEST_MOTION * reach))
        if self.model.reciprocal and pose[SIZES]:
            # A field that is one over the curvature makes Newton's step overshoot through zero.
            share_lost = -size_step / pose[SIZES]
            excess = max(excess, share_lost / _MOST_CURVATURE_LOST)
        return excess

    def _constraints(self, state: Floats) -> LinearisedConstraints:
        if not self.constraints:
            no_rows = np.empty((0, len(self.model.free)))
            return LinearisedConstraints(np.empty(0), no_rows, np.empty(0))
        x, J = self.model.describe(self.cloud.frame, state)
        return self.constraints.linearised(x, J)


def _row_norms(rows: Floats) -> Floats:
    return np.maximum(np.linalg.norm(rows, axis=1), _LEAST_NORM)
