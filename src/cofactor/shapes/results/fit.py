"""The result of fitting a shape."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Self

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.display.tabular import Columns, Tables, by_axis
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.result import Result
from cofactor.shapes.data.sources import Source
from cofactor.shapes.model import Shape, ShapeModel
from cofactor.shapes.results.extent import extent
from cofactor.shapes.results.quality import Inspection, radius_bias


class Fit(Result, ABC, Generic[Shape]):
    """A `Result` with a shape. `x` holds the shape's fields in their order, less the derived ones.

    The observations are the coordinates, so `residuals` and `redundancy` have the points' shape.

    A cloud of more than 50,000 points is not copied. What is computed on first use reads the
    caller's points again, and raises an error if they have changed since the fit.

    Attributes
    ----------
    shape : a `Cylinder`, a `Sphere`, or whatever was fitted
    on_bounds : the fields that have ended on one of their `bounds`
    doubtful : whether a robust fit stands out so little that clutter might have given it
    """

    on_bounds: tuple[str, ...] = ()
    doubtful: bool = False
    _has_radius_bias = False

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

    @property
    def shape_std_empirical(self) -> Shape:
        """The same from the scatter between eight patches of the surface, by a jackknife.

        Trust it where it is well above `shape_std`, as on most real surfaces, whose errors are
        correlated. It is itself uncertain by about a third, so it is never put below `shape_std`.
        """
        formal = self.sigma0**2 * self.cofactor.toarray()
        return self._model.empirical_deviations(self.x, formal, self._inspection.excess, self._held)

    @property
    def inlier_share(self) -> float:
        """The share of the points that are `inliers`."""
        return self._inspection.quality.inlier_share

    @property
    def coverage(self) -> float:
        """The share of the shape's cells that hold an inlier.

        The cells are 16 sectors about its axis. A sphere, an ellipsoid and a torus have 32 cells. A
        line and a plane have 16, as far as the inliers reach.
        """
        return self._inspection.quality.coverage

    @property
    def rms_deviation(self) -> float:
        """The root mean square of the inliers' `distances`."""
        return self._inspection.quality.rms_deviation

    @property
    def max_deviation(self) -> float:
        """The largest absolute value of the inliers' `distances`."""
        return self._inspection.quality.max_deviation

    @property
    def radius_bias(self) -> float | None:
        """By how much noise has made the radius too large: σ² / 2r, and twice that for a sphere.

        Subtract it where it exceeds the standard deviation. It is None if no radius is estimated,
        or if the errors differ by direction.
        """
        if not self._has_radius_bias:
            return None
        return float(radius_bias(self._model, self.shape, self.rms_deviation))

    @functools.cached_property
    def _inspection(self) -> Inspection:
        return self._inspect()

    @abstractmethod
    def _inspect(self) -> Inspection:
        """Make the further pass that the members above need."""

    @functools.cached_property
    def distances(self) -> Floats:
        """(n,) from the shape to each point: positive outside, or on the side of a plane's normal.

        In the plane, a line's are positive on its left. In space, they have no sign.
        """
        self._require_unchanged()
        return self._distances()

    @property
    def adjusted(self) -> Floats:
        """The points with their `residuals` added. They lie on the shape."""
        return self._observed() + self.residuals

    @property
    def inliers(self) -> Flags:
        """Marks the points that are not `outliers`; all, unless the fit was robust."""
        inliers = np.ones(self._observations.shape[0], bool)
        if self.outliers is not None:
            inliers[self.outliers] = False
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
    def _distances(self) -> Floats:
        """Compute `distances`."""

    @abstractmethod
    def _standardised_residuals(self) -> Floats:
        """The root mean square of each point's misclosures over their a-priori deviations."""

    def _observed(self) -> Floats:
        return np.concatenate(self._source.map(_itself))[:, : self._source.dimension]

    def _surface_coordinates(self) -> dict[str, Floats]:
        chunks = self._source.map(functools.partial(_on_surface, self._model, self.shape))
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}

    def _tables(self) -> Tables:
        return super()._tables() | {"points": self._point_columns}

    def _point_columns(self) -> Columns:
        return {
            "index": np.arange(len(self.distances)),
            **by_axis("", self._observed()),
            "distance": self.distances,
            "inlier": self.inliers,
        }

    def _require_unchanged(self) -> None:
        """Raise an error if the points have changed since the fit. A copy of them cannot."""

    def __repr__(self) -> str:
        return f"<Fit: {self._model.name}, dof {self.dof}, sigma0 {self.sigma0:.5g}>"

    def _details(self) -> dict[str, object]:
        count = self._observations.shape[0]
        return {"shape": self._model.name, "points": count, "iterations": self.iterations}

    def _rows(self, most: int) -> list[tuple[str, float, float, float]]:
        values = flat_fields(self.shape, degrees=True)
        std = flat_fields(self.shape_std, degrees=True)
        std_apriori = flat_fields(self.shape_std_apriori, degrees=True)
        return [(name, values[name], std[name], std_apriori[name]) for name in values]


class FitDetails(NamedTuple):
    """What a fit declares to the reports and the plots, beyond its public members.

    Attributes
    ----------
    name : that of the shape
    fields : the names of the fields in `x`, of which the first is the shape's position
    points : their number
    conditions : the number on each point. It is 2 for a curve in space, and otherwise 1.
    standardised_residuals : computes, for each point, the root mean square of its misclosures over
        their a-priori standard deviations
    surface_coordinates : computes where each point is on the shape, by the names in `Fit.extent`
    """

    name: str
    fields: tuple[str, ...]
    points: int
    conditions: int
    standardised_residuals: Callable[[], Floats]
    surface_coordinates: Callable[[], dict[str, Floats]]


def details_of(fit: Fit[Any]) -> FitDetails:
    """Those of any fit. This reads no point."""
    return FitDetails(
        name=fit._model.name,
        fields=tuple(fit._model.fields),
        points=fit._observations.shape[0],
        conditions=fit._model.rows,
        standardised_residuals=fit._standardised_residuals,
        surface_coordinates=fit._surface_coordinates,
    )


def flat_fields(shape: Any, stacked: bool = False, degrees: bool = False) -> dict[str, Any]:
    """Each number of a shape under a name of its own, such as "radius" and "center x".

    A `stacked` shape is that of a batch, and gives a column in place of each number. With
    `degrees`, angles are converted and their names say so.
    """
    scalar_axes = 1 if stacked else 0
    numbers = {}
    for field in dataclasses.fields(shape):
        name = field.name
        value = np.asarray(getattr(shape, name))
        if degrees and field.metadata.get("angle"):
            name = f"{name} (deg)"
            value = np.degrees(value)
        if value.ndim == scalar_axes:
            numbers[name] = value[()]
            continue
        labels = "123" if name == "semi_axes" else "xyz"
        for label, component in zip(labels, value.T, strict=False):
            numbers[f"{name} {label}"] = component
    return numbers


def _itself(points: Floats, at: slice | None) -> Floats:
    return points


def _on_surface(
    model: ShapeModel[Shape], shape: Shape, points: Floats, at: slice | None
) -> dict[str, Floats]:
    return model.surface_coordinates(shape, points)
