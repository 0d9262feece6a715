"""A comparison of two epochs, as JSON and as a document."""

from typing import Any

import numpy as np

from cofactor.network.deformation.epochs import Comparison
from cofactor.network.results.result import NetworkResult
from cofactor.quality.significance import Verdict
from cofactor.report.document import (
    Document,
    Finding,
    Picture,
    Table,
    cells_of,
    counted,
    flag_cells,
    left_out,
    picture,
)
from cofactor.report.units import Units, fixed, fixed_cells
from cofactor.report.values import by_name, by_point, plain, verdict_object

# An epoch's own global test is here to warn of blunders, not of slightly optimistic weights.
_EPOCH_ALPHA = 0.001


def comparison_object(found: Comparison) -> dict[str, Any]:
    """The JSON of `cofactor compare`."""
    names = np.array(found.names)
    compared = ~np.isnan(found.displacements)
    tests = found.point_tests
    point_columns = {
        "statistic": tests.statistics,
        "critical": tests.critical,
        "p_value": tests.p_values,
        "moved": found.moved,
        "semi_axes": found.semi_axes,
        "axes": found.axes,
    }
    epochs = [
        {
            "dof": epoch.dof,
            "defect": epoch.defect,
            "sigma0": epoch.sigma0,
            "excluded": epoch.excluded,
        }
        for epoch in (found.first, found.second)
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
            "points": by_name(found.names, point_columns),
            "epochs": epochs,
        }
    )


def comparison_document(found: Comparison) -> Document:
    """The report of `cofactor compare`."""
    figures: dict[str, Any] = {"common points": len(found.names), "degrees of freedom": found.dof}
    for number, epoch in _epochs(found).items():
        figures[f"sigma0 of epoch {number}"] = fixed(epoch.sigma0, 4)
    tables = [_displacement_table(found), _left_out_table(found)]
    return Document(figures, _verdict(found), tables, pictures=_pictures(found))


def _epochs(found: Comparison) -> dict[int, NetworkResult]:
    return {1: found.first, 2: found.second}


def _verdict(found: Comparison) -> list[Finding]:
    """The tests of all points, of the stable group and of each point, and any faulty epoch."""
    test = found.global_test
    outcome = "passes: no deformation shows" if test.passed else "FAILS: the network has deformed"
    verdict = [Finding(f"The global congruence test {outcome} ({_in_words(test)}).", test.passed)]

    if not found.stable.all():
        test = found.stable_test
        outcome = "are stable as a group" if test.passed else "are NOT congruent either"
        text = f"The {found.stable.sum()} points of the datum {outcome} ({_in_words(test)})."
        verdict.append(Finding(text, test.passed))

    moved = int(found.moved.sum())
    level = found.point_tests.alpha
    text = f"{counted(moved, 'point')} significantly displaced (level {level:g} each)."
    verdict.append(Finding(text, not moved))

    for number, epoch in _epochs(found).items():
        if epoch.dof and not epoch.global_test(_EPOCH_ALPHA).passed:
            text = f"Epoch {number} fails its own global test: look for blunders."
            verdict.append(Finding(text, False))
    return verdict


def _in_words(test: Verdict) -> str:
    """A test's statistic and its critical value."""
    distribution = "F" if len(test.dof) == 2 else "chi-square"
    _, critical = test.bounds
    return f"{distribution} {test.statistic:.2f}, critical {critical:.2f}"


def _displacement_table(found: Comparison) -> Table:
    units = Units.suited("gon", found.std)
    cells = {
        "point": found.names,
        "datum": flag_cells("yes", found.stable),
        **units.by_axis("d", units.error, found.displacements),
        **units.by_axis("std ", units.error, found.std),
        "region": cells_of(units.error, found.semi_axes[:, 0]),
        "test": fixed_cells(found.point_tests.statistics, 2),
        "critical": fixed_cells(found.point_tests.critical, 2),
        "": flag_cells("MOVED", found.moved),
    }
    title = "Second epoch less first (mm), and the longest semi-axis of each confidence region"
    return Table(title, cells, left=2)


def _left_out_table(found: Comparison) -> Table:
    """What either epoch has left out, with the epoch before each cause."""
    table = left_out(found.first.excluded + found.second.excluded)
    table.cells["cause"] = [
        f"epoch {number}: {item.cause}"
        for number, epoch in _epochs(found).items()
        for item in epoch.excluded
    ]
    return table


def _pictures(found: Comparison) -> list[Picture]:
    """A map if positions were compared, and a chart if heights were."""
    x, _, z = found.displacements.T
    pictures = []
    if not np.isnan(x).all():
        caption = "Displacements, enlarged. A point has moved if it lies outside its ellipse."
        pictures.append(picture(caption, "displacements", found))
    if not np.isnan(z).all():
        caption = "Displacements in z, with two standard deviations."
        pictures.append(picture(caption, "displacements", found, heights=True))
    return pictures
