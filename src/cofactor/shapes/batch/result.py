"""The result of many fits, as columns."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cofactor.arrays import Flags, Floats, Indices
from cofactor.display.tabular import Tables, Tabular
from cofactor.errors import CofactorError, NotConvergedError, NotDeterminedError
from cofactor.shapes.model import ShapeModel
from cofactor.shapes.results.fit import Fit, flat_fields
from cofactor.shapes.results.quality import Quality, radius_bias

ON_A_BOUND = "on a bound"
DOUBTFUL = "doubtful"
_STATUS: dict[type[CofactorError], str] = {
    NotDeterminedError: "not determined",
    NotConvergedError: "not converged",
}
_STATUS_TYPE = "U14"  # holds the longest of them


class _Later(NamedTuple):
    """What a batch computes on first use."""

    shape_std_empirical: Any
    qualities: Floats  # (m, 4) a column for each member of `Quality`
    radius_bias: Floats | None


@dataclass(frozen=True, eq=False)
class Batch(Tabular):
    """Columns with a row for each label, in sorted order. A row that failed holds NaN.

    What is computed on first use reads the points again, as for a `Fit`.

    Attributes
    ----------
    status : "ok"; "on a bound" or "doubtful", as for a `Fit`; or for a row that failed,
        "bad input", "not determined" or "not converged"
    messages : for each label that failed, why
    count : the number of points; `inliers` marks those that count, in the caller's order
    shape, shape_std, shape_std_apriori : as for a `Fit`, with an array in each field
    x, cofactor : (m, k) and (m, k, k)
    point_labels : from `find_shapes`, the row of each point, or −1; and otherwise None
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
    point_labels: Indices | None
    _weighted: bool
    _finish: Callable[[], _Later] | None

    @property
    def shape_std_empirical(self) -> Any:
        """As for a `Fit`, with an array in each field."""
        return self._later.shape_std_empirical

    @property
    def inlier_share(self) -> Floats:
        """As for a `Fit`."""
        return self._later.qualities[:, 0]

    @property
    def coverage(self) -> Floats:
        """As for a `Fit`."""
        return self._later.qualities[:, 1]

    @property
    def rms_deviation(self) -> Floats:
        """As for a `Fit`."""
        return self._later.qualities[:, 2]

    @property
    def max_deviation(self) -> Floats:
        """As for a `Fit`."""
        return self._later.qualities[:, 3]

    @property
    def radius_bias(self) -> Floats | None:
        """As for a `Fit`."""
        return self._later.radius_bias

    def columns(self) -> dict[str, Any]:
        """All of it as flat columns, such as `radius` and `std_radius`."""
        columns: dict[str, Any] = {
            "label": self.labels,
            "status": self.status,
            "n": self.count,
            "dof": self.dof,
            "sigma0": self.sigma0,
            **_flat_columns("", self.shape),
            **_flat_columns("std_", self.shape_std),
            **_flat_columns("std_apriori_", self.shape_std_apriori),
            "message": [self.messages.get(label, "") for label in self.labels.tolist()],
            **{name: getattr(self, name) for name in Quality._fields},
            **_flat_columns("std_empirical_", self.shape_std_empirical),
        }
        return columns if self.radius_bias is None else columns | {"radius_bias": self.radius_bias}

    @functools.cached_property
    def _later(self) -> _Later:
        assert self._finish is not None
        return self._finish()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle takes all the columns along, and not the points."""
        return {**self.__dict__, "_later": self._later, "_finish": None}

    def _tables(self) -> Tables:
        return {"segments": self.columns}

    def _figures(self) -> dict[str, object]:
        return {"points": len(self.inliers), "segments": len(self.labels)}

    def __repr__(self) -> str:
        return f"<Batch of {len(self.labels)} segments, of which {len(self.messages)} failed>"


def _flat_columns(prefix: str, shape: Any) -> dict[str, Floats]:
    columns = flat_fields(shape, stacked=True)
    return {prefix + name.replace(" ", "_"): column for name, column in columns.items()}


class Rows:
    """The columns of a batch while its segments are being fitted.

    Attributes
    ----------
    qualities, excess : as an `Inspection` has them, once each of `pending` has been called
    """

    def __init__(self, model: ShapeModel[Any], labels: NDArray[Any], points: int) -> None:
        count, size = len(labels), model.traits.size
        self._model = model
        self._labels = labels
        self._messages: dict[Any, str] = {}
        self.status = np.full(count, "ok", _STATUS_TYPE)
        self.x: Floats = np.empty((count, size))
        self.cofactor: Floats = np.empty((count, size, size))
        self.omega: Floats = np.empty(count)
        self.dof: Indices = np.zeros(count, np.int64)
        self.inliers = np.ones(points, bool)
        self.qualities = np.full((count, len(Quality._fields)), np.nan)
        self.excess = np.zeros((count, size, size))
        self.pending: list[Callable[[], None]] = []

    def note_fit(self, row: int, fit: Fit[Any]) -> None:
        """Take a row from a single fit."""
        self.x[row] = fit.x
        self.cofactor[row] = fit.cofactor.toarray()
        self.omega[row] = fit.omega
        self.dof[row] = fit.dof
        self.status[row] = ON_A_BOUND if fit.on_bounds else DOUBTFUL if fit.doubtful else "ok"

    def note_inspection(self, row: int, fit: Fit[Any]) -> None:
        """Take the rest of that row, which costs a pass."""
        self.qualities[row], self.excess[row] = fit._inspection

    def note_rows(self, rows: slice, at: slice | Indices, part: "Rows") -> None:
        """Take these rows from a `part` that has nothing pending, and whose points are `at`."""
        for name in "status", "x", "cofactor", "omega", "dof", "qualities", "excess":
            getattr(self, name)[rows] = getattr(part, name)
        self.inliers[at] = part.inliers
        self._messages |= part._messages

    def note_failure(self, row: int, error: CofactorError) -> None:
        self.status[row] = _STATUS.get(type(error), "bad input")
        self._messages[self._labels.item(row)] = str(error)
        self.x[row] = self.cofactor[row] = self.omega[row] = np.nan
        self.dof[row] = 0

    def as_batch(
        self,
        counts: Indices,
        held: list[str],
        weighted: bool,
        has_bias: bool,
        point_labels: Indices | None = None,
    ) -> Batch:
        """The result. `held` names the fields without variance; `has_bias` is as for a `Fit`."""
        model = self._model
        sigma0 = np.sqrt(self.omega / np.where(self.dof > 0, self.dof, np.nan))
        covariance = sigma0[:, None, None] ** 2 * self.cofactor

        def finish() -> _Later:
            for inspect in self.pending:
                inspect()
            empirical = model.empirical_deviations(self.x, covariance, self.excess, held)
            bias = None
            if has_bias:
                bias = np.asarray(radius_bias(model, model.shape(self.x), self.qualities[:, 2]))
            return _Later(empirical, self.qualities, bias)

        return Batch(
            labels=self._labels,
            status=self.status,
            messages=dict(sorted(self._messages.items())),
            count=counts,
            inliers=self.inliers.copy(),
            shape=model.shape(self.x),
            shape_std=model.deviations(self.x, covariance, held),
            shape_std_apriori=model.deviations(self.x, self.cofactor, held),
            x=self.x.copy(),
            cofactor=self.cofactor,
            omega=self.omega,
            dof=self.dof,
            sigma0=sigma0,
            point_labels=point_labels,
            _weighted=weighted,
            _finish=finish,
        )
