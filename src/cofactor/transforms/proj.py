"""Transformations as strings for PROJ. Each number is written with all its digits."""

import numpy as np

from cofactor.arrays import Floats
from cofactor.transforms.models import AXES
from cofactor.transforms.rotations import ARCSECONDS, Convention

_PARTS_PER_MILLION = 1e6


def affine_string(translation: Floats, L: Floats) -> str:
    """PROJ's operation "affine"."""
    terms = {f"{axis}off": value for axis, value in zip(AXES, translation, strict=False)}
    terms |= {f"s{i + 1}{j + 1}": value for (i, j), value in np.ndenumerate(L)}
    return _string("affine", terms)


def helmert_string(
    translation: Floats, angles: Floats, scale: float, convention: Convention
) -> str:
    """PROJ's operation "helmert", for angles in radians."""
    terms = dict(zip(AXES, translation, strict=False))
    seconds = ARCSECONDS * angles
    if len(translation) == 2:
        # The plane form has no convention: its theta turns the axes. Its scale is a plain factor.
        theta = seconds[0] if convention == "coordinate_frame" else -seconds[0]
        return _string("helmert", terms | {"theta": theta, "s": scale})
    terms |= {f"r{axis}": value for axis, value in zip(AXES, seconds, strict=True)}
    terms["s"] = _PARTS_PER_MILLION * (scale - 1)
    return f"{_string('helmert', terms)} +convention={convention} +exact"


def _string(operation: str, terms: dict[str, float]) -> str:
    written = (f"+{key}={float(value)!r}" for key, value in terms.items())
    return " ".join([f"+proj={operation}", *written])
