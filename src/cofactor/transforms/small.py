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
from cofactor.compiled.intrinsics import combined, keep_loops_plain, unowned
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
from cofactor.linalg.dense.triples import (
    ZERO,
    dot,
    matrix_at,
    put,
    times,
    transposed_times,
    vector_at,
)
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
    room = np.empty((n, 2 * d)), np.empty((u + 1, n * d))
    source, target, Q = unowned(source), unowned(target), unowned(Q)
    for index in range(count):
        points, columns = unowned(room[0]), unowned(room[1])  # the loop keeps them alive
        x = np.zeros(stored)
        centres = x[d + d * d :]
        for side, stack in enumerate((source, target)):
            _centre(own(stack, index), points, centres, side * d)
        if not _start(kind, points, own(Q, index), centres, x[d : d + d * d].reshape(d, d)):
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
def _start(kind: int, points: Floats, Q: Floats, centres: Floats, L: Floats) -> bool:
    """Write the closed form into L. Return whether `started_form` would accept these points."""
    keep_loops_plain()
    n, d = len(points), len(L)
    source, target = 0 * d, d  # their first columns; a literal would be compiled for on its own
    of_source = _scatter(points, source, source)
    of_target = _scatter(points, target, target)
    across = _scatter(points, target, source)
    source_squares = 0.0
    target_squares = 0.0
    for a in range(d):
        source_squares += of_source[a, a]
        target_squares += of_target[a, a]

    if kind == AFFINE:  # L = across · scatter⁻¹, in the scatter's principal axes
        axes = diagonalise(of_source)
        misfit = target_squares
        for a in range(d):
            for k in range(d):
                along = 0.0
                for b in range(d):
                    along += across[a, b] * axes[k, b]
                misfit -= along * along / of_source[k, k]
                for b in range(d):
                    L[a, b] += along / of_source[k, k] * axes[k, b]
    else:
        size = np.sqrt(source_squares * target_squares)
        trace = size * _best_rotation(across, size, L)
        is_related = trace > _RELATED_FROM * size
        if not (is_related and spreads_clearly(of_target, d - 1, n, centres[d:], 0.0)):
            return False
        misfit = target_squares - 2.0 * trace + source_squares
        if kind == SIMILARITY:
            misfit = target_squares - trace * trace / source_squares
            scale = _best_scale(source_squares, target_squares, trace, Q)
            for a in range(d):
                for b in range(d):
                    L[a, b] *= scale

    noise = misfit / d * source_squares / target_squares
    return spreads_clearly(of_source, d if kind == AFFINE else d - 1, n, centres[:d], noise)


@routine
def _scatter(points: Floats, left: int, right: int) -> Floats:
    """Σ a bᵀ over all points, where a and b start in these columns."""
    d = points.shape[1] // 2
    x = y = z = ZERO
    for i in range(len(points)):
        a = vector_at(points, 2 * d * i + left, d)
        b = vector_at(points, 2 * d * i + right, d)
        x, y, z = combined(x, a[0], b), combined(y, a[1], b), combined(z, a[2], b)
    scatter = np.empty((d, d))
    put(scatter, 0, 0, d, x)
    put(scatter, 1, 0, d, y)
    if d == 3:
        put(scatter, 2, 0, d, z)
    return scatter


@routine
def _best_scale(source_squares: float, target_squares: float, trace: float, Q: Floats) -> float:
    """The s with the least (Σ q² − 2 s trace + s² Σ p²) / (σ_q² + s² σ_p²), for mean variances.

    It is the solution itself if each set has one σ for all its coordinates.
    """
    keep_loops_plain()
    d = Q.shape[2] // 2
    source_variance = 0.0
    target_variance = 0.0
    for i in range(len(Q)):
        for a in range(d):
            source_variance += covariance(Q, i, a, a)
            target_variance += covariance(Q, i, d + a, d + a)
    # The positive root of trace σ_p² s² + b s − trace σ_q², in the form that does not cancel.
    b = source_squares * target_variance - target_squares * source_variance
    root = np.hypot(b, 2.0 * trace * np.sqrt(source_variance * target_variance))
    if b > 0.0:
        return 2.0 * trace * target_variance / (b + root)
    return (root - b) / (2.0 * trace * source_variance)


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
    """The triangle of the conditions of all points, whitened by W with Wᵀ W = M⁻¹."""
    kind, points, Q, columns, _ = problem
    d = points.shape[1] // 2
    u = len(columns) - 1
    t = vector_at(x, 0, d)
    L = matrix_at(x, d, d)
    factors = np.zeros((2 * d, d))
    scratch = np.empty((2, d, d))
    terms = 0.0
    for i in range(len(points)):
        if i < len(Q):  # or else the points share their errors
            _whitening(x, Q, i, factors, scratch)
        W_t = matrix_at(factors, 0, d)
        p = vector_at(points, 2 * d * i, d)
        q = vector_at(points, 2 * d * i + d, d)
        w = combined(combined(q, -1.0, t), -1.0, times(L, p))
        white = transposed_times(W_t, w)
        adjusted = combined(p, 1.0, times(matrix_at(factors, d * d, d), white))
        moved = times(L, adjusted)
        terms += dot(q, q) * (dot(W_t[0], W_t[0]) + dot(W_t[1], W_t[1]) + dot(W_t[2], W_t[2]))

        # The derivatives of t + L p̂, and the misclosures.
        for a in range(d):
            unit = vector_at(factors, a * d, d)
            put(columns, a, i, d, unit)
            if kind == AFFINE:
                for b in range(d):
                    put(columns, d + a * d + b, i, d, combined(ZERO, adjusted[b], unit))
        if kind != AFFINE:
            X, Y, Z = moved
            if d == 3:
                put(columns, 3, i, d, transposed_times(W_t, (0.0, -Z, Y)))
                put(columns, 4, i, d, transposed_times(W_t, (Z, 0.0, -X)))
            put(columns, 5 if d == 3 else 2, i, d, transposed_times(W_t, (-Y, X, 0.0)))
        if kind == SIMILARITY:
            put(columns, u - 1, i, d, transposed_times(W_t, moved))
        put(columns, u, i, d, white)
    return Triangle(triangle(columns), rounding_floor(np.sqrt(terms)))


@routine
def _whitening(x: Floats, Q: Floats, i: int, factors: Floats, scratch: Floats) -> None:
    """Write Wᵀ for point i into `factors` (2 d, d), and then Q_p Lᵀ Wᵀ; NaN for a singular M."""
    keep_loops_plain()
    M, root = scratch[0], scratch[1]
    d = len(M)
    for a in range(d):
        for b in range(d):
            total = 0.0
            for c in range(d):
                total += x[d + a * d + c] * covariance(Q, i, c, b)
            factors[d + b, a] = total
            factors[b, a] = 1.0 if a == b else 0.0
        for b in range(a + 1):
            total = covariance(Q, i, d + a, d + b)
            for c in range(d):
                total += factors[d + c, a] * x[d + b * d + c]
            M[a, b] = M[b, a] = total
    if not factor_covariance(M, root):
        root[0, 0] = np.nan
    whiten(root, factors)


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
