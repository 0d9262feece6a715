"""One shape on one cloud, with its held fields and its priors, as a least-squares problem.

Held fields are met by the null-space method. A state that meets them is moved only in the `basis`
of the steps that they allow, and is then projected back onto them. So the loop sees a problem
without constraints. `unknowns` says what a state is.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.pools import serial_blas
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.engine.nonlinear.loop import tolerance_for
from cofactor.engine.parameters import Parameters
from cofactor.linalg.dense.packed import WEIGHT_SUM, inverse_root
from cofactor.linalg.matrices import dense
from cofactor.shapes.data.cloud import Cloud
from cofactor.shapes.geometry.pose import POSE, retract
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.solve.conditions import Conditions, Table
from cofactor.shapes.solve.constraints import FieldConstraints
from cofactor.shapes.solve.descent import MAX_ITERATIONS, Descent, Objective, descend
from cofactor.shapes.solve.field_rows import (
    DEPENDENT_UP_TO,
    LEAST_NORM,
    HeldSpace,
    Misclosures,
    held_space,
    projected,
    within_bounds,
)
from cofactor.shapes.solve.forecast import Forecast, worth_forecasting
from cofactor.shapes.solve.unknowns import SCAN, SHAPE, parameters_of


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
    """The normal equations of a shape at any state, and the steps between states."""

    def __init__(self, model: ShapeModel[Any], cloud: Cloud, constraints: FieldConstraints) -> None:
        self.model = model
        self.cloud = cloud
        self.constraints = constraints

    @property
    def plain(self) -> bool:
        """Whether there are no constraints, and no unknowns but the pose.

        The `basis` is then the identity, and there are no priors.
        """
        return not (self.constraints or self.cloud.errors.shared)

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
        rank = np.count_nonzero(values > DEPENDENT_UP_TO)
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
        """A pose nearby that meets the held fields, and with `priors` those too; or None."""
        held_up_to = np.finfo(float).max if priors else 0.0

        def space_at(problem: Problem, pose: Floats) -> HeldSpace:
            return held_space(problem.misclosures(pose), problem.constraints.rows.sigma, held_up_to)

        reciprocal = self.model.size_powers[0] < 0
        found = projected(space_at, self, pose, self.model.free, reciprocal, self.cloud.resolution)
        return found if np.isfinite(found).all() else None

    def within_bounds(self, end: Descent) -> Descent:
        """Go on from the end of a descent until it keeps the bounds, which may then be held."""
        if not self.constraints.has_bounds or not end.omega >= 0:
            return end
        return within_bounds(
            Problem.descend_onto_rows, Problem.misclosures, self, self.constraints.rows, end
        )

    def descend_onto_rows(self, state: Floats) -> Descent:
        """`descend`, from a state that need not meet the held fields yet."""
        pose = self.project_to_constraints(state[:POSE])
        if pose is None:
            raise self.constraints.unmet()
        return self.descend(np.append(pose, state[POSE:]))

    def misclosures(self, state: Floats) -> Misclosures:
        """Those of the rows on the fields."""
        return self.constraints.misclosures(*self.model.describe(self.cloud.frame, state))

    def _constraints(self, state: Floats) -> tuple[Floats, Floats, Floats]:
        """h, H and σ of the rows that are held or are priors."""
        if not self.constraints:
            return np.empty(0), np.empty((0, len(self.model.free))), np.empty(0)
        h, H = self.misclosures(state)
        sigma = self.constraints.rows.sigma
        active = sigma < np.inf
        return h[active], H[active], sigma[active]


def _row_norms(rows: Floats) -> Floats:
    return np.maximum(np.linalg.norm(rows, axis=1), LEAST_NORM)
