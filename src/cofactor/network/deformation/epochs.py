"""Deformation between two epochs of a network."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from cofactor.arrays import Flags, Floats, listing
from cofactor.display.tabular import Columns, Tables, Tabular, by_axis
from cofactor.errors import CofactorWarning, InputError, NotDeterminedError, warn
from cofactor.linalg.dense.procrustes import nearest_rotation
from cofactor.linalg.matrices import block_diagonal, selection
from cofactor.memory import require_room
from cofactor.network.adjusting import Options, adjust
from cofactor.network.data import arguments
from cofactor.network.deformation.congruence import Congruence
from cofactor.network.network import Network
from cofactor.network.results.result import NetworkResult
from cofactor.network.screening.rigidity import similarity_motions
from cofactor.quality.regions import Region
from cofactor.quality.significance import GroupTests, Verdict, group_tests, require_probability

_ALIGNMENTS = 3
_SAME_FRAME_UP_TO = 1e-3  # the turn or change of scale between two epochs' coordinates


@dataclass(frozen=True, eq=False)
class Comparison(Tabular):
    """The second epoch less the first, in the datum of the stable points.

    Arrays have a row for each of `names`, the points that both epochs adjust.

    Attributes
    ----------
    displacements, std : (n, 3), and NaN for a coordinate that is not compared
    covariances : (n, 3, 3). They and `std` are scaled by `sigma0`, unless `apriori`.
    global_test : whether all points are congruent
    stable, stable_test : the largest congruent group found, and its test. If that fails, no group
        large enough for a datum is congruent.
    point_tests : whether each point has moved
    semi_axes, axes : (n, 3) and (n, 3, 3), each point's confidence region at the level of the
        tests, the longest axis first. A point has moved if its displacement leaves its region.
    sigma0, dof : of both epochs together
    """

    names: list[str]
    coordinates: Floats
    displacements: Floats
    std: Floats
    covariances: Floats
    global_test: Verdict
    stable: Flags
    stable_test: Verdict
    point_tests: GroupTests
    semi_axes: Floats
    axes: Floats
    sigma0: float
    dof: int
    apriori: bool
    first: NetworkResult
    second: NetworkResult

    @property
    def moved(self) -> Flags:
        return self.point_tests.rejected

    def ellipses(self, confidence: float | None = None) -> Region:
        """Those of the horizontal displacements: standard ones, or of a `confidence`."""
        width, dof = self.first._width, None if self.apriori else self.dof
        spread = np.nan_to_num(self.displacements), self.covariances[:, :width, :width]
        return self.first._frame.ellipses(self.coordinates, *spread, confidence, dof)

    def _tables(self) -> Tables:
        return {"points": self._columns}

    def _columns(self) -> Columns:
        return {
            "point": self.names,
            **by_axis("d", self.displacements),
            **by_axis("std_", self.std),
            "statistic": self.point_tests.statistics,
            "critical": self.point_tests.critical,
            "stable": self.stable,
            "moved": self.moved,
        }

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.names)} points, of which {self.moved.sum()} moved>"


def compare(
    first: Network,
    second: Network,
    *,
    alpha: float = 0.05,
    reference: Any = None,
    points: Any = None,
    hold: bool = False,
    apriori: bool | None = None,
    exclude: bool = False,
) -> Comparison:
    """Test two independent epochs for congruence, find the stable points, and give displacements.

    Each epoch is adjusted as a free network, so its fixed points are tested like any other. The two
    may differ in their points, their observations and their rank defects.

    Parameters
    ----------
    alpha : the level of each test
    reference : the names of the only points that may count as stable
    points : the names of the only points to compare. Time grows with the cube of their number.
    hold : keep the fixed points fixed, and so take them to be stable
    apriori : whether to trust the given standard deviations; by default, if both networks do
    exclude : as for `Network.adjust`

    Raises
    ------
    NotDeterminedError : if the common points are too few for a test
    """
    require_probability(alpha, "alpha")
    if not (isinstance(first, Network) and isinstance(second, Network)):
        raise InputError("compare takes two networks, as read_network gives them")
    if (frame := first._builder.frame.axes) != second._builder.frame.axes:
        raise InputError(f"the epochs have the axes {frame!r} and {second._builder.frame.axes!r}")
    epochs = [_adjusted(network, hold, exclude) for network in (first, second)]
    names, used = _common(epochs, points)
    require_room((6, used.sum(), used.sum()), "comparing all points at once (name some as points)")
    omega, dof = sum(e.omega for e in epochs), sum(e.dof for e in epochs)
    trusted = (first.apriori and second.apriori if apriori is None else apriori) or not omega * dof
    rest, factor = (None, 1.0) if trusted else ((omega, dof), omega / dof)
    places = np.where(used, np.cumsum(used).reshape(-1, 3) - 1, -1)
    everything = np.ones(len(names), bool)
    candidates = everything if reference is None else np.isin(names, _among(reference, names))
    stable = candidates
    for _ in range(_ALIGNMENTS):
        aligned, (mean, d, Q, E) = _difference(epochs, names, used, stable)
        congruence = Congruence(d, Q, E, places, alpha, rest)
        if not congruence.can_test(candidates):
            which = "common" if reference is None else "reference"
            raise NotDeterminedError(
                f"the {candidates.sum()} {which} points are too few for a test"
            )
        stable, before = congruence.stable(candidates), stable
        if not aligned or (stable == before).all():
            break
    if not (verdict := congruence.test(stable)).passed:
        warn(
            "no group of points is congruent, so the datum rests on moving points", CofactorWarning
        )
    d, blocks = congruence.displacements(stable)
    variances = np.maximum(np.einsum("nii->ni", blocks), 0.0)
    scale = np.broadcast_to(variances.max(axis=1, keepdims=True), variances.shape)
    tests = group_tests(d, blocks, scale, 1e-9, alpha, rest, independent=True)
    values, axes = np.linalg.eigh(factor * blocks)
    ranks = 1 if trusted else (values > 1e-9 * values[:, -1:]).sum(axis=1)
    semi_axes = np.sqrt(np.maximum(values[:, ::-1], 0) * (ranks * tests.critical)[:, None])
    mean, d, std = np.where(used, [mean, d, np.sqrt(factor * variances)], np.nan)
    return Comparison(
        names=names,
        coordinates=mean,
        displacements=d,
        std=std,
        covariances=factor * blocks,
        global_test=congruence.test(everything),
        stable=stable,
        stable_test=verdict,
        point_tests=tests,
        semi_axes=semi_axes,
        axes=axes.transpose(0, 2, 1)[:, ::-1],
        sigma0=(omega / dof) ** 0.5 if dof else np.nan,
        dof=dof,
        apriori=trusted,
        first=epochs[0],
        second=epochs[1],
    )


def _adjusted(network: Network, hold: bool, exclude: bool) -> NetworkResult:
    survey = network._builder.survey()
    survey = survey._replace(points=survey.points._replace(datum=~survey.points.fixed))
    return adjust(survey, Options(exclude, apriori=network.apriori, free=not hold))


def _among(given: Any, names: list[str]) -> list[str]:
    chosen = arguments.texts(list(given) if isinstance(given, set) else given, "names")
    known = set(names)
    if missing := [repr(name) for name in chosen if name not in known]:
        raise InputError(
            f"both epochs must adjust a point that is named, unlike {listing(missing)}"
        )
    return chosen


def _common(epochs: list[NetworkResult], points: Any) -> tuple[list[str], Flags]:
    names = [name for name in epochs[0].names if name in epochs[1]._places]
    names = names if points is None else list(dict.fromkeys(_among(points, names)))
    used = np.all([epoch.columns[epoch.index(names)] >= 0 for epoch in epochs], axis=0)
    if not used.any():
        raise NotDeterminedError("the epochs have no adjusted point in common")
    kept = used.any(axis=1)
    return np.array(names)[kept].tolist(), used[kept]


def _difference(
    epochs: list[NetworkResult], names: list[str], used: Flags, over: Flags
) -> tuple[bool, list[Floats]]:
    """Whether the frames were aligned `over` these points; the mean coordinates, d, Q and E."""
    coordinates, picks, nulls = [], [], []
    for epoch in epochs:
        rows = epoch.index(names)
        coordinates.append(np.where(used, epoch.coordinates[rows], 0.0))
        picks.append(selection(epoch.columns[rows][used], len(epoch.x)))
        nulls.append(scipy.linalg.orth(picks[-1] @ epoch.null_space, 1e-9))
    if (L := _alignment(coordinates, nulls, used, over)) is not None:
        chosen = selection(np.flatnonzero(used), used.size)
        turn = chosen @ block_diagonal(np.broadcast_to(L, (len(used), 3, 3))) @ chosen.T
        centres = [(c * used).sum(axis=0) / np.maximum(used.sum(axis=0), 1) for c in coordinates]
        coordinates[1] = used * (centres[0] + (coordinates[1] - centres[1]) @ L.T)
        picks[1], nulls[1] = turn @ picks[1], np.linalg.qr(turn @ nulls[1])[0]
    # Taken at the mean, the motions span a finite turn exactly, and favour neither epoch.
    mean, both = (coordinates[0] + coordinates[1]) / 2, np.hstack(nulls)
    motions = scipy.linalg.orth(similarity_motions(mean, used)[used], 1e-9)
    if np.abs(both - motions @ (motions.T @ both)).max(initial=0.0) > 0.05:
        raise NotDeterminedError("an epoch falls into parts that can move against one another")
    left, values, _ = np.linalg.svd(np.c_[motions.T @ both, np.zeros(motions.shape[1])], False)
    Q = sum(epoch.cofactor._sandwiched(J) for epoch, J in zip(epochs, picks, strict=True))
    d = (coordinates[1] - coordinates[0])[used]
    return L is not None, [mean, d, (Q + np.transpose(Q)) / 2, motions @ left[:, values > 0.05]]


def _alignment(
    coordinates: list[Floats], nulls: list[Floats], used: Flags, over: Flags
) -> Floats | None:
    """The linear map from the second epoch's frame to the first one's, if they are far apart."""
    free = np.zeros(8, bool)
    for points, E in zip(coordinates, nulls, strict=True):
        motions = similarity_motions(points, used)[used]
        free |= (
            np.linalg.norm(E.T @ motions, axis=0) > 0.999 * np.linalg.norm(motions, axis=0) + 1e-9
        )
    if not free[3:7].any():
        return None
    k = 3 if free[4:6].all() else 2
    a, b = (points[over & used[:, :k].all(axis=1), :k] for points in coordinates)
    if len(a) < k:
        return None
    a, b, L = a - a.mean(axis=0), b - b.mean(axis=0), np.eye(3)
    if free[3]:
        L[:k, :k] = nearest_rotation(a.T @ b)
    if free[6]:
        L[:, : 2 if free[7] or not used[:, 2].any() else 3] *= np.linalg.norm(a) / np.linalg.norm(b)
    return L if np.abs(L - np.eye(3)).max() > _SAME_FRAME_UP_TO else None
