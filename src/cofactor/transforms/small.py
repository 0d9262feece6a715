"""The kernel for transformations of a few points each (see `estimators/small`).

For a centred source point p and target point q with the covariances Q_p and Q_q,

    w = q − t − L p                 is the misclosure,
    M = L Q_p Lᵀ + Q_q              its covariance,
    p̂ = p + Q_p Lᵀ M⁻¹ w            the adjusted source point,

and a step solves dt + dL p̂ ≈ w with the weights M⁻¹. Its unknowns are those that a form of
`models.py` has at its start: dt, and then an angular increment with any logarithm of the scale, or
the entries of L. The kernel stores x as t, L row by row, and the centres of source and target.
"""

from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import keep_loops_plain
from cofactor.compiled.jit import kernel, routine
from cofactor.engine.nonlinear.loop import Status, iterate
from cofactor.estimators.small.fits import (
    MOST_STEPS,
    Fits,
    Progress,
    Triangle,
    covariance,
    note_solution,
    own,
    progress_for,
    rounding_floor,
    triangle_cost,
    undamped_step,
    unsolved_fits,
)
from cofactor.linalg.dense.packed import diagonalise
from cofactor.linalg.dense.small import factor_covariance, triangle, whiten
from cofactor.transforms.handedness import may_be_mirrored
from cofactor.transforms.start import spreads_clearly

RIGID, SIMILARITY, AFFINE = range(3)
KINDS = {"rigid": RIGID, "similarity": SIMILARITY, "affine": AFFINE}

# Of the best rotation's correlation, which is 1 for an exact fit. With less, none may be best.
_RELATED_FROM = 1e-6


class Stored(NamedTuple):
    """The parts of the kernel's x, each with a first axis over the problems."""

    t: Floats
    L: Floats
    source_centre: Floats
    target_centre: Floats

    @classmethod
    def of(cls, x: Floats, d: int) -> "Stored":
        return cls(x[:, :d], x[:, d : -2 * d].reshape(-1, d, d), x[:, -2 * d : -d], x[:, -d:])


class _Problem(NamedTuple):
    """One problem: its centred `points` [source target], and room for its whitened `columns`."""

    kind: int
    points: Floats
    Q: Floats
    columns: Floats
    progress: Progress


