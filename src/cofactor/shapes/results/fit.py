"""The result of fitting a shape."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, Self

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.display.tabular import Columns, Tables, by_axis
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.shapes.data.sources import Source
from cofactor.shapes.model import Shape, ShapeModel
from cofactor.shapes.results.extent import extent


class Fit(Result, ABC, Generic[Shape]):
    """A `Result` with a shape. `x` holds the shape's fields in their order, less the derived ones.

    The observations are the coordinates, so `residuals` and `redundancy` have the points' shape.

    A cloud of more than 50,000 points is not copied. What is computed on first use reads the
    caller's points again, and raises an error if they have changed since the fit.

    Attributes
    ----------
    shape : a `Cylinder`, a `Sphere`, or whatever was fitted
    """

    def __init__(
        self, adjusted: Adjusted, model: ShapeModel[Shape], source: Source, held: Sequence[str] = ()
    ) -> None:
        super().__init__(adjusted)
        self._model = model
        self._source = source
        self._held = held

    def _with(self, adjusted: Adjusted) -> Self:
        return type(self)(adjusted, self._model, self._source, self._held)

    @functools.cached_property
    def shape(self) -> Shape:
        return self._model.shape(self.x)

    @property
    def shape_std(self) -> Shape:
        """The a-posteriori standard deviation of each field, under the field's name."""
        return self._model.deviations(self.x, self.sigma0**2 * self.cofactor.toarray(), self._held)

    @property
    def shape_std_apriori(self) -> Shape:
        """The same from the given errors alone, not scaled by `sigma0`."""
        return self._model.deviations(self.x, self.cofactor.toarray(), self._held)

    @functools.cached_property
    def distances(self) -> Floats:
        """(n,) from the shape to each point: positive outside, or on the side of a plane's normal.

        In the plane, a line's are positive on its left. In space, they have no sign.
        """
        self._require_unchanged()
        return np.concatenate(self._source.map(self._distances))

    @property
    def adjusted(self) -> Floats:
        """The points with their `residuals` added. They lie on the shape."""
        return self._observed() + self.residuals

    @property
    def inliers(self) -> Flags:
        """Marks the points that are not `outliers`; all, unless the fit was robust."""
        inliers = np.ones(self._observations.shape[0], bool)
        inliers[[] if self.outliers is None else self.outliers] = False
        return inliers

    @functools.cached_property
    def extent(self) -> dict[str, tuple[float, float]]:
        """From where to where the inliers cover the shape, in its own one or two coordinates.

        For a cylinder those are "along" the axis from `point`, and "around" it in radians.
        """
        self._require_unchanged()
        inliers = None if self.outliers is None else self.inliers
        return extent(self._model, self.shape, self._source, inliers)

    @abstractmethod
    def _distances(self, points: Floats, at: Any) -> Floats: ...

    @abstractmethod
    def _point_misses(self) -> Floats:
        """The root mean square of each point's misclosures over their a-priori deviations."""

    def _observed(self) -> Floats:
        return np.concatenate(self._source.map(_itself))[:, : self._source.dimension]

    def _tables(self) -> Tables:
        return super()._tables() | {"points": self._point_columns}

    def _point_columns(self) -> Columns:
        found = {"distance": self.distances, "inlier": self.inliers}
        return {"index": np.arange(len(self.distances))} | by_axis("", self._observed()) | found

    def _require_unchanged(self) -> None:
        """Nothing to do for points that were copied."""

    def __repr__(self) -> str:
        return f"<Fit: {self._model.name}, dof {self.dof}, sigma0 {self.sigma0:.5g}>"

    def _details(self) -> dict[str, object]:
        count = self._observations.shape[0]
        return {"shape": self._model.name, "points": count, "iterations": self.iterations}

    def _rows(self, most: int) -> list[tuple[str, float, float, float]]:
        shapes = self.shape, self.shape_std, self.shape_std_apriori
        columns = [flat_fields(shape, degrees=True) for shape in shapes]
        return [(name, columns[0][name], columns[1][name], columns[2][name]) for name in columns[0]]


def flat_fields(shape: Any, stacked: bool = False, degrees: bool = False) -> dict[str, Any]:
    """Each number of a shape under a name of its own; or each column, if it is `stacked`."""
    numbers = {}
    for field in dataclasses.fields(shape):
        name, value = field.name, np.asarray(getattr(shape, field.name))
        if degrees and field.metadata.get("angle"):
            name, value = f"{name} (deg)", np.degrees(value)
        if value.ndim == stacked:
            numbers[name] = value[()]
        else:
            for k, label in enumerate(("123" if name == "semi_axes" else "xyz")[: value.shape[-1]]):
                numbers[f"{name} {label}"] = value[..., k][()]
    return numbers


def _itself(points: Floats, at: Any) -> Floats:
    return points
