"""A fit as the JSON object of the command line."""

import dataclasses
import math
from typing import Any

import numpy as np

from cofactor.shapes.fit import Fit


def fit_object(name: str, count: int, fit: Fit[Any]) -> dict[str, Any]:
    """Angles are in radians. What needs redundancy is null where there is none."""
    return {
        "shape": name,
        "n": count,
        "dof": fit.dof,
        "omega": fit.omega,
        "sigma0": _plain(fit.sigma0),
        "iterations": fit.iterations,
        "parameters": _fields(fit.shape),
        "std": _fields(fit.shape_std),
        "std_apriori": _fields(fit.shape_std_apriori),
    }


def _fields(shape: Any) -> dict[str, Any]:
    return {name: _plain(value) for name, value in dataclasses.asdict(shape).items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return [_plain(number) for number in value]
    return float(value) if math.isfinite(value) else None