@routine
def unknowns_of(kind: int, d: int) -> int:
    """The number of parameters of a model in d dimensions."""
    return d + (d * d if kind == AFFINE else d * (d - 1) // 2 + int(kind == SIMILARITY))


@kernel
def transform_fits(
    count: int,
    kind: int,
    source: Floats,
    target: Floats,
    Q: Floats,
    tolerance: float,
    max_iterations: int,
) -> Fits:
    """Solve `count` problems, for stacks of points (k, n, d) and the errors of [source target]."""
    keep_loops_plain()
    _, n, d = source.shape
    u = unknowns_of(kind, d)
    stored = d * (d + 3)
    fits = unsolved_fits(count, stored, u)
    points = np.empty((n, 2 * d))
    columns = np.empty((u + 1, n * d))
    for index in range(count):
        x = np.zeros(stored)
        centres = x[d + d * d :]
        for side, stack in enumerate((source, target)):
            _centre(own(stack, index), points, centres, side * d)
        if not _start(kind, points, centres, x[d : d + d * d].reshape(d, d)):
            continue
        progress = progress_for(fits, index, n * d - u, tolerance)
        problem = _Problem(kind, points, own(Q, index), columns, progress)
        status, _, x, system, step = iterate(
            _linearise,
            undamped_step,
            triangle_cost,
            _advance,
            problem,
            x,
            min(max_iterations, MOST_STEPS),
            bool(0),
        )
        if status == Status.CONVERGED:
            R = system.R
            note_solution(fits, index, _advance(problem, x, step), R, R[u, u] ** 2)
    return fits


@routine
def _centre(given: Floats, points: Floats, centres: Floats, first: int) -> None:
    """Put the mean of the `given` points, and they less that, into the columns from `first` on."""
    keep_loops_plain()
    n, d = given.shape
    for a in range(d):
        total = 0.0
        for i in range(n):
            total += given[i, a]
        centres[first + a] = total / n
        for i in range(n):
            points[i, first + a] = given[i, a] - centres[first + a]


@routine
def _start(kind: int, points: Floats, centres: Floats, L: Floats) -> bool:
    """Write the unweighted closed form into L. Return whether `started_form` would accept it."""
    keep_loops_plain()
    n, d = len(points), len(L)
    of_source, of_target, across = np.zeros((d, d)), np.zeros((d, d)), np.zeros((d, d))
    for a in range(d):
        for b in range(d):
            for i in range(n):
                of_source[a, b] += points[i, a] * points[i, b]
                of_target[a, b] += points[i, d + a] * points[i, d + b]
                across[a, b] += points[i, d + a] * points[i, b]
    source_squares = 0.0
    target_squares = 0.0
    for a in range(d):
        source_squares += of_source[a, a]
        target_squares += of_target[a, a]
    axes = diagonalise(of_source)

    if kind == AFFINE:  # L = across · scatter⁻¹, in the scatter's principal axes
        for a in range(d):
            for k in range(d):
                along = 0.0
                for b in range(d):
                    along += across[a, b] * axes[k, b]
                for b in range(d):
                    L[a, b] += along / of_source[k, k] * axes[k, b]
    else:
        correlation = _best_rotation(across, np.sqrt(source_squares * target_squares), L)
        diagonalise(of_target)
        if not (
            correlation > _RELATED_FROM and spreads_clearly(of_target, d - 1, n, centres[d:], 0.0)
        ):
            return False
        scale = (
            correlation * np.sqrt(target_squares / source_squares) if kind == SIMILARITY else 1.0
        )
        for a in range(d):
            for b in range(d):
                L[a, b] *= scale

    misfit = 0.0
    for i in range(n):
        for a in range(d):
            w = points[i, d + a]
            for b in range(d):
                w -= L[a, b] * points[i, b]
            misfit += w * w
    noise = misfit / d * source_squares / target_squares
    return spreads_clearly(of_source, d if kind == AFFINE else d - 1, n, centres[:d], noise)


@routine
def _best_rotation(across: Floats, size: float, R: Floats) -> float:
    """Write the rotation R with the largest tr(Rᵀ across), and return that over `size`.

    It is NaN if the points may be mirrored. In space the trace is a quadratic form in the
    quaternion (Horn 1987). Its largest eigenvector gives R, and its least the best reflection −R.
    """
    if len(R) == 2:
        cos, sin = across[0, 0] + across[1, 1], across[1, 0] - across[0, 1]
        best = np.hypot(cos, sin)
        mirrored = np.hypot(across[0, 0] - across[1, 1], across[1, 0] + across[0, 1])
        R[0, 0] = R[1, 1] = cos / best
        R[1, 0] = sin / best
        R[0, 1] = -sin / best
        upright = mirror_upright = 1.0
    else:
        form = np.empty((4, 4))
        form[0, 0] = across[0, 0] + across[1, 1] + across[2, 2]
        for a in range(3):
            b, c = (a + 1) % 3, (a + 2) % 3
            form[0, 1 + a] = form[1 + a, 0] = across[c, b] - across[b, c]
            form[1 + a, 1 + a] = 2.0 * across[a, a] - form[0, 0]
            form[1 + b, 1 + c] = form[1 + c, 1 + b] = across[b, c] + across[c, b]
        quaternions = diagonalise(form)
        best, mirrored = form[0, 0], -form[3, 3]
        _rotation_of(quaternions[3], R)
        mirror_upright = -R[2, 2]
        _rotation_of(quaternions[0], R)
        upright = R[2, 2]
    is_doubtful = may_be_mirrored(1.0 - best / size, 1.0 - mirrored / size, upright, mirror_upright)
    return np.nan if is_doubtful else best / size


@routine
def _rotation_of(q: Floats, R: Floats) -> None:
    """Write R = I + 2 (q₀ K + K²) / |q|², for a quaternion q whose vector has the skew matrix K."""
    keep_loops_plain()
    factor = 2.0 / (q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3])
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        R[a, a] = 1.0 - factor * (q[1 + b] * q[1 + b] + q[1 + c] * q[1 + c])
        R[c, b] = factor * (q[1 + b] * q[1 + c] + q[0] * q[1 + a])
        R[b, c] = factor * (q[1 + b] * q[1 + c] - q[0] * q[1 + a])


