"""A registration, as JSON and as a document."""

from typing import Any

import numpy as np

from cofactor.arrays import Floats
from cofactor.display.tables import Cells, in_unit
from cofactor.display.tabular import by_axis, rounded_cells
from cofactor.registration.result import Registration
from cofactor.report.document import (
    Document,
    Finding,
    Role,
    Table,
    counted,
    flag_cells,
    number_of,
    picture,
    unit_note,
)
from cofactor.report.values import plain

_MILLIRADIANS = 1e3
_DOUBTS_SHOWN = 10  # the tables mark all rejected links


def registration_object(registration: Registration, unit: str | None) -> dict[str, Any]:
    """The registration as JSON."""
    scans = {
        "name": registration.names,
        "pose": registration.poses,
        "center": registration.centers,
        "std": registration.std,
        "std_empirical": registration.std_empirical,
    }
    return {
        "unit": unit,
        "dof": registration.dof,
        "sigma0": plain(registration.sigma0),
        "sigma_target": registration.sigma_target,
        "rounds": registration.rounds,
        "held": registration.held,
        "unlinked": registration.unlinked,
        "doubts": registration.doubts,
        "open_directions": [
            {key: plain(value) for key, value in each._asdict().items()}
            for each in registration.open_directions
        ],
        "scans": _rows(scans),
        "pairs": _rows(registration.pairs._asdict()),
        "targets": {str(name): plain(at) for name, at in registration.targets.items()},
        "target_misfits": _rows(registration.target_misfits._asdict()),
        "cov": plain(registration.cov),
        "cov_empirical": plain(registration.cov_empirical),
    }


def _rows(columns: dict[str, Any]) -> list[dict[str, Any]]:
    """An object for each row of columns whose cells may be vectors or matrices."""
    rows = zip(*map(plain, columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def matrices_text(registration: Registration) -> str:
    """Each pose as four lines, after a comment with the name of its scan. No digit is lost."""
    blocks = []
    for name, pose in zip(registration.names, registration.poses, strict=True):
        lines = [" ".join(map(repr, row)) for row in (pose + 0.0).tolist()]
        blocks.append("\n".join([f"# {' '.join(name.split())}", *lines, ""]))
    return "\n".join(blocks)


def registration_document(
    registration: Registration, unit: str | None, invalid: int = 0
) -> Document:
    """The report: what is doubtful, the precision of each pose, and the misfit of each link."""
    pairs, sightings = registration.pairs, registration.target_misfits
    figures: dict[str, Any] = {
        "scans": len(registration.poses),
        "overlaps": len(pairs.scans),
        "targets": len(registration.targets),
        "degrees of freedom": registration.dof,
    }
    if registration.sigma_target is not None:
        figures[in_unit("estimated sigma of a target", unit)] = f"{registration.sigma_target:.2g}"
    verdict = _findings(registration)
    if invalid:
        verdict.insert(0, Finding(f"{counted(invalid, 'invalid point')} left out."))

    tables = [_scan_table(registration, unit)]
    if len(pairs.scans):
        tables.append(_pair_table(registration, unit))
    if len(sightings.scan):
        tables.append(_target_table(registration, unit))
    if len(registration.shape_misfits.scan):
        tables.append(_shape_table(registration, unit))
    caption = "The links, from above. The wider an overlap's line, the more points it matches."
    return Document(
        figures,
        verdict,
        tables,
        pictures=[picture(caption, "links", registration, unit=unit)],
        listings=[("Poses, from each scan to the world", matrices_text(registration))],
    )


def _findings(registration: Registration) -> list[Finding]:
    doubts = registration.doubts
    findings = [Finding(f"{text[0].upper()}{text[1:]}.", False) for text in doubts[:_DOUBTS_SHOWN]]
    if len(doubts) > _DOUBTS_SHOWN:
        findings.append(Finding(f"There are {len(doubts) - _DOUBTS_SHOWN} more doubts.", False))
    p_values = np.r_[
        registration.pairs.p_value,
        registration.target_misfits.p_value,
        registration.shape_misfits.p_value,
    ]
    checked = int(np.isfinite(p_values).sum())
    if not checked:
        findings.append(Finding("The links form no loop, so none checks another."))
    elif not doubts:
        findings.append(Finding(f"All {number_of(checked, 'link')} in loops agree.", True))
    return findings


def _scan_table(registration: Registration, unit: str | None) -> Table:
    std = registration.std_empirical
    is_open = np.isinf(std)
    shown = np.where(is_open, 0.0, std)
    cells = rounded_cells(
        {
            **by_axis("", registration.centers),
            **by_axis("std_", shown[:, :3]),
            **by_axis("std_turn_", _MILLIRADIANS * shown[:, 3:]),
        },
        None,
    )
    for column, flags in zip(list(cells.values())[3:], is_open.T, strict=True):
        for scan in np.flatnonzero(flags):
            column[scan] = "open"
    note = (
        "The middle of each scan, with empirical standard deviations. Turns are in milliradians. "
        + (f"Lengths are in {unit}." if unit else unit_note(unit))
    )
    columns: Cells = {"scan": registration.names, **_spaced(cells)}
    return Table("Scans", columns, role=Role.ESSENTIAL, note=note)


def _pair_table(registration: Registration, unit: str | None) -> Table:
    pairs, names = registration.pairs, registration.names
    cells: Cells = {
        "first": [names[scan] for scan in pairs.scans[:, 0]],
        "second": [names[scan] for scan in pairs.scans[:, 1]],
        "matches": _formatted(pairs.matches, "d"),
        in_unit("misfit", unit): _formatted(pairs.misfit, ".2g"),
        "over roughness": _formatted(pairs.misfit_ratio, ".1f"),
        "rank": _formatted(pairs.rank, "d"),
        "p": _formatted(pairs.p_value, ".2g"),
        "": flag_cells("rejected", pairs.rejected),
    }
    note = "A rank below 6 leaves some motion to the other links. Only a link in a loop has a p."
    return Table("Overlaps", cells, 2, note=note, severity=_severity(pairs.p_value, pairs.rejected))


def _target_table(registration: Registration, unit: str | None) -> Table:
    sightings, names = registration.target_misfits, [*registration.names, "control"]
    cells: Cells = {
        "target": list(map(str, sightings.name)),
        "seen by": [names[scan] for scan in sightings.scan],
        **{
            in_unit(f"misfit {axis}", unit): _formatted(column, ".2g")
            for axis, column in by_axis("", sightings.misfit).items()
        },
        "p": _formatted(sightings.p_value, ".2g"),
        "": flag_cells("rejected", sightings.rejected),
    }
    return Table("Targets", cells, 2, severity=_severity(sightings.p_value, sightings.rejected))


def _shape_table(registration: Registration, unit: str | None) -> Table:
    seen = registration.shape_misfits
    cells: Cells = {
        "shape": list(map(str, seen.name)),
        "seen by": [registration.names[scan] for scan in seen.scan],
        in_unit("misfit", unit): _formatted(seen.misfit, ".2g"),
        "p": _formatted(seen.p_value, ".2g"),
        "": flag_cells("rejected", seen.rejected),
    }
    return Table("Shapes", cells, 2, severity=_severity(seen.p_value, seen.rejected))


def _spaced(cells: dict[str, list[str]]) -> dict[str, list[str]]:
    return {heading.replace("_", " "): column for heading, column in cells.items()}


def _formatted(values: Any, form: str) -> list[str]:
    return ["" if np.isnan(value) else format(value, form) for value in values.tolist()]


def _severity(p_values: Floats, rejected: Any) -> Floats:
    return rejected - np.nan_to_num(p_values, nan=1.0)
