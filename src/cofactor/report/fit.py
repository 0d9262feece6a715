"""A fit as the JSON object of the command line."""

from typing import Any

from cofactor.report.values import plain
from cofactor.shapes.fit import Fit


def fit_object(name: str, count: int, fit: Fit[Any]) -> dict[str, Any]:
    """Angles are in radians. What needs redundancy is null where there is none."""
    return plain(
        {
            "shape": name,
            "n": count,
            "dof": fit.dof,
            "omega": fit.omega,
            "sigma0": fit.sigma0,
            "iterations": fit.iterations,
            "parameters": fit.shape,
            "std": fit.shape_std,
            "std_apriori": fit.shape_std_apriori,
        }
    )
