"""Deformation analysis between two epochs of a network (Pelzer 1971).

1. Each epoch is adjusted by itself, as a free network.
2. The variance factor is pooled: s₀² = (Ω₁ + Ω₂) / (f₁ + f₂).
3. The difference of the common points (`difference.py`) is searched for the largest congruent
   group (`congruence.py`).
4. In the datum of that group, each point's displacement d_k is tested by d_kᵀ Q_kk⁺ d_k.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Flags, Floats, listing
from cofactor.display.tabular import Columns, Tables, Tabular, by_axis
from cofactor.errors import CofactorWarning, InputError, NotDeterminedError, warn
from cofactor.memory import require_room
from cofactor.network.adjusting import Options, adjust
from cofactor.network.data import arguments
from cofactor.network.data.columns import NetworkData
from cofactor.network.deformation.congruence import Congruence, PooledVariance
from cofactor.network.deformation.difference import difference
from cofactor.network.network import Network
from cofactor.network.results.result import NetworkResult
from cofactor.quality.regions import Region
from cofactor.quality.significance import GroupTests, Verdict, group_tests, require_probability

# The frames are aligned on the stable points, which are known only afterwards. One round finds
# them and a second confirms them as a rule. The limit stops two groups from alternating for ever.
_ALIGNMENTS = 3

# An eigenvalue of a point's cofactors counts as zero below this share of the largest. Where the
# datum holds a point in some direction, the S-transformation leaves only rounding error there.
_ZERO_VARIANCE = 1e-9

_DENSE_MATRICES = 6  # of the size of Q, that a test holds at once with its temporaries


@dataclass(frozen=True, eq=False)
class Comparison(Tabular):
    """The second epoch less the first, in the datum of the stable points.

    Arrays have a row for each of `names`, the points that both epochs adjust.

    Attributes
    ----------
    displacements, std : (n, 3), and NaN for a coordinate that is not compared. On the curved Earth
        they are metres along each point's east, north and up.
    covariances : (n, 3, 3). They and `std` are scaled by `sigma0`, unless `apriori`.
    global_test : whether all points are congruent
    stable, stable_test : the largest congruent group found, and its test. If that fails, no group
        large enough for a datum is congruent.
    control : the points that were expected to be stable: those of `reference`, or else those that
        either network fixes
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
    control: Flags

    @property
    def moved(self) -> Flags:
        return self.point_tests.rejected

    def ellipses(self, confidence: float | None = None) -> Region:
        """Those of the horizontal displacements: standard ones, or of a `confidence`."""
        width = self.first._layout.horizontal_axes
        centres = np.nan_to_num(self.displacements)
        covariances = self.covariances[:, :width, :width]
        dof = None if self.apriori else self.dof
        return self.first._layout.frame.ellipses(
            self.coordinates, centres, covariances, confidence, dof
        )

    def _tables(self) -> Tables:
        return {"points": self._columns}

    def _columns(self) -> Columns:
        letters = self.first._layout.frame.letters
        return {
            "point": self.names,
            **by_axis("d", self.displacements, letters),
            **by_axis("std_", self.std, letters),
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
    _require_comparable(first, second)
    before = _adjusted(first._builder.survey(), first.apriori, hold, exclude)
    after = _started_from(before, second._builder.survey(), hold)
    epochs = before, _adjusted(after, second.apriori, hold, exclude)
    names, compared = _common_points(epochs, points)
    size = compared.sum()
    require_room(
        (_DENSE_MATRICES, size, size), "comparing all points at once (name some as points)"
    )

    omega = epochs[0].omega + epochs[1].omega
    dof = epochs[0].dof + epochs[1].dof
    if apriori is None:
        apriori = first.apriori and second.apriori
    trusted = apriori or omega == 0 or dof == 0
    variance = None if trusted else PooledVariance(omega, dof)
    factor = 1.0 if trusted else omega / dof

    search = _find_stable(epochs, names, compared, reference, alpha, variance)
    stable_test = search.congruence.test(search.stable)
    if not stable_test.passed:
        warn(
            "no group of points is congruent, so the datum rests on moving points", CofactorWarning
        )

    displacements, cofactors = search.congruence.displacements(search.stable)
    variances = np.maximum(np.einsum("nii->ni", cofactors), 0.0)
    # One scale for a point's three axes keeps a variance that is mere rounding error small.
    scale = np.broadcast_to(variances.max(axis=1, keepdims=True), variances.shape)
    point_tests = group_tests(
        displacements, cofactors, scale, _ZERO_VARIANCE, alpha, variance, independent=True
    )
    covariances = factor * cofactors
    semi_axes, axes = _confidence_regions(covariances, point_tests.critical, trusted)
    return Comparison(
        names=names,
        coordinates=search.mean
        if before._layout.earth
        else np.where(compared, search.mean, np.nan),
        displacements=np.where(compared, displacements, np.nan),
        std=np.where(compared, np.sqrt(factor * variances), np.nan),
        covariances=covariances,
        global_test=search.congruence.test(np.ones(len(names), bool)),
        stable=search.stable,
        stable_test=stable_test,
        point_tests=point_tests,
        semi_axes=semi_axes,
        axes=axes,
        sigma0=(omega / dof) ** 0.5 if dof else np.nan,
        dof=dof,
        apriori=trusted,
        first=epochs[0],
        second=epochs[1],
        control=np.isin(names, _control_names(first, second, reference, names)),
    )


def _require_comparable(first: Network, second: Network) -> None:
    if not (isinstance(first, Network) and isinstance(second, Network)):
        raise InputError("compare takes two networks, as read_network gives them")
    first_axes = first._builder.frame.axes
    second_axes = second._builder.frame.axes
    if first_axes != second_axes:
        raise InputError(f"the epochs have the axes {first_axes!r} and {second_axes!r}")
    first_place, second_place = (_place(network) for network in (first, second))
    if first_place != second_place:
        raise InputError(f"one epoch is {first_place}, and the other {second_place}")


def _place(network: Network) -> str:
    earth = network._builder.frame.earth
    if earth is None:
        return "in the flat frame"
    if earth._crs is None:
        return f"a local survey at the height {earth._reference_height:g} m"
    return f"on the ellipsoid of {earth._ellipsoid.a:.3f} m by {earth._ellipsoid.b:.3f} m"


def _started_from(first: NetworkResult, second: NetworkData, hold: bool) -> NetworkData:
    """On the curved Earth, the second epoch with the first one's result as its coordinates.

    A free network there cannot be moved once it is adjusted, as its plumb lines would not follow.
    """
    earth = first._layout.earth
    if earth is None or second.site is None:
        return second
    points = second.points
    adjusted = earth.positions(first.x).geodetic
    site = second.site
    coordinates = points.coordinates.copy()
    if site.is_local:  # each has a map about its own centre
        coordinates = earth.site.geodetic(site.coordinates(coordinates))
        site = site._replace(crs=earth.site.crs, plane=earth.site.plane)
    rows = {name: row for row, name in enumerate(first.names)}
    for point, name in enumerate(points.names):
        if name in rows and not (hold and points.fixed[point].any()):
            known = ~np.isnan(adjusted[rows[name]])
            coordinates[point, known] = adjusted[rows[name], known]
    return second._replace(points=points._replace(coordinates=coordinates), site=site)


def _adjusted(survey: NetworkData, apriori: bool, hold: bool, exclude: bool) -> NetworkResult:
    """Adjust an epoch with all its points in the datum, whichever the network marks for that."""
    points = survey.points._replace(datum=~survey.points.fixed)
    options = Options(exclude, apriori=apriori, free=not hold)
    return adjust(survey._replace(points=points), options)


def _common_points(
    epochs: tuple[NetworkResult, NetworkResult], points: Any
) -> tuple[list[str], Flags]:
    """The names of the points to compare, and (m, 3) their coordinates that both epochs adjust."""
    first, second = epochs
    in_second = set(second.names)
    names = [name for name in first.names if name in in_second]
    if points is not None:
        names = list(dict.fromkeys(_checked_names(points, names)))
    compared = (first.columns[first.index(names)] >= 0) & (second.columns[second.index(names)] >= 0)
    if not compared.any():
        raise NotDeterminedError("the epochs have no adjusted point in common")
    kept = compared.any(axis=1)
    return np.array(names)[kept].tolist(), compared[kept]


def _control_names(first: Network, second: Network, reference: Any, common: list[str]) -> list[str]:
    """The reference points, or without any the points that either network fixes in some axis."""
    if reference is not None:
        return _checked_names(reference, common)
    given = (network._builder.survey().points for network in (first, second))
    return [points.names[k] for points in given for k in np.flatnonzero(points.fixed.any(axis=1))]


def _checked_names(given: Any, common: list[str]) -> list[str]:
    """A caller's names as text. Each must be that of a common point."""
    names = arguments.texts(list(given) if isinstance(given, set) else given, "names")
    known = set(common)
    missing = [repr(name) for name in names if name not in known]
    if missing:
        raise InputError(
            f"both epochs must adjust a point that is named, unlike {listing(missing)}"
        )
    return names


class _Search(NamedTuple):
    """The stable points, and the tests and mean coordinates in the frame that was aligned last."""

    stable: Flags
    congruence: Congruence
    mean: Floats


def _find_stable(
    epochs: tuple[NetworkResult, NetworkResult],
    names: list[str],
    compared: Flags,
    reference: Any,
    alpha: float,
    variance: PooledVariance | None,
) -> _Search:
    """Align the frames and search for the stable points in turn, until those stay the same."""
    if reference is None:
        candidates = np.ones(len(names), bool)
    else:
        candidates = np.isin(names, _checked_names(reference, names))
    columns = np.where(compared, np.cumsum(compared).reshape(-1, 3) - 1, -1)
    stable = candidates
    for _ in range(_ALIGNMENTS):
        aligned_on = stable
        change = difference(epochs, names, compared, aligned_on)
        congruence = Congruence(change.d, change.Q, change.E, columns, alpha, variance)
        if not congruence.can_test(candidates):
            which = "common" if reference is None else "reference"
            raise NotDeterminedError(
                f"the {candidates.sum()} {which} points are too few for a test"
            )
        stable = congruence.stable(candidates)
        if not change.aligned or (stable == aligned_on).all():
            break
    return _Search(stable, congruence, change.mean)


def _confidence_regions(
    covariances: Floats, critical: Floats, trusted: bool
) -> tuple[Floats, Floats]:
    """The semi-axes (m, 3) and directions (m, 3, 3) of the tests' regions, the longest first.

    A region is dᵀ C⁺ d ≤ c, so its semi-axes are √(c λ) for the eigenvalues λ of C. The bound c is
    the critical value of χ², or that of F times the rank of C.
    """
    values, vectors = np.linalg.eigh(covariances)
    bounds = critical
    if not trusted:
        ranks = (values > _ZERO_VARIANCE * values[:, -1:]).sum(axis=1)
        bounds = ranks * critical
    semi_axes = np.sqrt(np.maximum(values[:, ::-1], 0) * bounds[:, None])
    return semi_axes, vectors.transpose(0, 2, 1)[:, ::-1]
