"""From the last adjustment to a `Registration`: covariances, tests, and what is doubtful."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, listing
from cofactor.quality.significance import GroupTests
from cofactor.registration.joint.assessment import misfit_table, rows_of_sightings, shared_shapes
from cofactor.registration.joint.links import ShapeLinks
from cofactor.registration.links import WORLD
from cofactor.registration.open_directions import (
    named_directions,
    noticeable,
    open_motions,
    rigid_motions,
)
from cofactor.registration.poses import SCAN, STEP, Frame, positions
from cofactor.registration.precision import LinkRows, Precision, rows_of_pairs
from cofactor.registration.result import Pairs, Registration, ShapeMisfits, TargetMisfits
from cofactor.registration.rounds import Solved, Stance
from cofactor.registration.surfaces.links import SurfaceLinks
from cofactor.registration.surfaces.misfits import Misfits
from cofactor.registration.surfaces.pair import Pair
from cofactor.registration.targets.links import TARGET, TargetLinks

ALPHA = 0.001  # the chance that any pair is rejected although all are good; and so for the targets


class Linked(NamedTuple):
    """The links of a registration, with the estimate of the targets' sigma if none was given."""

    surfaces: SurfaceLinks | None
    targets: TargetLinks | None
    sigma_target: float | None
    shapes: ShapeLinks | None = None


def assess(solved: Solved, linked: Linked, frame: Frame, stance: Stance) -> Registration:
    """The result in the caller's coordinates."""
    attached, poses = solved.attached, solved.values[SCAN]
    pairs = [] if linked.surfaces is None else linked.surfaces.pairs
    pair_rows, stays = rows_of_pairs(pairs, solved)
    shape_rows, shape_stays = rows_of_sightings(linked.shapes, solved)
    precision = Precision(solved, [pair_rows, shape_rows], [stays, shape_stays])
    columns = solved.parameters.columns(SCAN)

    are_level = bool(np.isfinite(stance.tilts[attached]).any())
    datum = rigid_motions(positions(poses), attached, are_level)
    motions = precision.open_motions[columns] * attached[:, None, None]
    motions = open_motions(motions, datum[:, :, :0] if stance.held else datum)
    is_open = noticeable(motions)
    centers = np.where(attached[:, None], frame.origin + frame.unit * positions(poses), np.nan)
    directions = named_directions(motions, centers, frame.unit)

    omega, dof = solved.adjusted.omega, solved.adjusted.dof
    if linked.shapes is not None:  # their stays hide a defect, and are no observations
        dof += precision.open_motions.shape[1] - solved.adjusted.defect
    units = (frame.step_units * np.where(attached, 1.0, np.nan)[:, None]).ravel()
    loose = (motions * is_open[:, :, None]).reshape(len(units), -1)

    def covariance(Q: Floats) -> Floats:
        own = Q[np.ix_(columns.ravel(), columns.ravel())]
        determined = (omega / dof if dof else 1.0) * (own + own.T) / 2
        return (determined + loose @ loose.T) * np.outer(units, units)

    pair_table = _pair_table(pairs, precision.tests(pair_rows, ALPHA), frame.unit)
    target_table = _target_table(linked, solved, precision, frame.unit)
    shape_tests = precision.tests(shape_rows, ALPHA)
    shape_table = misfit_table(
        linked.shapes, solved, shape_rows, shape_tests, _rejected(shape_tests)
    )
    names = stance.names
    is_poor = [pair.is_poor for pair in pairs]
    doubts = _link_doubts(pair_table, is_poor, target_table, shape_table, names)
    if directions:
        found = listing(each.describe(names[each.scan]) for each in directions)
        doubts.append(f"the links do not determine {found}")
    return Registration(
        poses=np.where(attached[:, None, None], frame.poses(poses), np.nan),
        centers=centers,
        cov=covariance(precision.formal),
        cov_empirical=covariance(precision.empirical),
        omega=omega,
        dof=dof,
        pairs=pair_table,
        target_misfits=target_table,
        targets=_target_positions(linked.targets, solved, frame),
        shape_misfits=shape_table,
        **shared_shapes(
            linked.shapes, solved, frame, precision, motions, omega / max(dof, 1)
        )._asdict(),
        sigma_target=linked.sigma_target,
        open_directions=directions,
        unlinked=np.flatnonzero(~attached).tolist(),
        doubts=doubts,
        names=list(names),
        held=[scan for scan in stance.held if scan != WORLD],
        rounds=solved.rounds,
        _is_open=is_open,
        _misfits=Misfits(
            {} if linked.surfaces is None else linked.surfaces.samples,
            pair_table.scans,
            poses,
            frame,
        ),
    )


