"""A shape for each label of a labelled cloud."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cofactor.arrays import Flags, Floats, Indices
from cofactor.display.tabular import Tables, Tabular
from cofactor.errors import CofactorError, InputError, NotConvergedError, NotDeterminedError
from cofactor.shapes.catalogue import model_of
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.data.sources import Progress, as_source, spatial
from cofactor.shapes.fitting import FitOptions, fit_shape, has_options, require_known
from cofactor.shapes.kernels.factory import Effort
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.results.fit import flat_fields
from cofactor.shapes.solve.constraints import FieldConstraints
from cofactor.shapes.solve.degeneracy import are_determined
from cofactor.shapes.solve.descent import MAX_ITERATIONS
from cofactor.shapes.solve.segments import fit_segments

# Points. The compiled fit tries its guesses on all points of a segment. A larger one gains more
# from a search on a sample than it loses to Python.
_COMPILED_UP_TO = 5_000
_STATUS: dict[type[CofactorError], str] = {
    NotDeterminedError: "not determined",
    NotConvergedError: "not converged",
}
_STATUS_TYPE = "U14"  # holds the longest of them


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
        columns: dict[str, Any] = {
            "label": self.labels,
            "status": self.status,
            "n": self.count,
            "dof": self.dof,
            "sigma0": self.sigma0,
        }
        by_prefix = {"": self.shape, "std_": self.shape_std, "std_apriori_": self.shape_std_apriori}
        for prefix, shape in by_prefix.items():
            for name, column in flat_fields(shape, stacked=True).items():
                columns[prefix + name.replace(" ", "_")] = column
        columns["message"] = [self.messages.get(label, "") for label in self.labels.tolist()]
        return columns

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
    progress = options.pop("progress", None)
    source = as_source(points)
    if source.array is None:
        raise InputError("a batch needs the points as an array, which may be memory-mapped")
    model = model_of(shape, source.dimension)
    groups = _grouped(labels, len(source.array))
    errors = PointErrors(source, sigma, cov, options.get("scanner"), options.get("scans"))
    held = FieldConstraints(model, options.get("hold"), options.get("prior")).held

    fits = _Fits(model, source.array, errors, groups)
    done = np.zeros(len(groups.labels), bool)
    if errors.isotropic and errors.exact is None and not has_options(options):
        done = fits.fit_compiled(progress)
    for segment in np.flatnonzero(~done).tolist():
        fits.fit_alone(segment, options)
        if progress:
            progress(int(groups.starts[segment + 1]), len(source.array))
    return fits.as_batch(held)


class _Groups(NamedTuple):
    """The points of each label."""

    labels: NDArray[Any]  # (m,) sorted
    order: Indices | None  # the rows of the points, sorted by label; None if they are in order
    starts: Indices  # (m + 1,) where each label starts in that order, and then the end

    def rows(self, segment: int) -> slice | Indices:
        """Those of one segment among the caller's points."""
        span = slice(self.starts[segment], self.starts[segment + 1])
        return span if self.order is None else self.order[span]

    def rows_of_all(self, chosen: Flags) -> slice | Indices:
        """Those of the chosen segments, one after another."""
        if chosen.all():
            return slice(None) if self.order is None else self.order
        places = np.flatnonzero(chosen.repeat(np.diff(self.starts)))
        return places if self.order is None else self.order[places]


def _grouped(labels: ArrayLike, count: int) -> _Groups:
    """Check the labels of so many points, and sort them unless they are in order."""
    given = np.asarray(labels)
    if given.shape != (count,) or not count:
        raise InputError(f"labels has shape {given.shape}, but there are {count} points")
    if given.dtype.kind in "fO":
        is_nan = given != given
        if is_nan.any():
            raise InputError(f"labels[{np.argmax(is_nan)}] is NaN")
    try:
        starts = _run_starts(given)
        of_runs = given[starts[:-1]]
        if (of_runs[1:] > of_runs[:-1]).all():
            return _Groups(of_runs, None, starts)
        order = given.argsort(kind="stable")
    except TypeError:
        raise InputError("labels must be all numbers or all text") from None
    in_order = given[order]
    starts = _run_starts(in_order)
    return _Groups(in_order[starts[:-1]], order, starts)


