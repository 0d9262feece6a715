"""The shapes by name.

Each is a module of `primitives` whose `MODELS` maps the number of coordinates to a `ShapeModel`.
A module is imported only when its shape is asked for.
"""

import importlib
from typing import Any

from cofactor.errors import InputError
from cofactor.shapes.model import ShapeModel

SHAPES = (
    "circle",
    "cone",
    "cylinder",
    "ellipse",
    "ellipsoid",
    "line",
    "paraboloid",
    "plane",
    "sphere",
    "torus",
)


def models_of(name: str) -> dict[int, ShapeModel[Any]]:
    """The models of a shape, by the number of coordinates of its points."""
    if name not in SHAPES:
        raise InputError(f"shape must be one of {', '.join(SHAPES)}, but is {name!r}")
    return importlib.import_module(f"cofactor.shapes.primitives.{name}").MODELS


def model_of(name: str, dimension: int) -> ShapeModel[Any]:
    """The model of a shape for points with so many coordinates."""
    models = models_of(name)
    if dimension not in models:
        raise InputError(f"the points of a {name} must have shape (n, 3), not (n, {dimension})")
    return models[dimension]
