"""A comparison of two epochs, as JSON, as CSV and as a document."""

from typing import Any

import numpy as np

from cofactor.network.deformation.epochs import Comparison
from cofactor.quality.significance import Verdict
from cofactor.report.document import Document, Finding, Table, cells_of, counted, left_out, picture
from cofactor.report.units import Units, fixed
from cofactor.report.values import by_point, plain, records, verdict_object


def comparison_object(found: Comparison) -> dict[str, Any]:
    names = np.array(found.names)
    compared = ~np.isnan(found.displacements)
    tests = found.point_tests
    each = {
        "statistic": tests.statistics,
        "critical": tests.critical,
        "p_value": tests.p_values,
        "moved": found.moved,
        "semi_axes": found.semi_axes,
        "axes": found.axes,
    }
    epochs = [
        {
            "dof": e.dof,
            "defect": e.defect,
            "sigma0": e.sigma0,
            "excluded": plain(e.excluded),
        }
        for e in (found.first, found.second)
    ]
    return plain(
        {
            "dof": found.dof,
            "sigma0": found.sigma0,
            "scaling": "apriori" if found.apriori else "aposteriori",
            "global_test": verdict_object(found.global_test),
            "stable_test": verdict_object(found.stable_test),
            "stable": names[found.stable],
            "moved": names[found.moved],
            "displacements": by_point(found.names, found.displacements, compared),
            "std": by_point(found.names, found.std, compared),
            "points": dict(zip(found.names, records(each), strict=True)),
            "epochs": epochs,
        }
    )


def comparison_document(found: Comparison) -> Document:
    units = Units.suited("gon", found.std)
    tests = found.point_tests
    passed = found.global_test.passed
    figures: dict[str, Any] = {"common points": len(found.names), "degrees of freedom": found.dof}
    figures |= {
        f"sigma0 of epoch {k}": fixed(e.sigma0, 4) for k, e in ((1, found.first), (2, found.second))
    }
    outcome = "passes: no deformation shows" if passed else "FAILS: the network has deformed"
    verdict = [
        Finding(f"The global congruence test {outcome} ({_against(found.global_test)}).", passed)
    ]
    if not found.stable.all():
        good = found.stable_test.passed
        holds = "are stable as a group" if good else "are NOT congruent either"
        text = (
            f"The {found.stable.sum()} points of the datum {holds} ({_against(found.stable_test)})."
        )
        verdict.append(Finding(text, good))
    moved = int(found.moved.sum())
    verdict.append(
        Finding(
            f"{counted(moved, 'point')} significantly displaced (level {tests.alpha:g} each).",
            not moved,
        )
    )
    for k, epoch in (1, found.first), (2, found.second):
        if epoch.dof and not epoch.global_test(0.001).passed:
            verdict.append(
                Finding(f"Epoch {k} fails its own global test: look for blunders.", False)
            )
    cells = {
        "point": found.names,
        "datum": ["yes" * flag for flag in found.stable.tolist()],
        **units.by_axis("d", units.error, found.displacements),
        **units.by_axis("std ", units.error, found.std),
        "region": cells_of(units.error, found.semi_axes[:, 0]),
        "test": [fixed(value, 2) for value in tests.statistics.tolist()],
        "critical": [fixed(value, 2) for value in tests.critical.tolist()],
        "": ["MOVED" * flag for flag in found.moved.tolist()],
    }
    title = "Second epoch less first (mm), and the longest semi-axis of each confidence region"
    excluded = left_out(found.first.excluded + found.second.excluded)
    excluded.cells["cause"] = [
        f"epoch {k}: {item.cause}"
        for k, e in ((1, found.first), (2, found.second))
        for item in e.excluded
    ]
    plane, up = (not np.isnan(found.displacements[:, k]).all() for k in (0, 2))
    captions = {
        False: "Displacements, enlarged. A point has moved if it lies outside its ellipse.",
        True: "Displacements in z, with two standard deviations.",
    }
    pictures = [
        picture(captions[heights], "displacements", found, heights=heights)
        for heights in [False] * plane + [True] * up
    ]
    return Document(figures, verdict, [Table(title, cells, 2), excluded], pictures=pictures)


def _against(test: Verdict) -> str:
    name = "F" if len(test.dof) == 2 else "chi-square"
    return f"{name} {test.statistic:.2f}, critical {test.bounds[1]:.2f}"
