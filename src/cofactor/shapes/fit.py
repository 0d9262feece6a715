"""The result of fitting a shape."""

import dataclasses
import functools
from typing import Any, Generic

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.datum import Freedom
from cofactor.engine.observations import DeferredObservations, Observations
from cofactor.engine.result import Result
from cofactor.engine.step import Step
from cofactor.errors import InputError
from cofactor.linalg.borrowing import COPY_UP_TO
from cofactor.linalg.matrices import block_diagonal, row_products
from cofactor.linalg.symmetric import LowRank
from cofactor.linalg.threads import Workers
from cofactor.shapes.cloud import Cloud
from cofactor.shapes.descent import Descent
from cofactor.shapes.model import Description, Shape, ShapeModel
from cofactor.stochastic import Diagonal


class Fit(Result, Generic[Shape]):
    """A `Result` with a shape. `x` holds the shape's fields in their order, angles left out.

    The observations are the coordinates, so `residuals` and `redundancy` have the points' shape.

    A cloud of more than 50,000 points is not copied. What is computed on first use reads the
    caller's arrays again, and raises an error if they have changed since the fit.

    Attributes
    ----------
    shape : a `Cylinder`, `Sphere`, `Plane` or `Line`
    """

    _model: Description[Shape]

    @functools.cached_property
    def shape(self) -> Shape:
        return self._model.shape(self.x)

    @property
    def shape_std(self) -> Shape:
        """The a-posteriori standard deviation of each field, under the field's name."""
        return self._model.deviations(self.x, self.sigma0**2 * self.cofactor.toarray())

    @property
    def shape_std_apriori(self) -> Shape:
        """The same from the given `sigma` or `cov` alone, not scaled by `sigma0`."""
        return self._model.deviations(self.x, self.cofactor.toarray())

    def _details(self) -> dict[str, object]:
        count = self._observations.shape[0]
        return {"shape": self._model.name, "points": count, "iterations": self.iterations}

    def _rows(self) -> list[tuple[str, float, float, float]]:
        shapes: list[Any] = [self.shape, self.shape_std, self.shape_std_apriori]
        rows: list[Any] = []
        for field in dataclasses.fields(shapes[0]):
            values = np.array([getattr(shape, field.name) for shape in shapes])
            if values.ndim == 2:
                rows += [(f"{field.name} {a}", *v) for a, v in zip("xyz", values.T, strict=False)]
            elif field.metadata.get("angle"):
                rows.append((f"{field.name} (deg)", *np.degrees(values)))
            else:
                rows.append((field.name, *values))
        return rows


def cloud_fit(
    model: ShapeModel[Shape], cloud: Cloud, end: Descent, root: Floats, dof: int
) -> Fit[Shape]:
    """The fit where the loop ended. `root` times its transpose is the cofactor of the motions."""
    x, J = model.describe(cloud, end.pose)
    root = J @ root
    freedom = Freedom(np.empty((len(x), 0)), np.sqrt(row_products(root, root)), x)
    points = _Points(model, cloud, end)
    fit: Fit[Shape] = Fit(x, LowRank(root), end.omega, dof, end.iterations, points, freedom)
    fit._model, fit._from_step = model, J
    return fit


def conditions(table: Floats) -> tuple[Floats, Floats, Diagonal]:
    """A, the misclosures and their covariance, from `Cloud.table`."""
    variances = np.maximum(row_products(table[:, -6:-3], table[:, -3:]), 0.0)
    return table[:, :-7], table[:, -7], Diagonal(variances)


class _Points(DeferredObservations):
    """Builds the Gauss-Helmert matrices at the solution when a statistic first needs them."""

    def __init__(self, model: ShapeModel[Any], cloud: Cloud, end: Descent) -> None:
        self.shape = cloud.count, 3
        self._model, self._cloud, self._end = model, cloud, end

    def _table(self) -> Floats:
        cloud, passes = self._cloud, self._model.passes
        if cloud.count > COPY_UP_TO:
            with Workers() as workers, np.errstate(all="ignore"):
                sums = cloud.sums(passes, self._end.last, workers)
            # Not bit for bit, since a pickled fit may be opened on another processor.
            if not np.allclose(sums, self._end.sums, rtol=0, atol=self._room()):
                raise InputError(
                    "the points or their errors were changed after the fit, which refers to a "
                    f"cloud of more than {COPY_UP_TO} points without copying it"
                )
        return cloud.table(passes, self._end.pose, len(self._model.free))

    def _room(self) -> Floats:
        size = len(self._model.free) + 1
        i, j = np.triu_indices(size)
        roots = np.sqrt(self._end.sums[:-1][i == j])
        room = 1e-11 * roots[i] * roots[j] + 1e-16 * np.sqrt(self._end.sums[-1]) * (
            roots[i] + roots[j]
        )
        return np.append(room, 1e-11 * self._end.sums[-1])

    def _linearise(self) -> Observations:
        table, cov = self._table(), self._cloud.errors.covariance()
        B = block_diagonal(table[:, None, -6:-3])
        return Observations(self.shape, cov, Step()(*conditions(table)), -B)

    def residuals(self) -> Floats:
        table = self._table()
        _, misclosures, cov = conditions(table)
        return table[:, -3:] * -(cov._inverse * misclosures)[:, None]
