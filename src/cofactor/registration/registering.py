"""`register`: the stages from scans and targets to a `Registration`."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cofactor.arrays import Flags, Floats, is_dask, listing, real_array
from cofactor.compiled.threads import Workers, spans, thread_count
from cofactor.engine.control import require_iterations
from cofactor.errors import (
    ExclusionWarning,
    InputError,
    NotConvergedError,
    NotDeterminedError,
    RegistrationWarning,
    warn,
)
from cofactor.registration import arguments, starts
from cofactor.registration.assessment import Linked, assess
from cofactor.registration.joint.alignment import aligned
from cofactor.registration.joint.features import Errors, Feature, features_of, scans_in
from cofactor.registration.joint.links import ShapeLinks, extent_of, in_placed_scans, off_the_shapes
from cofactor.registration.joint.relations import Relation, listed_relations
from cofactor.registration.links import WORLD, Links
from cofactor.registration.poses import SCAN, STEP, TILTS, Frame
from cofactor.registration.remote_scans import checked_few, on_workers
from cofactor.registration.result import Registration
from cofactor.registration.rounds import Rounds, Solved, Stance
from cofactor.registration.surfaces.links import SurfaceLinks
from cofactor.registration.surfaces.samples import Samples, sampled
from cofactor.registration.targets.links import TargetLinks, with_variance_factor
from cofactor.registration.targets.sightings import Sightings, sightings_of
from cofactor.registration.tilts import TiltPriors

Progress = Callable[[str, int, int | None], object]

# How far the start may be off, in the frame's unit, which is the median distance of a scan's points
# from its center. With more, matches on other surfaces outnumber the right ones.
_REACH = 0.3
_REACH_AFTER_TARGETS = 0.03
_MOST_ROUNDS = 100  # most registrations take 10 to 30


def register(
    scans: Iterable[ArrayLike | None] | None = None,
    poses: ArrayLike | None = None,
    *,
    targets: Iterable[Any] | None = None,
    shapes: Mapping[Any, tuple[str, Any]] | None = None,
    relations: Relation | Iterable[Relation] = (),
    control: Any = None,
    sigma_target: ArrayLike | None = None,
    sigma_control: ArrayLike | None = None,
    datum: int | Sequence[int] | Literal["control", "free"] | None = None,
    levelled: bool | Sequence[bool] = False,
    sigma_tilt: ArrayLike | None = None,
    spacing: float | None = None,
    reach: float | None = None,
    names: Sequence[str] | None = None,
    max_rounds: int = _MOST_ROUNDS,
    progress: Progress | None = None,
) -> Registration:
    """Adjust the poses of all scans at once, from overlapping surfaces, targets and control points.

    Parameters
    ----------
    scans : the points (n, 3) of each scan, in its own coordinates; None to match no surfaces. A
        Dask array or DataFrame stays on the workers, unless there are `shapes`.
    poses : (k, 4, 4) rough poses from each scan to the world. Without them the targets place the
        scans, or if there are no targets, the scans are taken to lie roughly in place.
    targets : for each scan, its targets in its own coordinates: a mapping from names to points, or
        an array (m, 3), or the spheres of `find_shapes`. Those without names are matched by their
        distances.
    shapes, relations : shapes that several scans see, as for `fit_jointly`. They need rough poses,
        or targets. Their points are weighted by their scatter, and are not matched as surfaces too.
    control : the coordinates of some targets in the world, as a mapping or an array
    sigma_target : the standard deviation of a target's coordinates; estimated if left out
    sigma_control : that of a control point's, or one for each axis; they are fixed if left out
    datum : the scan or scans that keep their poses, or "free" for the least change of all poses.
        The default is the control if there is any, and else the first scan.
    levelled : whether the z axis of all scans, or of each, is exactly vertical
    sigma_tilt : or the standard deviation with which it is, in radians; infinite for a free scan.
        The world's z axis is then vertical too, so a single held scan may tilt.
    spacing : the side of the cells in which points are averaged; 0 to use every point. By default
        it leaves half of a scan's points, and at most 60,000.
    reach : how far apart the same surface may lie in two scans at the start; by default 0.3 times
        the median distance of a scan's points from its middle
    names : what messages call the scans
    max_rounds : the most times that surfaces are matched
    progress : is called with a stage, the steps done in it, and their number if that is known

    Raises
    ------
    NotDeterminedError : if no scan is linked to the datum
    NotConvergedError : if the poses do not come to rest, or do so where the surfaces do not fit.
        Its `last_iterate` has them.

    Warns
    -----
    ExclusionWarning : of scans that are not linked to the datum
    RegistrationWarning : of directions that are left open, and of links that are rejected

    Examples
    --------
    >>> import cofactor as cf
    >>> first = {"A": [0, 0, 0], "B": [4, 0, 0], "C": [0, 3, 1]}
    >>> second = {"A": [1, 2, 0], "B": [1, -2, 0], "C": [4, 2, 1]}
    >>> cf.register(targets=[first, second], sigma_target=0.001).poses[1].round(6) + 0
    array([[ 0., -1.,  0.,  2.],
           [ 1.,  0.,  0., -1.],
           [ 0.,  0.,  1.,  0.],
           [ 0.,  0.,  0.,  1.]])
    """
    clouds, remote, target_lists = _by_scan(scans, targets, may_stay=shapes is None)
    clouds, features = _with_shapes(clouds, shapes, poses)
    count = len(clouds)
    relations = listed_relations(relations)
    if relations and not features:
        raise InputError("relations need shapes")
    sightings, are_spheres = sightings_of(target_lists, control, sigma_target, sigma_control)
    has_control = bool((sightings.scans == WORLD).any())
    has_targets = bool((sightings.scans != WORLD).any())
    if has_control and not has_targets:
        raise InputError("control points are of no use without the targets that the scans see")
    if count < 2 and not has_control:
        raise InputError(f"a registration needs two scans, or one and control, but has {count}")
    stance = Stance(
        arguments.held_scans(datum, count, has_control),
        arguments.tilt_sigmas(levelled, sigma_tilt, count),
        arguments.scan_names(names, count),
    )
    if poses is None and len(stance.held) > 1:
        raise InputError("to hold several scans, give their poses")
    given = None if poses is None else arguments.checked_poses(poses, count)
    spacing = arguments.checked_length(spacing, "spacing", may_be_zero=True)
    reach = arguments.checked_length(reach, "reach")
    require_iterations(max_rounds)
    tell = progress or _ignore

    start = np.tile(np.eye(4), (count, 1, 1)) if given is None else given
    if has_targets:
        sigma = None if sigma_target is None else float(np.sqrt(sightings.cov.max()))
        start, sightings = starts.placed_by_targets(sightings, given, stance, sigma)
    is_placed = np.isfinite(start[:, 0, 0])
    extents = [
        np.vstack([sightings.points[sightings.scans == scan], extent_of(features, scan)])
        if points is None
        else points
        for scan, points in enumerate(clouds)
    ]
    frame = starts.frame_of(extents, start)
    values = starts.starting_values(frame, start, stance)

    linked = Linked(None, None, None)
    if len(sightings.scans):
        estimated = None
        if sigma_target is None:
            sightings, estimated = _weighted(sightings, are_spheres, frame, values, stance)
        linked = Linked(None, TargetLinks(sightings, frame, values, stance.names), estimated)

    with Workers():
        if features := in_placed_scans(features, is_placed):
            values = aligned(features, frame, values, _movable(stance))
            linked = linked._replace(shapes=ShapeLinks(features, relations, frame, values))
            clouds = [off_the_shapes(features, *each) for each in enumerate(clouds)]
        samples = _samples(clouds, remote, is_placed, frame, spacing, tell)
        if len(samples) > 1:
            usual = _REACH_AFTER_TARGETS if has_targets and given is None else _REACH
            in_frame = usual if reach is None else reach / frame.unit
            linked = linked._replace(surfaces=SurfaceLinks(samples, in_frame, stance.names))
        solved = _solve(linked, values, frame, stance, max_rounds, tell)

    why = _why_unlinked(is_placed)
    if solved is None or solved.attached.sum() <= max(len(stance.held), 1) - has_control < count:
        anchor = listing(stance.names[scan] for scan in stance.held if scan != WORLD)
        raise NotDeterminedError(f"no scan is linked to {anchor or 'another'}", advice=why)
    result = assess(solved, linked, frame, stance)
    for scan in result.held:
        if not result.std[scan].any() and stance.tilts[scan]:
            result.poses[scan] = start[scan]  # without the rounding of the way through the frame
    _warn_of_doubts(result, why)
    return result


def _ignore(*_: object) -> None:
    """The progress that nobody watches."""


def _by_scan(
    scans: Any, targets: Any, may_stay: bool
) -> tuple[list[NDArray[Any] | None], dict[int, Any], list[Any]]:
    """The checked points of each scan, the scans that stay on Dask's workers, and the targets.

    Points and targets may be None. For a scan that stays, a few of its points stand in.
    """
    listed = arguments.listed_by_scan(scans, "scans")
    target_lists = arguments.listed_by_scan(targets, "targets")
    if scans is not None and targets is not None and len(listed) != len(target_lists):
        raise InputError(f"there are {len(listed)} scans, but targets for {len(target_lists)}")
    remote = {k: each for k, each in enumerate(listed) if may_stay and is_dask(each)}
    few = on_workers(checked_few, remote)
    clouds = [
        few[k] if k in few else arguments.checked_scan(each, f"scans[{k}]")
        for k, each in enumerate(listed)
    ]
    return clouds or [None] * len(target_lists), remote, target_lists


def _with_shapes(
    clouds: list[NDArray[Any] | None], shapes: Any, poses: Any
) -> tuple[list[NDArray[Any] | None], list[Feature]]:
    """Check the shapes. Failing all else, they say how many scans there are."""
    if shapes is None:
        return clouds, []
    count = len(clouds) or (scans_in(shapes) if poses is None else len(poses))
    return clouds or [None] * count, features_of(shapes, count, Errors())


def _movable(stance: Stance) -> Flags:
    """(k, 6) the components in which the shapes may improve a start."""
    free = np.ones((len(stance.tilts), STEP), bool)
    free[[scan for scan in stance.held if scan != WORLD]] = False
    free[stance.tilts == 0, TILTS] = False
    return free


def _weighted(
    sightings: Sightings, are_spheres: bool, frame: Frame, values: Floats, stance: Stance
) -> tuple[Sightings, float | None]:
    """The sightings with the precision that their misfits show, and that as one sigma."""
    factor = starts.target_variance_factor(sightings, frame, values, stance)
    if are_spheres and (factor is None or factor <= 1):
        return sightings, None  # their own covariance is the least that is believed
    if factor is None:
        if len(sightings.scans) > sightings.targets.max() + 1:
            raise InputError(
                "too few targets are seen twice to show their precision; give sigma_target"
            )
        return with_variance_factor(sightings, frame.unit**2), None  # they link nothing
    sightings = with_variance_factor(sightings, factor)
    variances = np.einsum("mii->mi", sightings.cov[sightings.scans != WORLD])
    return sightings, float(np.sqrt(variances.mean()))


def _samples(
    clouds: Sequence[NDArray[Any] | None],
    remote: Mapping[int, Any],
    is_placed: Flags,
    frame: Frame,
    spacing: float | None,
    tell: Progress,
) -> dict[int, Samples]:
    """Those of the scans that have a start and show a surface."""
    scans = [k for k, points in enumerate(clouds) if points is not None and is_placed[k]]
    sample_of = functools.partial(_sample, frame, spacing)
    samples = on_workers(sample_of, {k: remote[k] for k in scans if k in remote})
    scans = [k for k in scans if k not in remote]

    def sample(scan: int) -> Samples | None:
        return sample_of(scan, clouds[scan])

    with Workers() as workers:
        for first, stop in spans(len(scans), 4 * thread_count()):
            tell("sampling scans", first, len(scans))
            batch = scans[first:stop]
            samples.update(zip(batch, workers.map(sample, batch), strict=True))
    return {scan: each for scan in sorted(samples) if (each := samples[scan]) is not None}


def _sample(frame: Frame, spacing: float | None, scan: int, points: Any) -> Samples | None:
    return sampled(real_array(points, f"scans[{scan}]"), frame.centers[scan], frame.unit, spacing)


def _solve(
    linked: Linked, values: Floats, frame: Frame, stance: Stance, max_rounds: int, tell: Progress
) -> Solved | None:
    links: list[Links] = [
        kind for kind in (linked.surfaces, linked.targets, linked.shapes) if kind is not None
    ]
    rounds = Rounds([*links, TiltPriors(stance.tilts, stance.names)], values, stance)
    if not rounds.settle(max_rounds, lambda done: tell("matching surfaces", done, None)):
        finding = f"the poses did not come to rest in {max_rounds} rounds"
        if linked.surfaces is not None and linked.surfaces.restless is not None:
            finding += f"; {linked.surfaces.restless.name} still moves most"
        raise NotConvergedError(
            finding,
            advice=". Try better starting poses, or a larger max_rounds.",
            last_iterate=frame.poses(rounds.values[SCAN]),
        )
    solved = rounds.finish()
    if solved is not None and linked.surfaces is not None:
        false_pairs = linked.surfaces.distrust_false_pairs()
        if false_pairs and (misplaced := np.flatnonzero(solved.attached & ~rounds.attached())).size:
            names = listing(stance.names[scan] for scan in misplaced.tolist())
            raise NotConvergedError(
                f"the surfaces of {names} came to rest where they do not fit those of the others",
                advice=". Try better starting poses, or another reach.",
                last_iterate=frame.poses(solved.values[SCAN]),
            )
    return solved


def _why_unlinked(is_placed: Flags) -> str:
    if not is_placed.all():
        return (
            ": without poses a scan needs three targets in common with the rest, not on one line, "
            "and if they have no names, in a layout that is not symmetric"
        )
    return ": no surfaces overlap at the starting poses, and no targets or shapes are shared"


def _warn_of_doubts(result: Registration, why_unlinked: str) -> None:
    """Give the warnings, and add the unlinked scans to the doubts."""
    if result.doubts:
        warn(listing(result.doubts, 3), RegistrationWarning)
    if result.unlinked:
        names = listing(result.names[scan] for scan in result.unlinked)
        result.doubts.insert(0, f"there is no pose for {names}{why_unlinked}")
        warn(result.doubts[0], ExclusionWarning)
