"""A comparison of two epochs, as JSON and as a document."""

from typing import Any

import numpy as np

from cofactor.arrays import Flags
from cofactor.display.tables import Cells, Deferred
from cofactor.display.units import Notation, fixed, fixed_cells
from cofactor.network.deformation.epochs import Comparison
from cofactor.network.results.result import NetworkResult, layout_of
from cofactor.quality.significance import Verdict
from cofactor.report.document import (
    Document,
    Finding,
    Picture,
    Role,
    Table,
    counted,
    flag_cells,
    number_of,
    picture,
)
from cofactor.report.exclusions import exclusion_findings, exclusion_tables, names_or_table
from cofactor.report.style import Style
from cofactor.report.values import by_name, by_point, plain, verdict_object

# An epoch's own global test is here to warn of blunders, not of slightly optimistic weights.
_EPOCH_ALPHA = 0.001


def comparison_object(found: Comparison) -> dict[str, Any]:
    """The JSON of `cofactor compare`."""
    names = np.array(found.names)
    compared = ~np.isnan(found.displacements)
    letters = layout_of(found.first).frame.letters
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
            "control": names[found.control],
            "displacements": by_point(found.names, found.displacements, compared, letters),
            "std": by_point(found.names, found.std, compared, letters),
            "points": by_name(found.names, point_columns),
            "epochs": epochs,
        }
    )


def comparison_document(found: Comparison, style: Style) -> Document:
    """The report of `cofactor compare`."""
    style = style.on(layout_of(found.first))
    notation = style.notation(found.std)
    figures: dict[str, Any] = {"common points": len(found.names), "degrees of freedom": found.dof}
    left_out: list[Finding] = []
    tables = []
    for number, epoch in _epochs(found).items():
        figures[f"sigma0 of epoch {number}"] = fixed(epoch.sigma0, 4)
        left_out += exclusion_findings(epoch.excluded, len(epoch.residuals), f" of epoch {number}")
        tables += exclusion_tables(epoch.excluded, f" of epoch {number}")
    unmatched = _unmatched(found)
    if unmatched:
        which = f"{number_of(len(unmatched), 'point')} ({names_or_table(list(unmatched))})"
        left_out.append(Finding(f"Not compared, since only one epoch has them: {which}."))
    cells: Cells = {"point": list(unmatched), "epoch": list(map(str, unmatched.values()))}
    tables.append(Table("Points of only one epoch", cells, role=Role.ESSENTIAL))
    tables += _displacement_tables(found, notation)
    return Document(
        figures,
        [*left_out, *_verdict(found, notation)],
        tables,
        pictures=_pictures(found, notation),
        settings=style.settings(found.coordinates),
    )


def _unmatched(found: Comparison) -> dict[str, int]:
    """The points that only one epoch has, with the number of that."""
    common = set(found.first.names) & set(found.second.names)
    epochs = _epochs(found).items()
    return {name: k for k, epoch in epochs for name in epoch.names if name not in common}


def _epochs(found: Comparison) -> dict[int, NetworkResult]:
    return {1: found.first, 2: found.second}


def _verdict(found: Comparison, notation: Notation) -> list[Finding]:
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
    verdict += _datum_findings(found, notation)

    for number, epoch in _epochs(found).items():
        if epoch.dof and not epoch.global_test(_EPOCH_ALPHA).passed:
            text = f"Epoch {number} fails its own global test: look for blunders."
            verdict.append(Finding(text, False))
    return verdict


def _datum_findings(found: Comparison, notation: Notation) -> list[Finding]:
    """Explain control that has moved, and points that are in the datum and yet count as moved."""
    findings = []
    unstable = found.control & ~found.stable & found.moved
    if unstable.any():
        text = (
            f"Control has moved: {_with_lengths(found, unstable, notation)}. It was tested like "
            "any other point, and takes no part in the datum. Holding it fixed would pass its "
            "movement on to the others."
        )
        findings.append(Finding(text, good=False))
    doubtful = found.stable & found.moved
    if doubtful.any():
        lead = f"In the datum and yet marked as moved: {_with_lengths(found, doubtful, notation)}."
        level = found.point_tests.alpha
        if found.stable_test.passed:
            why = (
                "The datum is tested as a group, which can hide a small movement. Each point is "
                f"also tested alone, and of {found.stable.sum()} stable ones "
                f"{level * found.stable.sum():.2g} fail that by chance."
            )
        else:
            why = "No group is congruent, so the datum moves too, and shifts all displacements."
        advice = "To keep such a point out of the datum, name the others as the reference."
        findings.append(Finding(f"{lead} {why} {advice}"))
    return findings


def _with_lengths(found: Comparison, chosen: Flags, notation: Notation) -> str:
    """Such as "A by 12.0 mm, B by 3.4 mm"."""
    lengths = np.sqrt(np.nansum(found.displacements**2, axis=1))
    unit = notation.small_length
    moves = [f"{found.names[k]} by {unit.quantity(lengths[k])}" for k in np.flatnonzero(chosen)]
    return names_or_table(moves)


def _in_words(test: Verdict) -> str:
    """A test's statistic and its critical value."""
    distribution = "F" if len(test.dof) == 2 else "chi-square"
    _, critical = test.bounds
    return f"{distribution} {test.statistic:.2f}, critical {critical:.2f}"


def _displacement_tables(found: Comparison, notation: Notation) -> list[Table]:
    """The points that have moved, which a terminal always shows, and then the others."""
    note = (
        "The second epoch less the first, in the datum of the stable points. The region is the "
        f"longest semi-axis of the {100 * (1 - found.point_tests.alpha):g} % confidence region."
    )
    moved = _displacement_cells(found, found.moved, notation)
    others = _displacement_cells(found, ~found.moved, notation)
    return [
        Table("Points that have moved", moved, 2, Role.ESSENTIAL, note),
        Table("Points that show no movement", others, 2, note="" if found.moved.any() else note),
    ]


def _displacement_cells(found: Comparison, chosen: Flags, notation: Notation) -> Cells:
    def role(is_control: bool, is_stable: bool) -> str:
        return ", ".join(["control"] * is_control + ["datum"] * is_stable)

    unit = notation.small_length
    return {
        "point": Deferred(str, np.array(found.names)[chosen]),
        "role": Deferred(role, found.control[chosen], found.stable[chosen]),
        **notation.by_axis("d", unit, found.displacements[chosen]),
        **notation.by_axis("std ", unit, found.std[chosen]),
        **unit.column("region", found.semi_axes[chosen, 0]),
        "test": fixed_cells(found.point_tests.statistics[chosen], 2),
        "critical": fixed_cells(found.point_tests.critical[chosen], 2),
        "": flag_cells("MOVED", found.moved[chosen]),
    }


def _pictures(found: Comparison, notation: Notation) -> list[Picture]:
    """A map if positions were compared, and a chart if heights were."""
    x, _, z = found.displacements.T
    pictures = []
    if not np.isnan(x).all():
        caption = "Displacements, enlarged. A point has moved if it lies outside its ellipse."
        pictures.append(picture(caption, "networks.displacement_map", found, notation=notation))
    if not np.isnan(z).all():
        caption = f"Displacements in {notation.axes.names[2]}, with two standard deviations."
        pictures.append(picture(caption, "networks.height_changes", found, notation=notation))
    return pictures
