"""The arguments of a joint fit."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from cofactor.arrays import listing
from cofactor.compiled.threads import Workers
from cofactor.errors import CofactorWarning, InputError, warn
from cofactor.registration.joint.adjusting import JointAdjustment, Scene
from cofactor.registration.joint.alignment import aligned
from cofactor.registration.joint.features import Errors, features_of, starts_of_features
from cofactor.registration.joint.relations import Relation, listed_relations
from cofactor.registration.joint.result import JointFit
from cofactor.registration.joint.scans import frame_of, known_poses
from cofactor.registration.joint.sightings import RANGE_ERRORS
from cofactor.shapes.data.scanner import Scanner


def fit_jointly(
    shapes: Mapping[Any, tuple[str, Any]],
    relations: Relation | Iterable[Relation] = (),
    *,
    poses: Any = None,
    pose_cov: ArrayLike | None = None,
    refine_poses: bool = False,
    sigma: Any = None,
    cov: Any = None,
    scanner: Scanner | Sequence[Scanner] | None = None,
    calibrate: str | Iterable[str] = (),
) -> JointFit:
    """Fit several shapes in one adjustment, to the points of one cloud or of many scans.

    This is the Gauss-Helmert solution, as for `fit_cylinder`, and no shape needs a start. Every
    point counts, so give the inliers alone.

    Parameters
    ----------
    shapes : by any name, each shape's kind and points, as ``{"floor": ("plane", points)}``.
        With `poses`, the points are in their scans' own axes: a list with an array for each scan,
        which may be empty, or a dict by the number of the scan.
    relations : those that the shapes must keep. They may imply one another.
    poses : (k, 4, 4) from each scan to the world, or a `Registration`, which brings its covariance
    pose_cov : (6 k, 6 k), or (k, 6, 6) for independent poses: the covariance of the shift of each
        scan's origin and of the turn about it, along the world's axes. It may be singular.
    refine_poses : let the shapes improve the poses. With a covariance those count as observations,
        so they must not have come from the same points. Without one they are only starts, and the
        first is held. By default the poses stay, and their covariance is propagated to the shapes.
    sigma, cov : as for `fit_cylinder`, in the scans' axes. Either may be a dict by the name of the
        shape, whose entries may be dicts by scan. Without errors, all points have the same weight.
    scanner : a `Scanner`, or a list with one for each scan, with its position in the scan's axes
    calibrate : "range_offset", "range_scale" or both, as unknowns that all scans share

    Raises
    ------
    InputError : for malformed input, with the shape and the scan
    InconsistentError : if the relations contradict one another
    NotDeterminedError : if a shape, a pose or a range error is left open
    NotConvergedError : if no minimum is reached

    Examples
    --------
    >>> import numpy as np
    >>> import cofactor as cf
    >>> rng = np.random.default_rng(1)
    >>> floor = rng.uniform(0, 4, (300, 3)) * [1, 1, 0] + rng.normal(0, 0.002, (300, 3))
    >>> ceiling = rng.uniform(0, 4, (300, 3)) * [1, 1, 0] + rng.normal([0, 0, 2.5], 0.002, (300, 3))
    >>> parallel = cf.Relation("parallel", "floor", "ceiling")
    >>> fit = cf.fit_jointly({"floor": ("plane", floor), "ceiling": ("plane", ceiling)}, parallel)
    >>> too_high = cf.Relation("distance", "floor", "ceiling", 2.501)
    >>> fit.test(parallel).passed, fit.test(too_high).passed
    (True, False)
    """
    imposed = listed_relations(relations)
    unknown = _range_errors(calibrate, scanner)
    known = known_poses(poses, pose_cov)
    if refine_poses and poses is None:
        raise InputError("refine_poses needs poses to start from")
    with Workers():  # All passes share these threads.
        scans = None if poses is None else len(known.matrices)
        features = features_of(shapes, scans, Errors(sigma, cov, scanner))
        for feature in features:
            if lost := sorted(feature.clouds.keys() & known.unlinked):
                raise InputError(
                    f"{feature.name!r} has points in scan {lost[0]}, which has no pose"
                )
        frame = frame_of(features, known.matrices)
        refine = bool(refine_poses)
        values = frame.values(known.matrices)
        if refine:
            values = aligned(features, frame, values, known.free(frame))
        starts = starts_of_features(features, frame.poses(values), frame.origin, rough=refine)
        is_polar = any(cloud.errors.polar for each in features for cloud in each.clouds.values())
        weighted = is_polar or sigma is not None or cov is not None
        scene = Scene(features, starts, known, frame, values, refine, unknown, weighted)
        adjustment = JointAdjustment(scene, imposed)
        fit = JointFit(scene, imposed, adjustment.run())
    for doubt in adjustment.doubts:
        warn(doubt, CofactorWarning)
    return fit


def _range_errors(calibrate: str | Iterable[str], scanner: object) -> list[bool]:
    """Whether each of the `RANGE_ERRORS` is unknown."""
    names = list(calibrate) if isinstance(calibrate, list | tuple | set) else [calibrate]
    for name in names:
        if name not in RANGE_ERRORS:
            raise InputError(f"calibrate takes {listing(map(repr, RANGE_ERRORS))}, not {name!r}")
    if names and scanner is None:
        raise InputError("calibrate needs a scanner, from whose position the ranges are counted")
    return [name in names for name in RANGE_ERRORS]