def _rejected(tests: GroupTests) -> Flags:
    """Those that fail at a level that holds for all of them together (Bonferroni)."""
    return tests.p_values * np.isfinite(tests.p_values).sum() < ALPHA


def _pair_table(pairs: Sequence[Pair], tests: GroupTests, unit: float) -> Pairs:
    fits = [pair.fit for pair in pairs if pair.fit is not None]
    return Pairs(
        scans=np.array([pair.scans for pair in pairs], np.int64).reshape(-1, 2),
        matches=np.array([fit.inliers for fit in fits], np.int64),
        misfit=unit * np.array([fit.rms for fit in fits]),
        misfit_ratio=np.array([fit.scale for fit in fits]),
        rank=np.array([len(pair.group.rows.l) for pair in pairs if pair.group], np.int64),
        statistic=tests.statistics,
        p_value=tests.p_values,
        rejected=_rejected(tests) | np.array([pair.is_poor for pair in pairs], bool),
    )


def _target_table(
    linked: Linked, solved: Solved, precision: Precision, unit: float
) -> TargetMisfits:
    targets = linked.targets
    if targets is None:
        none, no_rows = np.empty(0), np.empty(0, np.int64)
        return TargetMisfits(no_rows, no_rows, [], np.empty((0, 3)), none, none, np.empty(0, bool))
    sightings, parameters = targets.sightings, solved.parameters
    l, A = targets.linearise(solved.values)
    of_scans = np.vstack([parameters.columns(SCAN), np.full(STEP, -1)])[sightings.scans]
    rows = LinkRows(
        A.reshape(len(of_scans), 3, -1),
        l.reshape(-1, 3),
        np.tile(np.eye(3), (len(of_scans), 1, 1)),
        np.hstack([of_scans, parameters.columns(TARGET)[sightings.targets]]),
    )
    # A blunder raises an estimated sigma, so each is tested against what the others give.
    rest = None
    if linked.sigma_target is not None:
        rest = float(l @ l), round(precision.redundancy(rows).sum())
    tests = precision.tests(rows, ALPHA, rest)
    return TargetMisfits(
        scan=sightings.scans,
        row=sightings.rows,
        name=[targets.names[target] for target in sightings.targets],
        misfit=unit * targets.misfits(solved.values),
        statistic=tests.statistics,
        p_value=tests.p_values,
        rejected=_rejected(tests),
    )


def _target_positions(
    targets: TargetLinks | None, solved: Solved, frame: Frame
) -> dict[Hashable, Floats]:
    """Those of the targets that an attached scan sees."""
    if targets is None:
        return {}
    sightings = targets.sightings
    seen = np.unique(sightings.targets[np.append(solved.attached, False)[sightings.scans]])
    places = frame.origin + frame.unit * solved.values[TARGET]
    return {targets.names[target]: places[target] for target in seen}


def _link_doubts(
    pairs: Pairs,
    is_poor: Sequence[bool],
    targets: TargetMisfits,
    shapes: ShapeMisfits,
    names: Sequence[str],
) -> list[str]:
    """A sentence for each rejected link, the worst first: it drags its neighbours along."""
    found = []
    for k in np.flatnonzero(pairs.rejected).tolist():
        first, second = pairs.scans[k]
        overlap = f"the overlap of {names[first]} and {names[second]}"
        if is_poor[k]:
            how = f"fits {pairs.misfit_ratio[k]:.0f} times worse than its roughness explains"
            found.append(((-1.0, -pairs.misfit_ratio[k]), f"{overlap} {how}"))
        else:
            severity = pairs.p_value[k], -pairs.statistic[k]
            found.append((severity, f"{overlap} disagrees with the other links"))
    for k in np.flatnonzero(targets.rejected).tolist():
        where = "the control" if targets.scan[k] == WORLD else names[targets.scan[k]]
        misfit = np.linalg.norm(targets.misfit[k])
        sentence = f"target {targets.name[k]} in {where} is off by {misfit:.2g}"
        found.append(((targets.p_value[k], -targets.statistic[k]), sentence))
    for k in np.flatnonzero(shapes.rejected).tolist():
        shape = f"the shape {shapes.name[k]!r} in {names[shapes.scan[k]]}"
        severity = np.nan_to_num(shapes.p_value[k]), -np.nan_to_num(shapes.statistic[k])
        found.append((severity, f"{shape} disagrees with the other links"))
    return [sentence for _, sentence in sorted(found)]
