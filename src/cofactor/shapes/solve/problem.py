"""One shape on one cloud, under its restraints.

A state that meets the held fields is moved only along them, in the `basis` of the motions that they
allow. So the loop sees a problem without constraints.
"""

import contextlib
import functools
from typing import Any

import numpy as np

from cofactor.arrays import EPS, Floats, flat
from cofactor.compiled.pools import serial_blas
from cofactor.compiled.threads import Workers
from cofactor.engine.nonlinear.loop import tolerance_for
from cofactor.linalg.dense.packed import unpack
from cofactor.shapes.data.cloud import LARGEST_SAMPLE, Cloud
from cofactor.shapes.data.scanner import SHARED
from cofactor.shapes.geometry.pose import POSE, SIZES, retract
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.solve.conditions import Conditions, Table
from cofactor.shapes.solve.constraints import FieldConstraints
from cofactor.shapes.solve.descent import MAX_ITERATIONS, Descent, descend, one_step

_ONE_STEP_FROM = 500_000  # points
_PROJECTIONS = 60
_LONGEST_MOTION = 0.5  # of a projection's step, beside the pose's sizes


class Problem:
    def __init__(self, model: ShapeModel[Any], cloud: Cloud, constraints: FieldConstraints) -> None:
        self.model, self.cloud, self.constraints = model, cloud, constraints
        self.extra = SHARED * len(cloud.errors.scanners) * cloud.errors.shared
        self.plain = not (constraints or self.extra)

    def at(self, state: Floats) -> Conditions:
        cloud = self.cloud
        return Conditions(self.model, cloud.errors, cloud.frame, cloud.unit, state)

    def descend(self, state: Floats) -> Descent:
        cloud, free, tolerance = self.cloud, self.model.free, tolerance_for(self.cloud.count)
        if self.plain and cloud.errors.isotropic and cloud.at_hand:
            given = *cloud.sample(cloud.count), cloud.frame, free, state, tolerance, MAX_ITERATIONS
            *head, omega, last, sums = self.model.kernels.descent(*given)
            weight = (cloud.unit / cloud.errors.common) ** 2
            return Descent._make([*head, weight * omega, last, weight * sums])
        state = np.append(state, np.zeros(POSE + self.extra - len(state)))
        unknowns = len(free) if self.plain else self.basis(state).shape[1]
        sizes, first = (unknowns, self.dof(state), tolerance), self.sums(state)
        costly = self.plain and not cloud.errors.isotropic and cloud.count >= _ONE_STEP_FROM
        if costly and (end := one_step(first, self._sample_sums, self.advance, sizes, state)):
            return end
        return descend(
            lambda at: first if at is state else self.sums(at), self.advance, sizes, state
        )

    def _sample_sums(self, poses: list[Floats]) -> list[Floats]:
        points, at = self.cloud.chosen(LARGEST_SAMPLE)
        given = flat(points), self.cloud.errors.for_tiles(points, at), self.cloud.frame
        with Workers() as workers:
            return workers.map(
                functools.partial(self.model.kernels.passes.anisotropic, *given), poses
            )

    def dof(self, state: Floats) -> int:
        count = self.model.rows * self.cloud.count
        if self.plain:
            return count - len(self.model.free)
        return count + len(self.priors(state)) - self.basis(state).shape[1]

    @np.errstate(all="ignore")
    def sums(self, state: Floats) -> Floats:
        """The normal equations in the `basis`, with the priors."""
        if self.plain:
            return self.cloud.source.sum(self.at(state).sums)
        if not np.isfinite(state).all():
            return np.full(2, np.nan)
        with serial_blas() if self.extra else contextlib.nullcontext():
            sums = self.cloud.source.sum(self.at(state).sums)
            priors, basis = self.priors(state), self.basis(state)
            T = np.zeros(np.add(basis.shape, 1))
            T[:-1, :-1], T[-1, -1] = basis, 1.0
            matrix = T.T @ (unpack(sums, len(T)) + priors.T @ priors) @ T
        return np.append(matrix[np.triu_indices(len(matrix))], sums[-1])

    def table(self, state: Floats) -> Table:
        parts = zip(*self.cloud.source.map(self.at(state).table), strict=True)
        return Table(*map(np.concatenate, parts))

    def rows(self, state: Floats) -> tuple[Table, Floats, Floats, Floats]:
        """The table; and A in the `basis`, the misclosures and their variances, with the priors."""
        table, priors = self.table(state), self.priors(state)
        A = np.vstack([table.A.reshape(-1, table.A.shape[2]), priors[:, :-1]]) @ self.basis(state)
        l = np.append(table.misclosures, priors[:, -1])
        return table, A, l, np.append(table.variances, np.ones(len(priors)))

    def priors(self, state: Floats) -> Floats:
        """Rows [A l] of unit weight."""
        h, H, sigma = self._constraints(state)
        soft, u = sigma > 0, len(self.model.free)
        rows = np.zeros((soft.sum() + self.extra, u + self.extra + 1))
        rows[: self.extra, u:] = np.c_[np.eye(self.extra), -state[POSE:]]
        rows[self.extra :, [*range(u), -1]] = np.c_[H, -h][soft] / sigma[soft, None]
        return rows

    def basis(self, state: Floats) -> Floats:
        (_, H, sigma), u = self._constraints(state), len(self.model.free)
        idle = self.model.idle(state) if "semi_axes" in self.constraints.held else []
        held = np.r_[_unit_rows(H[sigma == 0]), np.eye(u)[np.isin(self.model.free, idle)]]
        _, values, right = np.linalg.svd(np.vstack([held, np.zeros((1, u))]))
        allowed = right[(values > 1e-9).sum() :].T if len(held) else np.eye(u)
        basis = np.zeros(np.add(allowed.shape, self.extra))
        basis[:u, : allowed.shape[1]], basis[u:, allowed.shape[1] :] = allowed, np.eye(self.extra)
        return basis

    def advance(self, state: Floats, update: Floats) -> Floats:
        free = self.model.free
        if self.plain:
            return retract(state, free, update)
        step = self.basis(state) @ update
        pose = self.project_to_constraints(retract(state, free, step[: len(free)]))
        return np.append(pose, state[POSE:] + step[len(free) :])

    @np.errstate(all="ignore")
    def project_to_constraints(self, pose: Floats, priors: bool = False) -> Floats:
        """A pose nearby that meets the held fields, and perhaps the priors too; or NaN."""
        for _ in range(_PROJECTIONS):
            h, H, sigma = self._constraints(pose)
            rows = np.c_[H, -h][(sigma == 0) | priors]
            if not np.isfinite(rows).all():
                break
            rows = _unit_rows(rows, slice(-1))
            step = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-9)[0]
            longest = _LONGEST_MOTION * max(1.0, np.abs(pose[-3:]).max() if step[-1] else 1.0)
            # A field that is one over a size would make Newton's step overshoot through zero.
            loss = -step[-1] / pose[SIZES] if self.model.reciprocal and pose[SIZES] else 0.0
            shrink = max(1.0, np.abs(step).max() / longest, loss / 0.7)
            pose = retract(pose, self.model.free, step / shrink)
            if np.abs(rows[:, -1]).max(initial=0.0) <= 1e-9 + 16 * self.cloud.resolution:
                return pose
        return np.full(POSE, np.nan)

    def _constraints(self, state: Floats) -> tuple[Floats, Floats, Floats]:
        if not self.constraints:
            return np.empty(0), np.empty((0, len(self.model.free))), np.empty(0)
        return self.constraints(*self.model.describe(self.cloud.frame, state))


def _unit_rows(rows: Floats, measured: slice = slice(None)) -> Floats:
    return rows / np.maximum(np.linalg.norm(rows[:, measured], axis=1), EPS**4)[:, None]
