"""A fit as JSON and as a document."""

from typing import Any

import numpy as np
import scipy

from cofactor.display.rounding import with_uncertainty
from cofactor.report.document import (
    Document,
    Finding,
    Table,
    counted,
    estimate_cells,
    histogram,
    picture,
    sigma_finding,
)
from cofactor.report.values import plain, verdict_object
from cofactor.shapes.geometry.surface_coordinates import ANGULAR, PERIODIC
from cofactor.shapes.model import UNIT_VECTORS
from cofactor.shapes.results.fit import Fit, flat_fields

_LEVEL = 0.05  # the chance that clean points give any suspect
_SUSPECTS_SHOWN = 20


def fit_object(fit: Fit[Any], invalid: int) -> dict[str, Any]:
    """Angles are in radians. What needs redundancy is null where there is none."""
    tested = fit._weighted and fit.dof
    return plain(
        {
            "shape": fit._model.name,
            "n": fit._source.count,
            "invalid": invalid,
            "outliers": None if fit.outliers is None else len(fit.outliers),
            "dof": fit.dof,
            "omega": fit.omega,
            "sigma0": fit.sigma0,
            "iterations": fit.iterations,
            "global_test": verdict_object(fit.global_test()) if tested else None,
            "parameters": fit.shape,
            "std": fit.shape_std,
            "std_apriori": fit.shape_std_apriori,
            "extent": fit.extent,
        }
    )


def fit_document(fit: Fit[Any], unit: str | None, invalid: int = 0, full: bool = True) -> Document:
    """Unless it is `full`, it needs no memory for each point, and names no suspects."""
    name, after = fit._model.name, f" {unit}" if unit else ""
    if fit._weighted or not fit.dof:
        verdict = [sigma_finding(fit)]
    else:
        scatter = f"The points scatter by {fit.sigma0:.3g}{after} about the {name}"
        verdict = [Finding(f"{scatter}. With no sigma given, there is no global test.")]
    cells = estimate_cells(fit)
    tables = [Table(f"Parameters (lengths in {unit or 'the unit of the points'})", cells)]
    if fit.outliers is not None:
        verdict.append(Finding(f"{counted(len(fit.outliers), 'point')} outlying, as clutter."))
    elif full and fit.dof > 1 and fit.sigma0:
        finding, table = _suspects(fit, after)
        verdict, tables = [*verdict, finding], [*tables, table]
    if invalid:
        verdict.append(Finding(f"{counted(invalid, 'invalid point')} left out."))
    verdict += [Finding(_precision(fit, after))] if fit.dof else []
    what = "The distances along the curve."
    if len(fit.extent) > 1:
        side = "on the side of the normal" if name == "plane" else "outside"
        what = f"The surface, unrolled. Positive distances lie {side}."
    pictures = [
        picture(what, "deviations", fit, unit=unit),
        histogram(fit, "distances", unit=unit),
    ]
    return Document(fit._figures(), verdict, [*tables, _extent(fit, unit)], pictures=pictures)


def _precision(fit: Fit[Any], after: str) -> str:
    values, std = flat_fields(fit.shape), flat_fields(fit.shape_std)
    parts = []
    for name in values:
        if name.endswith(("radius", "length")) or name.startswith("semi"):
            value, spread = with_uncertainty(values[name], std[name], std[name])
            parts.append(f"{name.replace('_', ' ')} {value} ± {spread}{after}")
    place, *others = fit._model.fields
    parts.append(f"position to {np.linalg.norm(getattr(fit.shape_std, place)):.2g}{after}")
    for name in [name for name in others if name in UNIT_VECTORS][:1]:
        parts.append(
            f"{name} to {np.degrees(np.linalg.norm(getattr(fit.shape_std, name))):.2g} deg"
        )
    return f"To one standard deviation: {', '.join(parts)}."


def _suspects(fit: Fit[Any], after: str) -> tuple[Finding, Table]:
    misses = fit._point_misses() * fit._model.rows**0.5 / fit.sigma0
    limit = np.sqrt(scipy.special.chdtri(fit._model.rows, _LEVEL / len(misses)))
    worst = np.flatnonzero(misses > limit)
    text = f"{counted(len(worst), 'point')} suspect (beyond {limit:.1f} standard deviations)"
    advice = "; for clutter, fit robustly." if len(worst) > 1 else "."
    finding = Finding(text + advice, not len(worst))
    worst = worst[np.argsort(-misses[worst], kind="stable")[:_SUSPECTS_SHOWN]]
    cells = {
        "point, from 1": [str(k + 1) for k in worst],
        f"distance{after}": [f"{fit.distances[k]:.3g}" for k in worst],
        "over std": [f"{misses[k]:.1f}" for k in worst],
    }
    return finding, Table("The most suspect points", cells)


def _extent(fit: Fit[Any], unit: str | None) -> Table:
    rows = []
    for name, (low, high) in fit.extent.items():
        angular = name in ANGULAR
        values = np.array([low, high, high - low]) * (180 / np.pi if angular else 1)
        values[1] -= 360 * (name in PERIODIC and values[1] > 360)
        label = f"{name} (deg)" if angular else f"{name} ({unit})" if unit else name
        rows.append([label, *(with_uncertainty(v, values[2] / 100)[0] for v in values)])
    columns = map(list, zip(*rows, strict=True))
    return Table("Extent", dict(zip(("", "from", "to", "span"), columns, strict=True)))