@routine
def _linearise(problem: _Problem, x: Floats) -> Triangle:
    """The triangle of the whitened conditions of all points."""
    keep_loops_plain()
    kind, points, Q, columns, _ = problem
    d = points.shape[1] // 2
    u = len(columns) - 1
    L = x[d : d + d * d].reshape(d, d)
    L_Qp, M, root = np.empty((d, d)), np.empty((d, d)), np.empty((d, d))
    correlates, adjusted, moved = np.empty(d), np.empty(d), np.empty(d)
    terms = 0.0
    for i in range(len(points)):
        first = i * d
        if i < len(Q):  # or else the points share their errors
            _misclosure_root(L, Q, i, L_Qp, M, root)

        # The misclosures w, and M⁻¹ w by two substitutions.
        for a in range(d):
            w = points[i, d + a] - x[a]
            size = abs(points[i, d + a])
            for b in range(d):
                w -= L[a, b] * points[i, b]
                size += abs(L[a, b] * points[i, b])
            columns[u, first + a] = w
            terms += (size / root[a, a]) ** 2
            for b in range(a):
                w -= root[a, b] * correlates[b]
            correlates[a] = w / root[a, a]
        for a in range(d - 1, -1, -1):
            for b in range(a + 1, d):
                correlates[a] -= root[b, a] * correlates[b]
            correlates[a] /= root[a, a]
        for b in range(d):
            adjusted[b] = points[i, b]
            for a in range(d):
                adjusted[b] += L_Qp[a, b] * correlates[a]

        # The derivatives of t + L p̂.
        for a in range(d):
            for j in range(u):
                columns[j, first + a] = 1.0 if j == a else 0.0
            moved[a] = 0.0
            for b in range(d):
                moved[a] += L[a, b] * adjusted[b]
                if kind == AFFINE:
                    columns[d + a * d + b, first + a] = adjusted[b]
            if kind == SIMILARITY:
                columns[u - 1, first + a] = moved[a]
        if kind != AFFINE:
            for turn in range(d * (d - 1) // 2):
                b, c = ((turn + 1) % 3, (turn + 2) % 3) if d == 3 else (0, 1)
                columns[d + turn, first + b] = -moved[c]
                columns[d + turn, first + c] = moved[b]
        whiten(root, columns, first)
    return Triangle(triangle(columns), rounding_floor(np.sqrt(terms) / 2.0))


@routine
def _misclosure_root(L: Floats, Q: Floats, i: int, L_Qp: Floats, M: Floats, root: Floats) -> None:
    """Write L Q_p and M for point i, and the lower triangle `root` of M; NaN if M is singular."""
    keep_loops_plain()
    d = len(L)
    for a in range(d):
        for b in range(d):
            total = 0.0
            for c in range(d):
                total += L[a, c] * covariance(Q, i, c, b)
            L_Qp[a, b] = total
        for b in range(a + 1):
            total = covariance(Q, i, d + a, d + b)
            for c in range(d):
                total += L_Qp[a, c] * L[b, c]
            M[a, b] = M[b, a] = total
    if not factor_covariance(M, root):
        root[0, 0] = np.nan


@routine
def _advance(problem: _Problem, x: Floats, step: Floats) -> Floats:
    """x after a step. The angular increment ω turns L by the quaternion (1, ω / 2)."""
    keep_loops_plain()
    d = problem.points.shape[1] // 2
    moved = np.empty(len(x))
    added = len(step) if problem.kind == AFFINE else d
    for j in range(len(x)):
        moved[j] = x[j] + step[j] if j < added else x[j]
    if problem.kind == AFFINE:
        return moved
    q = np.zeros(4)
    q[0] = 1.0
    turns = d * (d - 1) // 2
    for turn in range(turns):
        q[4 - turns + turn] = step[d + turn] / 2.0  # in the plane it is about z
    R = np.empty((3, 3))
    _rotation_of(q, R)
    scale = np.exp(step[len(step) - 1]) if problem.kind == SIMILARITY else 1.0
    for a in range(d):
        for b in range(d):
            total = 0.0
            for c in range(d):
                total += R[a, c] * x[d + c * d + b]
            moved[d + a * d + b] = scale * total
    return moved
