"""The picture of a transformation."""

from typing import Any

import numpy as np

from cofactor.linalg.sampling import scattered
from cofactor.plot import canvas
from cofactor.transforms.transformation import Transformation

_ARROWS = 200  # of a sample of all points, and as many of outliers


def residuals(
    transformation: Transformation,
    ax: Any = None,
    *,
    alpha: float = 0.001,
    unit: str | None = None,
) -> Any:
    """Transformed source minus target, as an arrow at each common point, or at a sample.

    In 3D the map has the two axes along which the points spread most, and colours for the third.
    The outliers are those of `point_test` at the level `alpha`, or those of a robust estimate.
    """
    ax = canvas.axes(ax, transformation, Transformation)
    at = transformation._parts[1] + transformation._centres[1]
    flagged = transformation._suspects(alpha)
    some = np.union1d(scattered(len(at), _ARROWS), np.flatnonzero(flagged)[:_ARROWS])
    at, differences, flagged = at[some], transformation.differences[some], flagged[some]
    differences = differences * bool(transformation.dof)  # or they are rounding alone
    third = 2 - int(np.argmin(np.ptp(at, axis=0)[::-1])) if at.shape[1] == 3 else None
    shown = [k for k in range(at.shape[1]) if k != third]
    canvas.as_map(ax, [f"target {'xyz'[k]} ({unit or 'file units'})" for k in shown])
    at, vectors = at[:, shown], differences[:, shown]
    if third is not None:
        scale, name = canvas.small_unit(unit, np.abs(differences).max())
        reach = scale * np.abs(differences[:, third]).max() or 1.0
        look = {"s": 90, "cmap": canvas.DIVERGING, "vmin": -reach, "vmax": reach}
        drawn = ax.scatter(*at.T, c=scale * differences[:, third], **look)
        ax.figure.colorbar(drawn, ax=ax, label=f"difference in {'xyz'[third]} ({name})")
    factor = canvas.magnification(ax, at, np.linalg.norm(vectors, axis=1), 0.08, unit)
    groups = {"common point": (~flagged, canvas.INK), "outlier": (flagged, canvas.RED)}
    canvas.draw_arrows(ax, at, factor * vectors, groups)
    canvas.name_points(ax, [transformation.names[k] for k in some], at, flagged)
    canvas.legend(ax)
    return ax