def _run_starts(labels: NDArray[Any]) -> Indices:
    """Where each run of equal labels starts, and then the end."""
    return np.r_[0, np.flatnonzero(labels[1:] != labels[:-1]) + 1, len(labels)]


class _Fits:
    """The columns of a batch while its segments are being fitted."""

    def __init__(
        self, model: ShapeModel[Any], points: NDArray[Any], errors: PointErrors, groups: _Groups
    ) -> None:
        self._model = model
        self._points = points
        self._errors = errors
        self._groups = groups

        segments = len(groups.labels)
        size = sum(model.fields.values())
        self._counts = np.diff(groups.starts)
        self._x: Floats = np.empty((segments, size))
        self._cofactor: Floats = np.empty((segments, size, size))
        self._omega: Floats = np.empty(segments)
        self._dof = model.rows * self._counts - len(model.free)
        self._status = np.full(segments, "ok", _STATUS_TYPE)
        self._messages: dict[Any, str] = {}
        self._inliers = np.ones(len(points), bool)

    @np.errstate(all="ignore")
    def fit_compiled(self, progress: Progress | None) -> Flags:
        """Fit all small segments in compiled code, and mark those that are sound.

        The others are left to `fit_alone`, which names their faults.
        """
        model = self._model
        small = self._counts <= _COMPILED_UP_TO
        counts = self._counts * small
        rows = self._groups.rows_of_all(small)
        found = fit_segments(
            model,
            spatial(self._points[rows]),
            self._errors.deviations(rows),
            np.append(0, np.cumsum(counts)),
            Effort(model.max_starts, MAX_ITERATIONS),
            progress,
        )
        units = 1 / np.linalg.norm(found.frames[:, :3], axis=1)  # An axis is 1 / unit long.
        weights = (units / self._errors.common) ** 2
        self._x = found.x
        self._cofactor = found.cofactor / weights[:, None, None]
        self._omega = found.omega * weights
        return found.converged & are_determined(model, found, counts, units)

    def fit_alone(self, segment: int, options: FitOptions) -> None:
        """Fit one segment as `fit_cylinder` would, and note its result or its error."""
        rows = self._groups.rows(segment)
        if options.get("scans") is not None:
            options = options.copy()
            options["scans"] = np.asarray(options["scans"])[rows]
        try:
            sigma, cov = self._errors.arguments_for(rows, self._model.dimension)
            fit = fit_shape(self._model, self._points[rows], sigma, cov, options)
        except CofactorError as error:
            self._note_failure(segment, error)
            return
        self._x[segment] = fit.x
        self._cofactor[segment] = fit.cofactor.toarray()
        self._omega[segment] = fit.omega
        self._dof[segment] = fit.dof
        self._inliers[rows] = fit.inliers

    def _note_failure(self, segment: int, error: CofactorError) -> None:
        self._status[segment] = _STATUS.get(type(error), "bad input")
        self._messages[self._groups.labels.item(segment)] = str(error)
        self._x[segment] = np.nan
        self._cofactor[segment] = np.nan
        self._omega[segment] = np.nan
        self._dof[segment] = 0
        self._inliers[self._groups.rows(segment)] = False

    def as_batch(self, held: list[str]) -> Batch:
        """The result, once every segment is fitted. `held` names the fields without variance."""
        model = self._model
        sigma0 = np.sqrt(self._omega / np.where(self._dof > 0, self._dof, np.nan))
        covariance = sigma0[:, None, None] ** 2 * self._cofactor
        return Batch(
            labels=self._groups.labels,
            status=self._status,
            messages=self._messages,
            count=self._counts,
            inliers=self._inliers,
            shape=model.shape(self._x),
            shape_std=model.deviations(self._x, covariance, held),
            shape_std_apriori=model.deviations(self._x, self._cofactor, held),
            x=self._x,
            cofactor=self._cofactor,
            omega=self._omega,
            dof=self._dof,
            sigma0=sigma0,
            _weighted=self._errors.given,
        )
