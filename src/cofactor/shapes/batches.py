"""A shape for each label of a labelled cloud."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cofactor.arrays import EPS, Flags, Floats, Indices
from cofactor.display.tabular import Tables, Tabular
from cofactor.errors import CofactorError, InputError, NotConvergedError, NotDeterminedError
from cofactor.shapes.catalogue import model_of
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.data.sources import as_source, spatial
from cofactor.shapes.diagnostics import FitDiagnostics
from cofactor.shapes.fitting import FitOptions, fit_shape, has_options, require_known
from cofactor.shapes.geometry.pose import MOTION
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.results.fit import flat_fields
from cofactor.shapes.solve.constraints import FieldConstraints
from cofactor.shapes.solve.degeneracy import RESOLVED_FROM
from cofactor.shapes.solve.descent import MAX_ITERATIONS
from cofactor.shapes.solve.segments import fit_segments

_COMPILED_UP_TO = 5_000  # points; a larger segment gains more from a search on a sample
_STATUS = {NotDeterminedError: "not determined", NotConvergedError: "not converged"}


@dataclass(frozen=True, eq=False)
class Batch(Tabular):
    """Columns with a row for each label, in sorted order. A row that failed holds NaN.

    Attributes
    ----------
    status : "ok", "bad input", "not determined" or "not converged"
    messages : for each label that failed, why
    count : the number of points; `inliers` marks those that count, in the caller's order
    shape, shape_std, shape_std_apriori : as for a `Fit`, with an array in each field
    x, cofactor : (m, k) and (m, k, k)
    """

    labels: NDArray[Any]
    status: NDArray[np.str_]
    messages: dict[Any, str]
    count: Indices
    inliers: Flags
    shape: Any
    shape_std: Any
    shape_std_apriori: Any
    x: Floats
    cofactor: Floats
    omega: Floats
    dof: Indices
    sigma0: Floats
    _weighted: bool

    def columns(self) -> dict[str, Any]:
        """All of it as flat columns, such as `radius` and `std_radius`."""
        columns = {"label": self.labels, "status": self.status, "n": self.count}
        columns |= {"dof": self.dof, "sigma0": self.sigma0}
        for prefix, shape in (
            ("", self.shape),
            ("std_", self.shape_std),
            ("std_apriori_", self.shape_std_apriori),
        ):
            columns |= {
                prefix + k.replace(" ", "_"): v for k, v in flat_fields(shape, True).items()
            }
        return columns | {"message": [self.messages.get(k, "") for k in self.labels.tolist()]}

    def _tables(self) -> Tables:
        return {"segments": self.columns}

    def _figures(self) -> dict[str, object]:
        return {"points": len(self.inliers), "segments": len(self.labels)}

    def __repr__(self) -> str:
        return f"<Batch of {len(self.labels)} segments, of which {len(self.messages)} failed>"


def fit_batch(
    shape: str,
    points: ArrayLike,
    labels: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    cov: Any = None,
    **options: Unpack[FitOptions],
) -> Batch:
    """Fit a shape, such as "cylinder", to the points of each label. One failure stops no other.

    The other arguments are those of `fit_cylinder`, over all the points. With no more than a sigma
    for all points or for each, the fits run in compiled code on all threads.

    Examples
    --------
    >>> import cofactor as cf
    >>> square = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    >>> batch = cf.fit_batch("circle", np.r_[square, 3 * square, square[:2]], list("aaaabbbbcc"))
    >>> batch.shape.radius.round(9), batch.status.tolist()
    (array([ 1.,  3., nan]), ['ok', 'ok', 'bad input'])
    """
    require_known(options)
    source, progress = as_source(points), options.pop("progress", None)
    if (array := source.array) is None:
        raise InputError("a batch needs the points as an array, which may be memory-mapped")
    model, (names, order, starts) = model_of(shape, source.dimension), _grouped(labels, len(array))
    errors = PointErrors(source, sigma, cov, options.get("scanner"), options.get("scans"))
    held = FieldConstraints(model, options.get("hold"), options.get("prior")).held
    counts, size = np.diff(starts), sum(model.fields.values())
    x, cofactor = np.full((len(names), size), np.nan), np.full((len(names), size, size), np.nan)
    omega, dof = np.full(len(names), np.nan), model.rows * counts - len(model.free)
    done, inliers = np.zeros(len(names), bool), np.ones(len(array), bool)
    if errors.isotropic and errors.exact is None and not has_options(options):
        small = counts <= _COMPILED_UP_TO
        chosen = order if small.all() else np.arange(len(array))[order][small.repeat(counts)]
        own = np.append(0, np.cumsum(counts * small))
        given = spatial(array[chosen]), errors.deviations(chosen), own
        done, x, cofactor, omega = _compiled(model, *given, errors.common, progress)
    status, messages = np.full(len(names), "ok", "U14"), {}
    for k in np.flatnonzero(~done).tolist():
        at = (
            slice(*starts[k : k + 2])
            if isinstance(order, slice)
            else order[starts[k] : starts[k + 1]]
        )
        each: Any = options | (
            {} if options.get("scans") is None else {"scans": np.asarray(options["scans"])[at]}
        )
        try:
            fit = fit_shape(model, array[at], *errors.part(at, model.dimension), each)
        except CofactorError as error:
            status[k] = _STATUS.get(type(error), "bad input")
            messages[names[k : k + 1].tolist()[0]] = str(error)
            x[k], cofactor[k], omega[k], dof[k], inliers[at] = np.nan, np.nan, np.nan, 0, False
        else:
            x[k], cofactor[k], omega[k], dof[k] = fit.x, fit.cofactor.toarray(), fit.omega, fit.dof
            inliers[at] = fit.inliers
        if progress:
            progress(int(starts[k + 1]), len(array))
    sigma0 = np.sqrt(omega / np.where(dof > 0, dof, np.nan))
    spreads = (
        model.deviations(x, factor * cofactor, held) for factor in (sigma0[:, None, None] ** 2, 1)
    )
    shapes: Any = model.shape(x), *spreads
    return Batch(
        names,
        status,
        messages,
        counts,
        inliers,
        *shapes,
        x,
        cofactor,
        omega,
        dof,
        sigma0,
        errors.given,
    )  # type: ignore[call-arg]


def _grouped(labels: Any, count: int) -> tuple[NDArray[Any], Any, Indices]:
    """The labels, the order of the points by label, and where each label starts in that."""
    given = np.asarray(labels)
    if given.shape != (count,) or not count:
        raise InputError(f"labels has shape {given.shape}, but there are {count} points")
    if given.dtype.kind in "fO" and (lacking := given != given).any():
        raise InputError(f"labels[{np.argmax(lacking)}] is NaN")
    try:
        starts, order = _runs(given), slice(None)
        if not (given[starts[1:-1]] > given[starts[:-2]]).all():
            order = given.argsort(kind="stable")  # type: ignore[assignment]
            starts = _runs(given := given[order])
    except TypeError:
        raise InputError("labels must be all numbers or all text") from None
    return given[starts[:-1]], order, starts


def _runs(labels: NDArray[Any]) -> Indices:
    return np.r_[0, np.flatnonzero(labels[1:] != labels[:-1]) + 1, len(labels)]


@np.errstate(all="ignore")
def _compiled(
    model: ShapeModel[Any],
    points: Floats,
    sigma: Floats,
    starts: Indices,
    common: float,
    progress: Any,
) -> tuple[Flags, Floats, Floats, Floats]:
    """Which segments came out beyond doubt; the others go the plain way, which names the fault."""
    found = fit_segments(model, points, sigma, starts, (model.guesses, MAX_ITERATIONS), progress)
    status, _, omega, weight = found.figures.T
    dof = model.rows * np.diff(starts) - len(model.free)
    unit = 1 / np.linalg.norm(found.frames[:, :3], axis=1)
    rounding_variance = (
        RESOLVED_FROM * EPS * (np.abs(found.frames[:, 9:]).max(axis=1) / unit + 2)
    ) ** 2
    variances = np.full((len(dof), MOTION), np.nan)
    variances[:, model.free] = (
        found.variances
        * np.maximum(omega / dof, rounding_variance * weight / np.diff(starts))[:, None]
    )
    done = (status == 0) & (dof > 0) & (found.spreads[:, min(model.thin, 1)] > rounding_variance)
    done &= (found.variances.T * (rounding_variance * weight) < 1).all(axis=0)
    for doubtful, _ in model.degeneracy_checks(
        FitDiagnostics(found.spreads, found.poses, dof, omega / weight, variances)
    ):
        done &= ~doubtful
    weight = (unit / common) ** 2
    return done, found.x, found.cofactor / weight[:, None, None], omega * weight
