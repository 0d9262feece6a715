"""What a registration says of the shapes that link its scans: their fields, and their tests."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats
from cofactor.engine.parameters import HELD
from cofactor.quality.significance import GroupTests
from cofactor.registration.joint.features import SHAPES, described
from cofactor.registration.joint.links import STAY_SIGMA, ShapeLinks
from cofactor.registration.joint.sightings import is_missed
from cofactor.registration.open_directions import NOTICEABLE
from cofactor.registration.poses import SCAN, SHIFTS, STEP, Frame
from cofactor.registration.precision import LinkRows, Precision
from cofactor.registration.result import ShapeMisfits
from cofactor.registration.rounds import Solved
from cofactor.shapes.geometry.pose import MOTION


class SharedShapes(NamedTuple):
    """The members of a `Registration` of these names."""

    shapes: dict[Hashable, Any]
    shapes_std: dict[Hashable, Any]
    shapes_std_empirical: dict[Hashable, Any]


def rows_of_sightings(links: ShapeLinks | None, solved: Solved) -> tuple[LinkRows, LinkRows]:
    """The rows of each sighting, and those of the stay of each scan."""
    sightings = [] if links is None else links.sightings
    count = len(sightings)
    A, l = np.zeros((count, MOTION, MOTION + STEP)), np.zeros((count, MOTION))
    cov = np.tile(np.eye(MOTION), (count, 1, 1))
    columns = np.full((count, MOTION + STEP), HELD)
    for k, sighting in enumerate(sightings):
        own = sighting.own_rows(solved.values, 1.0)
        touched = sighting.columns(solved.parameters)
        rank, width = len(own.l), len(touched)
        A[k, :rank, :width] = own.A @ sighting.substitution(solved.values)
        l[k, :rank] = own.l
        cov[k, :rank, :rank] += own.excess @ own.excess.T
        columns[k, :width] = touched

    of_scans = solved.parameters.columns(SCAN)[: None if count else 0]
    unit = np.tile(np.eye(STEP), (len(of_scans), 1, 1))
    stays = LinkRows(unit / STAY_SIGMA, np.zeros(of_scans.shape), unit, of_scans)
    return LinkRows(A, l, cov, columns), stays


def misfit_table(
    links: ShapeLinks | None, solved: Solved, rows: LinkRows, tests: GroupTests, failed: Flags
) -> ShapeMisfits:
    """That of the sightings with these `rows`, of which some have `failed` their `tests`."""
    sightings = [] if links is None else links.sightings
    omega = np.array([sighting.own_equations(solved.values).omega for sighting in sightings])
    added = np.square(rows.l).sum(axis=1)
    missed = np.array(list(map(is_missed, sightings, omega - added, added)), bool)
    return ShapeMisfits(
        name=[sighting.feature.name for sighting in sightings],
        scan=np.array([sighting.seen.scan for sighting in sightings], np.int64),
        misfit=np.sqrt(omega / [each.weight * each.cloud.count for each in sightings]),
        statistic=tests.statistics,
        p_value=tests.p_values,
        rejected=failed | missed,
    )


def shared_shapes(
    links: ShapeLinks | None,
    solved: Solved,
    frame: Frame,
    precision: Precision,
    motions: Floats,
    variance_factor: float,
) -> SharedShapes:
    """Those that an attached scan sees. `motions` (k, 6, d) are the scans' open ones."""
    found = SharedShapes({}, {}, {})
    if links is None:
        return found
    parameters, values = solved.parameters, solved.values
    of_scans = precision.open_motions[parameters.columns(SCAN).ravel()]
    open_motions = precision.open_motions @ np.linalg.lstsq(of_scans, np.vstack(list(motions)))[0]
    poses = frame.poses(values[SCAN])
    each = zip(
        links.features, links.starts, values[SHAPES], parameters.columns(SHAPES), strict=True
    )
    for feature, start, block, columns in each:
        if not solved.attached[list(feature.clouds)].any():
            continue
        x, J = described(feature, start, block, poses, frame.origin)
        # A shape that goes with an open motion of its scans is as open as they are.
        moves = open_motions[columns]
        in_frame = moves.copy()
        in_frame[SHIFTS] *= start.unit / frame.unit
        moves = J @ (moves * (np.abs(in_frame[:STEP]).max(initial=0.0) > NOTICEABLE))
        formal, empirical = (
            variance_factor * J @ Q[np.ix_(columns, columns)] @ J.T + moves @ moves.T
            for Q in (precision.formal, precision.empirical)
        )
        found.shapes[feature.name] = feature.model.shape(x)
        found.shapes_std[feature.name] = feature.model.deviations(x, formal)
        found.shapes_std_empirical[feature.name] = feature.model.deviations(x, empirical)
    return found
