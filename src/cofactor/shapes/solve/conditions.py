"""The conditions that a shape in one state sets the points, evaluated a chunk at a time.

This is a Gauss-Helmert model: each point has one or two conditions with the misclosures w, the
Jacobian A by the unknowns, and the Jacobian B by its coordinates. `kernels/passes.py` has their
signs, and `unknowns` says what a state is.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Sparse, flat
from cofactor.engine.linear.normal_equations import NormalEquations
from cofactor.engine.parameters import Parameters
from cofactor.shapes.data.point_errors import NOTHING, Place, PointErrors
from cofactor.shapes.data.scanner import SHARED, Scanner
from cofactor.shapes.kernels.cells import Charted, new_charted
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.solve.unknowns import SCAN, SHAPE, parameters_of


class Table(NamedTuple):
    """The c conditions of each of m points. Those of one point have been made uncorrelated."""

    A: Floats  # (m, c, unknowns)
    misclosures: Floats  # (m, c)
    B: Floats  # (m, c, 3)
    QB: Floats  # (m, c, 3) the point's covariance times each row of B

    @property
    def variances(self) -> Floats:
        """(m, c) those of the misclosures: the diagonal of B Q Bᵀ."""
        return np.maximum(np.einsum("nci,nci->nc", self.B, self.QB), 0.0)


class Conditions(NamedTuple):
    """All that a pass needs besides the points, so that it can be sent to wherever a chunk is.

    The methods are those that a `Source` maps: they take a chunk (m, 3) and its place `at`.
    """

    model: ShapeModel[Any]
    errors: PointErrors
    frame: Floats
    unit: float
    state: Floats

    @property
    def parameters(self) -> Parameters:
        """The blocks that the state holds."""
        return parameters_of(self.model, self.errors)

    def sums(self, points: Floats, at: Place) -> Floats:
        """The packed normal equations of all unknowns, and then the sum of the weights."""
        errors = self.errors
        passes = self.model.kernels.passes
        if errors.shared:
            return self._sums_with_scans(points, at)
        if errors.isotropic:
            sums = passes.isotropic(flat(points), errors.deviations(at), self.frame, self.state)
            return sums * (self.unit / errors.common) ** 2
        covariances = errors.for_tiles(points, at)
        return passes.anisotropic(flat(points), covariances, self.frame, self.state)

    def table(self, points: Floats, at: Place) -> Table:
        """The conditions with a column for each unknown."""
        table = self._pose_table(points, at)
        if not self.errors.shared:
            return table
        parameters = self.parameters
        A = np.zeros((*table.misclosures.shape, parameters.size))
        A[..., parameters.span(SHAPE)] = table.A
        scan_columns = parameters.columns(SCAN)
        for scan, scanner, chosen in self.errors.by_scan(at):
            first = scan_columns[scan, 0]
            jacobian = _scan_jacobian(scanner, points[chosen], table.B[chosen])
            A[chosen, :, first : first + SHARED] = jacobian
        return table._replace(A=A)

    def distances(self, points: Floats, at: Place = None) -> Floats:
        """(m,) the orthogonal distances in the caller's unit, positive outside."""
        found = np.empty(len(points))
        self.model.kernels.passes.distances(flat(points), self.frame, self.state, found)
        sign = self.model.outward(self.frame, self.state)
        return self.unit * (sign * found if sign else np.abs(found))

    def charted(self, points: Floats) -> Charted:
        """The distances in the frame's unit, and the places on the shape's chart."""
        charted = new_charted(len(points))
        passes = self.model.kernels.passes
        passes.distances(flat(points), self.frame, self.state, charted.d)
        passes.charted(flat(points), self.frame, self.state, charted.u, charted.v)
        return charted

    def normals(self, points: Floats, at: Place = None) -> Floats:
        """(m, 3) the unit normals of a surface at the points."""
        _, _, B = self._linearised(points, NOTHING)
        return B[:, 0] * self.unit

    def standardised_residuals(self, points: Floats, at: Place) -> Floats:
        """(m,) the root mean square of each point's misclosures over their standard deviations.

        It is NaN for an exact point.
        """
        errors = self.errors
        if errors.isotropic and not errors.shared and errors.exact is None:
            deviations = errors.deviations(at)
            t = np.empty(len(points))
            self.model.kernels.passes.distances(flat(points), self.frame, self.state, t)
            np.abs(t, out=t)
            t *= self.unit / (errors.common * self.model.rows**0.5)
            return t / deviations if len(deviations) else t
        table = self._pose_table(points, at)
        variances = np.where(table.variances > 0, table.variances, np.nan)
        return np.sqrt((table.misclosures**2 / variances).mean(axis=1))

    def residuals(self, points: Floats, at: Place) -> Floats:
        """(m, 3) v = −Q Bᵀ (B Q Bᵀ)⁻¹ w, plus the corrections for the scans' shared errors."""
        table = self._pose_table(points, at)
        multipliers = table.misclosures / np.where(table.variances > 0, table.variances, np.inf)
        return self._corrections(points, at) - np.einsum("nc,nci->ni", multipliers, table.QB)

    def shared_root(self, points: Floats, at: Place) -> Sparse:
        """(3 m, scans · SHARED) the Jacobian U of those corrections by the scans' errors.

        U Uᵀ is what the scans add to the covariance of the coordinates.
        """
        entries = np.empty((len(points), 3, SHARED))
        columns = np.empty(entries.shape, int)
        for scan, scanner, chosen in self.errors.by_scan(at):
            own_points = points[chosen]
            axes = np.broadcast_to(np.eye(3), (len(own_points), 3, 3))
            entries[chosen] = -_scan_jacobian(scanner, own_points, axes)
            columns[chosen] = SHARED * scan + np.arange(SHARED)
        row_starts = SHARED * np.arange(points.size + 1)
        shape = points.size, self.parameters[SCAN].unknown_count
        return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), row_starts), shape)

    def _corrections(self, points: Floats, at: Place) -> Floats:
        """(m, 3) how the scans' shared errors in the state move the points."""
        corrections = np.zeros(points.shape)
        if self.errors.shared:
            scan_errors = self.parameters.values(self.state, SCAN)
            for scan, scanner, chosen in self.errors.by_scan(at):
                corrections[chosen] = scanner._shifts(points[chosen], scan_errors[scan])
        return corrections

    def _linearised(self, points: Floats, covariances: Floats) -> tuple[Floats, Floats, Floats]:
        """A by the pose, w and B at the foot points; or without covariances, at the points."""
        motions = len(self.model.free)
        rows = np.empty((len(points), self.model.rows, motions + 1 + 3))
        self.model.kernels.passes.linearise(flat(points), covariances, self.frame, self.state, rows)
        return rows[..., :motions], rows[..., motions], rows[..., motions + 1 :]

    def _pose_table(self, points: Floats, at: Place) -> Table:
        """The conditions with the pose's columns only."""
        errors = self.errors
        corrected = points + self._corrections(points, at) if errors.shared else points
        A, misclosures, B = self._linearised(corrected, errors.for_tiles(points, at))
        return Table(A, misclosures, B, errors.times(points, at, B))

    def _sums_with_scans(self, points: Floats, at: Place) -> Floats:
        """Sum scan by scan, since a point touches only the pose and the errors of its own scan."""
        parameters = self.parameters
        table = self._pose_table(points, at)
        root_weights = table.variances**-0.5
        pose_columns = np.arange(parameters.size)[parameters.span(SHAPE)]
        scan_columns = parameters.columns(SCAN)

        N = np.zeros((parameters.size, parameters.size))
        b = np.zeros(parameters.size)
        omega = 0.0
        for scan, scanner, chosen in self.errors.by_scan(at):
            jacobian = _scan_jacobian(scanner, points[chosen], table.B[chosen])
            A = np.concatenate([table.A[chosen], jacobian], axis=2)
            A *= root_weights[chosen, :, None]
            l = table.misclosures[chosen] * root_weights[chosen]
            own = NormalEquations.of_rows(A.reshape(l.size, A.shape[2]), l.ravel())
            columns = np.append(pose_columns, scan_columns[scan])
            N[np.ix_(columns, columns)] += own.N
            b[columns] += own.b
            omega += own.omega
        normal = NormalEquations.of_sums(N, b, omega, table.misclosures.size)
        return np.append(normal.packed(), np.square(root_weights).sum())


def _scan_jacobian(scanner: Scanner, points: Floats, B: Floats) -> Floats:
    """(m, c, SHARED) the columns of A for a scan's errors: −B times how those move its points."""
    by_condition = [scanner._shared_jacobian(points, B[:, c]) for c in range(B.shape[1])]
    return -np.stack(by_condition, axis=1)
