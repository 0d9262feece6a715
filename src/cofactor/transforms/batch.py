"""Batches of `fit_transform`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import combined, unowned
from cofactor.compiled.jit import kernel
from cofactor.engine.control import MAX_ITERATIONS, Control
from cofactor.errors import InputError
from cofactor.estimators.small.arguments import StackedErrors, part, stacks, table_errors
from cofactor.estimators.small.fits import Fits, own
from cofactor.estimators.small.result import BatchColumns, BatchResult
from cofactor.estimators.small.single import limits_of
from cofactor.linalg.dense.triples import ZERO, cross, dot, matrix_at, times, vector_at
from cofactor.transforms.fitting import fit_transform, require_enough_points, require_known
from cofactor.transforms.models import MODELS
from cofactor.transforms.rotations import Convention, spatial_angles
from cofactor.transforms.small import AFFINE, KINDS, SIMILARITY, Stored, transform_fits, unknowns_of
from cofactor.transforms.transformation import Transformation


@dataclass(frozen=True, eq=False, repr=False)
class TransformationBatch(BatchResult):
    """target = `translation` + `linear` @ source for each problem. `x` is a `Transformation`'s.

    Attributes
    ----------
    translation, linear : (k, d) and (k, d, d)
    """

    translation: Floats
    linear: Floats


def fit_transform_batch(
    source: ArrayLike,
    target: ArrayLike,
    *,
    model: str = "similarity",
    sigma_source: ArrayLike | None = None,
    sigma_target: ArrayLike | None = None,
    cov_source: ArrayLike | None = None,
    cov_target: ArrayLike | None = None,
    convention: Convention = "position_vector",
    max_iterations: int = MAX_ITERATIONS,
    tolerance: float | None = None,
) -> TransformationBatch:
    """`fit_transform` for k problems of a few points each, in compiled code on all threads.

    A problem that fails gets a status and a message, and the others go on.

    Parameters
    ----------
    source, target : (k, n, d), with d = 2 or 3. One of them may lack the first axis, if all
        problems share it.
    sigma_source, sigma_target : in any form that `fit_transform` takes, for all problems; or with a
        first axis of k, such as (k, n, d)
    cov_source, cov_target : instead, the covariance of a point: (d, d), (n, d, d), (k, 1, d, d) or
        (k, n, d, d)
    model, convention, max_iterations, tolerance : as for `fit_transform`

    Examples
    --------
    >>> import cofactor as cf
    >>> marks = np.array([[0.0, 0.0], [10.0, 0.0], [0.0, 10.0]])
    >>> cf.fit_transform_batch(marks, [marks + [5, 6], 2 * marks + 1]).translation.round(9)
    array([[5., 6.],
           [1., 1.]])
    """
    require_known(model, convention)
    count, (sources, targets) = stacks(source=(source, "n, d"), target=(target, "n, d"))
    _, n, d = sources.shape
    if d not in (2, 3):
        raise InputError(f"a point must have 2 or 3 coordinates, but has {d}")
    require_enough_points(MODELS[model], d, n)
    limits = limits_of(Control(max_iterations, tolerance))
    errors = [
        StackedErrors.of(sigma_source, cov_source, count, (n, d), "_source"),
        StackedErrors.of(sigma_target, cov_target, count, (n, d), "_target"),
    ]
    linear = np.empty((count, d, d))

    def compiled(start: int, stop: int) -> Fits:
        points = part(sources, start, stop), part(targets, start, stop)
        Q = table_errors(errors, start, stop)
        fits = transform_fits(stop - start, KINDS[model], *points, Q, *limits)
        linear[start:stop] = Stored.of(fits.x, d).L
        return fits._replace(x=_reported(fits, KINDS[model], d, convention == "coordinate_frame"))

    def alone(problem: int) -> Transformation:
        given = {name: v for each in errors for name, v in each.argument(problem).items()}
        fit = fit_transform(
            own(sources, problem),
            own(targets, problem),
            model=model,
            convention=convention,
            max_iterations=max_iterations,
            tolerance=tolerance,
            **given,
        )
        linear[problem] = fit.linear
        return fit

    unknowns = unknowns_of(KINDS[model], d)
    columns = BatchColumns(count, unknowns, n * d - unknowns)
    columns.solve(compiled, alone, 2 * n * d)
    linear[np.isnan(columns.omega)] = np.nan
    translation = columns.x[:, :d].copy()
    return TransformationBatch(**columns.fields(), translation=translation, linear=linear)


@kernel
def _reported(fits: Fits, kind: int, d: int, is_transposed: bool) -> Floats:
    """`CentredModel.reported` for each problem: return its x, and make its root that of x.

    The translation is the target's centre + t − L c, for the source's centre c. `is_transposed`
    stands for the convention "coordinate_frame".
    """
    count, u, _ = fits.root.shape
    reported = np.empty((count, u))
    R = np.zeros((3, 3))
    R[2, 2] = 1.0  # stays in the plane
    for problem in range(count):
        x, root = unowned(reported)[problem], unowned(fits.root)[problem]
        stored = unowned(fits.x)[problem]
        L = matrix_at(stored, d, d)
        centre = vector_at(stored, d + d * d, d)
        moved = times(L, centre)
        for a in range(d):
            x[a] = stored[d * (d + 2) + a] + stored[a] - moved[a]
        if kind == AFFINE:
            for entry in range(d * d):
                x[d + entry] = stored[d + entry]
                for j in range(u):
                    root[entry // d, j] -= centre[entry % d] * root[d + entry, j]
            continue

        scale = np.sqrt(dot(L[0], L[0])) if kind == SIMILARITY else 1.0
        for a in range(d):
            for b in range(d):
                R[(b, a) if is_transposed else (a, b)] = stored[d + a * d + b] / scale
        angles, by_increment = spatial_angles(R)
        first = 0 if d == 3 else 2  # in the plane there is only the turn about z
        for axis in range(first, 3):
            x[d + axis - first] = angles[axis]
        if kind == SIMILARITY:
            x[u - 1] = scale

        for j in range(u):
            omega = (root[3, j], root[4, j], root[5, j]) if d == 3 else (0.0, 0.0, root[2, j])
            log_scale = root[u - 1, j] if kind == SIMILARITY else 0.0
            change = combined(cross(omega, moved), log_scale, moved)  # of L c
            for a in range(d):
                root[a, j] -= change[a]
            if is_transposed:  # as in `angles_of`
                omega = combined(ZERO, -1.0, times(matrix_at(R, 0, 3), omega))
            turned = times(by_increment, omega)
            for axis in range(first, 3):
                root[d + axis - first, j] = turned[axis]
            if kind == SIMILARITY:
                root[u - 1, j] *= scale
    return reported
