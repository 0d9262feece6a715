"""Batches of `fit_transform`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats
from cofactor.engine.control import MAX_ITERATIONS, Control
from cofactor.errors import InputError
from cofactor.estimators.small.arguments import StackedErrors, part, stacks, table_errors
from cofactor.estimators.small.fits import Fits, own
from cofactor.estimators.small.result import BatchColumns, BatchResult
from cofactor.estimators.small.single import limits_of
from cofactor.transforms.fitting import fit_transform, require_enough_points, require_known
from cofactor.transforms.models import MODELS
from cofactor.transforms.rotations import GENERATORS, Convention, angles_of
from cofactor.transforms.small import KINDS, Stored, transform_fits, unknowns_of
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
        stored = Stored.of(fits.x, d)
        linear[start:stop] = stored.L
        x, J = _reported(stored, model, convention)
        return fits._replace(x=x, root=J @ fits.root)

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


def _reported(stored: Stored, model: str, convention: Convention) -> tuple[Floats, Floats]:
    """`CentredModel.reported` for a stack: each x, and its Jacobian by the kernel's step."""
    t, L, source_centre, target_centre = stored
    count, d = t.shape
    u = unknowns_of(KINDS[model], d)
    moved_centre = np.einsum("kab,kb->ka", L, source_centre)
    x = np.empty((count, u))
    x[:, :d] = target_centre + t - moved_centre
    J = np.tile(np.eye(u), (count, 1, 1))
    if model == "affine":
        x[:, d:] = L.reshape(count, -1)
        for a in range(d):
            J[:, a, d + a * d : d + (a + 1) * d] = -source_centre
        return x, J

    R = L
    if model == "similarity":
        scale = np.sqrt(np.einsum("kab,kab->k", L, L) / d)
        R = L / scale[:, None, None]
        x[:, -1] = J[:, -1, -1] = scale
        J[:, :d, -1] = -moved_centre
    turns = slice(d, d + len(GENERATORS[d]))
    x[:, turns], J[:, turns, turns] = angles_of(R, convention)
    J[:, :d, turns] = -np.tensordot(moved_centre, GENERATORS[d].T, 1)
    return x, J
