"""The conditions that one shape sets each chunk of points. It travels to wherever the chunk is.

A *state* is a pose, and then the errors that each scan shares, in their standard deviations. Those
are unknowns with a prior, which is the same as a covariance that is block-diagonal plus low rank.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Sparse, flat
from cofactor.shapes.data.point_errors import NOTHING, PointErrors
from cofactor.shapes.data.scanner import SHARED
from cofactor.shapes.geometry.pose import POSE
from cofactor.shapes.model import ShapeModel


class Table(NamedTuple):
    """Arrays (m, rows, ...). A point's conditions are made uncorrelated."""

    A: Floats
    misclosures: Floats
    B: Floats
    QB: Floats

    @property
    def variances(self) -> Floats:
        return np.maximum(np.einsum("nci,nci->nc", self.B, self.QB), 0.0)


class Conditions(NamedTuple):
    model: ShapeModel[Any]
    errors: PointErrors
    frame: Floats
    unit: float
    state: Floats

    @property
    def unknowns(self) -> int:
        return len(self.model.free) + len(self.state) - POSE

    def sums(self, points: Floats, at: Any) -> Floats:
        """The normal equations, packed as in `passes`."""
        passes, errors, given = self.model.kernels.passes, self.errors, (self.frame, self.state)
        if errors.shared:
            return self._sums_with_scans(points, at)
        if not errors.isotropic:
            return passes.anisotropic(flat(points), errors.for_tiles(points, at), *given)
        sums = passes.isotropic(flat(points), errors.deviations(at), *given)
        return sums * (self.unit / errors.common) ** 2

    def distances(self, points: Floats, at: Any = None) -> Floats:
        found = np.empty((1, len(points)))
        self.model.kernels.passes.distances(flat(points), self.frame[None], self.state[None], found)
        sign = self.model.outward(self.frame, self.state)
        return self.unit * (sign * found[0] if sign else np.abs(found[0]))

    def normals(self, points: Floats) -> Floats:
        return self._linearised(points, NOTHING)[:, 0, -3:] * self.unit

    def shifts(self, points: Floats, at: Any) -> Floats:
        """The corrections that the scans' shared errors make."""
        shifts = np.zeros(points.shape)
        for k, scanner, chosen in self.errors.by_scan(at) if self.errors.shared else ():
            shifts[chosen] = scanner._shifts(
                points[chosen], self.state[POSE:].reshape(-1, SHARED)[k]
            )
        return shifts

    def shared_root(self, points: Floats, at: Any) -> Sparse:
        """The derivatives of those by the shared errors, with a row for each coordinate."""
        rates, first = np.empty((len(points), 3, SHARED)), np.empty((len(points), 3, 1), int)
        for k, scanner, chosen in self.errors.by_scan(at):
            axes = np.broadcast_to(np.eye(3), (len(points[chosen]), 3, 3))
            rates[chosen], first[chosen] = -self._rates(scanner, points[chosen], axes), SHARED * k
        parts = (
            rates.ravel(),
            (first + np.arange(SHARED)).ravel(),
            SHARED * np.arange(first.size + 1),
        )
        return scipy.sparse.csr_array(parts, (first.size, len(self.state) - POSE))

    def table(self, points: Floats, at: Any) -> Table:
        table, u = self._own_table(points, at), len(self.model.free)
        if not self.errors.shared:
            return table
        A = np.zeros((*table.A.shape[:2], self.unknowns))
        A[..., :u] = table.A
        for k, scanner, chosen in self.errors.by_scan(at):
            columns = slice(u + SHARED * k, u + SHARED * (k + 1))
            A[chosen, :, columns] = self._rates(scanner, points[chosen], table.B[chosen])
        return table._replace(A=A)

    def misses(self, points: Floats, at: Any) -> Floats:
        """The root mean square of each point's misclosures over their standard deviations."""
        errors, rows = self.errors, self.model.rows
        if errors.isotropic and not errors.shared and errors.exact is None:
            deviations = errors.deviations(at)
            scale = errors.common * rows**0.5 * (deviations if len(deviations) else 1.0)
            return np.abs(self.distances(points)) / scale
        table = self._own_table(points, at)
        variances = np.where(table.variances > 0, table.variances, np.nan)
        return np.sqrt((table.misclosures**2 / variances).mean(axis=1))

    def residuals(self, points: Floats, at: Any) -> Floats:
        table = self._own_table(points, at)
        multipliers = table.misclosures / np.where(table.variances > 0, table.variances, np.inf)
        return self.shifts(points, at) - np.einsum("nc,nci->ni", multipliers, table.QB)

    def _linearised(self, points: Floats, errors: Floats) -> Floats:
        table = np.empty((len(points), self.model.rows, len(self.model.free) + 4))
        self.model.kernels.passes.linearise(flat(points), errors, self.frame, self.state, table)
        return table

    def _own_table(self, points: Floats, at: Any) -> Table:
        """With the pose's columns only."""
        errors = self.errors
        moved = points + self.shifts(points, at) if errors.shared else points
        table = self._linearised(moved, errors.for_tiles(points, at))
        B = table[..., -3:]
        return Table(table[..., :-4], table[..., -4], B, errors.times(points, at, B))

    @staticmethod
    def _rates(scanner: Any, points: Floats, B: Floats) -> Floats:
        return -np.stack([scanner._rates(points, B[:, c]) for c in range(B.shape[1])], axis=1)

    def _sums_with_scans(self, points: Floats, at: Any) -> Floats:
        table, u = self._own_table(points, at), len(self.model.free)
        whole, roots = np.zeros((self.unknowns + 1,) * 2), table.variances[..., None] ** -0.5
        for k, scanner, chosen in self.errors.by_scan(at):
            rates = self._rates(scanner, points[chosen], table.B[chosen])
            rows = np.concatenate(
                [table.A[chosen], rates, table.misclosures[chosen, :, None]], axis=2
            )
            rows = (rows * roots[chosen]).reshape(-1, u + SHARED + 1)
            places = np.r_[:u, u + SHARED * k : u + SHARED * (k + 1), self.unknowns]
            whole[np.ix_(places, places)] += rows.T @ rows
        return np.append(whole[np.triu_indices(len(whole))], np.square(roots).sum())
