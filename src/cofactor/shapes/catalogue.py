"""The shapes by name. Each module has `MODELS`, by the number of coordinates."""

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
    if name not in SHAPES:
        raise InputError(f"shape must be one of {', '.join(SHAPES)}, but is {name!r}")
    return importlib.import_module(f"cofactor.shapes.primitives.{name}").MODELS


def model_of(name: str, dimension: int) -> ShapeModel[Any]:
    if dimension not in (models := models_of(name)):
        raise InputError(f"the points of a {name} must have shape (n, 3), not (n, {dimension})")
    return models[dimension]
