"""A case beyond each size at which the package changes its numerical method.

Each is checked against a solution that is written here, and uses the public interface only.
docs/architecture.md lists the sizes. If one of them is raised, its case has to grow with it.
"""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import cofactor as cf
from bench_data import campaigns, scans
from tests.helpers import band, close, levelling_grid, random_covariance, random_design

# An iteration may stop once its steps are under a thousandth of a standard deviation. Its cofactors
# are those of the linearisation before that step.
ESTIMATES_WITHIN = 1e-3  # standard deviations
STD_WITHIN = 1e-3  # relative


class Solution(NamedTuple):
    x: np.ndarray
    std_apriori: np.ndarray
    omega: float


def assert_agrees(x, std_apriori, omega, expected):
    close((x - expected.x) / expected.std_apriori, np.zeros(len(x)), ESTIMATES_WITHIN)
    np.testing.assert_allclose(std_apriori, expected.std_apriori, rtol=STD_WITHIN)
    # Ω is stationary, so it differs by the square of the estimates' difference, and by rounding.
    assert omega == pytest.approx(expected.omega, rel=1e-9, abs=len(x) * ESTIMATES_WITHIN**2)


def assert_solves_densely(result, A, l, Q):
    """That the result is the generalised least-squares solution for a regular A and Q."""
    weighted = np.linalg.solve(Q, A)
    Qx = np.linalg.inv(A.T @ weighted)
    x = Qx @ weighted.T @ l
    close(result.x, x)
    close(result.std_apriori, np.sqrt(Qx.diagonal()))
    close(result.redundancy, 1 - np.einsum("ij,ij->i", A @ Qx, weighted))


# Shapes


def cylinder_solution(points, cov, x):
    """The Gauss-Helmert iteration of Pope (1972) for a cylinder near the tower, from the start x.

    The axis is (x₀, x₁, 0) + t (x₂, x₃, 1) about the tower's base, and x₄ is the radius. `cov`
    has a matrix for each point. A is the Jacobian by x, and B holds each point's by its place.
    """
    x = np.array(x)
    v = np.zeros(points.shape)
    for _ in range(20):
        axis = np.array([x[2], x[3], 1])
        arm = points + v - scans.TOWER_BASE - [x[0], x[1], 0]
        t = arm @ axis / (axis @ axis)
        radial = arm - t[:, None] * axis
        distance = np.linalg.norm(radial, axis=1)
        B = radial / distance[:, None]
        A = -np.c_[B[:, :2], t[:, None] * B[:, :2], np.ones(len(t))]
        w = distance - x[4] - np.einsum("ni,ni->n", B, v)
        QB = np.einsum("nij,nj->ni", cov, B)
        weights = 1 / np.einsum("ni,ni->n", B, QB)
        Qx = np.linalg.inv(A.T * weights @ A)
        dx = -Qx @ (A.T @ (weights * w))
        misclosure = A @ dx + w
        v = -QB * (weights * misclosure)[:, None]
        x += dx
        std = np.sqrt(Qx.diagonal())
        if np.abs(dx / std).max() < 0.01 * ESTIMATES_WITHIN:
            return Solution(x, std, weights @ misclosure**2)
    raise AssertionError("the test's own iteration did not converge")


def assert_is_the_towers_solution(fit, points, cov):
    def parameters(x):
        point = x[:3] - scans.TOWER_BASE
        slopes = x[3:5] / x[5]
        return np.r_[point[:2] - point[2] * slopes, slopes, x[6]]

    slopes = scans.TOWER_DIRECTION[:2] / scans.TOWER_DIRECTION[2]
    expected = cylinder_solution(points, cov, [0, 0, *slopes, scans.TOWER_RADIUS])
    found = fit.propagate(parameters)
    assert_agrees(found.x, found.std_apriori, fit.omega, expected)


def isotropic(count):
    return np.broadcast_to(scans.TOWER_SIGMA**2 * np.eye(3), (count, 3, 3))


@pytest.mark.parametrize("count", [17_000, 170_000])
def test_a_cylinder_that_starts_on_samples(count):
    """Samples of 4,000 and 40,000 points serve clouds four times their size.

    The larger cloud also has several chunks of 65,536 points, and is not copied.
    """
    points = scans.tower(count)
    fit = cf.fit_cylinder(points, sigma=scans.TOWER_SIGMA)
    assert_is_the_towers_solution(fit, points, isotropic(count))


def test_a_cylinder_with_a_covariance_for_each_of_over_500_000_points(rng):
    """Such a fit may end after one pass over the whole cloud."""
    count = 510_000
    exact = scans.cylinder(
        rng, count, scans.TOWER_RADIUS, 30, direction=scans.TOWER_DIRECTION, base=scans.TOWER_BASE
    )
    roots = 0.005 * (np.eye(3) + rng.uniform(-0.3, 0.3, (count, 3, 3)))
    points = exact + np.einsum("nij,nj->ni", roots, rng.normal(size=(count, 3)))
    cov = roots @ roots.transpose(0, 2, 1)
    assert_is_the_towers_solution(cf.fit_cylinder(points, cov=cov), points, cov)


def test_a_held_direction_on_over_2_000_points():
    """Its starts are tried on a sample. Across a held axis, the cylinder is a circle."""
    points = scans.tower(3000)
    fit = cf.fit_cylinder(points, hold={"direction": scans.TOWER_DIRECTION})
    across = scans.axes_along(scans.TOWER_DIRECTION)[:2]
    expected = circle_solution(points @ across.T)
    x = np.r_[across @ fit.shape.point, fit.shape.radius]
    close((x - expected.x) / (fit.sigma0 * expected.std_apriori), np.zeros(3), ESTIMATES_WITHIN)
    assert fit.omega == pytest.approx(expected.omega, rel=1e-9)


def circle_solution(points, sigma=1.0):
    """SciPy's centre and radius, for points all round the circle."""
    centre = points.mean(axis=0)
    found = scipy.optimize.least_squares(
        lambda x: (np.hypot(*(points - x[:2]).T) - x[2]) / sigma,
        [*centre, np.hypot(*(points - centre).T).mean()],
        jac="3-point",
        ftol=None,
        xtol=1e-12,
    )
    Qx = np.linalg.inv(found.jac.T @ found.jac)
    return Solution(found.x, np.sqrt(Qx.diagonal()), 2 * found.cost)


def test_a_batch_with_segments_on_both_sides_of_5_000_points(rng):
    """The larger one leaves the compiled loop over segments."""
    labels = rng.permutation(np.repeat([0, 1, 2], [200, 6000, 4000]))
    angles = rng.uniform(0, 2 * np.pi, len(labels))
    points = (1 + labels[:, None]) * np.c_[np.cos(angles), np.sin(angles)]
    points += rng.normal(0, 0.01, points.shape)
    batch = cf.fit_batch("circle", points, labels, sigma=0.01)
    for k, label in enumerate(batch.labels):
        expected = circle_solution(points[labels == label], 0.01)
        assert_agrees(batch.x[k], np.sqrt(batch.cofactor[k].diagonal()), batch.omega[k], expected)


# Errors in variables


@pytest.mark.parametrize(
    ("rows", "unknowns", "offset"),
    [
        pytest.param(51_000, 3, 0, id="normal equations above 50,000 rows"),
        pytest.param(51_000, 3, 1e4, id="QR again, where those would lose digits"),
        pytest.param(400, 70, 0, id="LAPACK above 64 columns"),
    ],
)
def test_element_wise_wtls(rows, unknowns, offset, rng):
    """With each row's corrections eliminated, Ω = Σ (a x − l)² / (σ_l² + Σ σ_a² x²)."""
    truth = rng.uniform(1, 2, unknowns)
    exact = offset + rng.normal(size=(rows, unknowns))
    sigma_A = rng.uniform(0.01, 0.03, exact.shape)
    sigma_l = rng.uniform(0.01, 0.03, rows)
    A = rng.normal(exact, sigma_A)
    l = rng.normal(exact @ truth, sigma_l)

    x = truth.copy()
    for _ in range(10):  # each step gains over a digit, as the errors are 3 % of the spread
        deviations = np.sqrt(sigma_l**2 + sigma_A**2 @ x**2)
        misclosures = (A @ x - l) / deviations
        adjusted_A = A - sigma_A**2 * x * (misclosures / deviations)[:, None]
        inverse = np.linalg.pinv(adjusted_A / deviations[:, None])
        x -= inverse @ misclosures
    expected = Solution(x, np.linalg.norm(inverse, axis=1), misclosures @ misclosures)

    result = cf.wtls(A, l, sigma_A=sigma_A, sigma_l=sigma_l)
    assert_agrees(result.x, result.std_apriori, result.omega, expected)


# Networks and sparse systems


def plane_network_equations(campaign, coordinates, orientations):
    """The whitened Jacobian and residuals, for the x and y of each point and then its set."""
    count = len(coordinates)
    station, target = campaign.station, campaign.target
    is_direction = campaign.kind == "direction"
    east, north = (coordinates[target] - coordinates[station]).T
    length = np.hypot(east, north)
    turn = np.arctan2(east, north) - orientations[station] - campaign.value
    residuals = np.where(is_direction, np.angle(np.exp(1j * turn)), length - campaign.value)
    by_target = np.where(is_direction, [north, -east] / length**2, [east, north] / length).T
    values = np.c_[by_target, -by_target, -1.0 * is_direction] / campaign.sigma[:, None]
    columns = np.c_[2 * target, 2 * target + 1, 2 * station, 2 * station + 1, 2 * count + station]
    rows = np.arange(len(values)).repeat(5)
    A = scipy.sparse.csc_array((values.ravel(), (rows, columns.ravel())))
    return A, residuals / campaign.sigma


@pytest.mark.parametrize(
    "count",
    [
        pytest.param(400, id="chords from 1,000 unknowns"),
        pytest.param(1100, id="ordering by points from 3,000 unknowns"),
    ],
)
def test_a_plane_network(count, backend, rng):
    campaign = campaigns.plane(count)
    free = np.flatnonzero(~campaign.fixed.repeat(2))
    unknowns = np.r_[free, 2 * count + np.arange(count)]
    coordinates = campaign.truth[:, :2].copy()
    east, north = (coordinates[campaign.target] - coordinates[campaign.station]).T
    is_direction = campaign.kind == "direction"
    orientations = np.empty(count)
    zeros = np.arctan2(east, north) - campaign.value
    orientations[campaign.station[is_direction]] = zeros[is_direction]
    for _ in range(4):  # Gauss-Newton from the truth, which is centimetres off on 500 m
        A, residuals = plane_network_equations(campaign, coordinates, orientations)
        A = A[:, unknowns]
        factor = scipy.sparse.linalg.splu((A.T @ A).tocsc())
        step = -factor.solve(A.T @ residuals)
        coordinates.flat[free] += step[: len(free)]
        orientations += step[len(free) :]
    sample = rng.choice(len(free), 100, replace=False)
    variances = inverse_diagonal(factor.solve, len(unknowns), sample)

    result = campaign.network().adjust()
    x = result.coordinates[:, :2].ravel()[free]
    std = result.coordinate_std_apriori[:, :2].ravel()[free]
    close((x - coordinates.flat[free]) / std, np.zeros(len(x)), ESTIMATES_WITHIN)
    np.testing.assert_allclose(std[sample], np.sqrt(variances), rtol=STD_WITHIN)
    assert result.omega == pytest.approx(residuals @ residuals, rel=1e-7)  # coordinates of 5e6 m


def inverse_diagonal(solve, size, indices):
    """Some diagonal entries of the inverse that `solve` applies."""
    units = np.zeros((size, len(indices)))
    units[indices, np.arange(len(indices))] = 1
    return solve(units)[indices].diagonal()


@pytest.mark.parametrize("parts", [1, 2])
def test_a_free_network_of_over_5_000_unknowns(parts, backend, rng):
    """The unknowns that are pinned to remove the defect are guessed, and are not searched for.

    The normal matrix of a levelled grid has the two-dimensional cosines as its eigenvectors, which
    gives its pseudoinverse in closed form.
    """
    side = 72
    grid = levelling_grid(side)
    l = rng.normal(size=(parts, grid.shape[0]))
    result = cf.gauss_markov(scipy.sparse.block_diag([grid] * parts, format="csr"), l.ravel())

    line = np.diff(np.eye(side), axis=0)
    values, V = np.linalg.eigh(line.T @ line)
    eigenvalues = values[:, None] + values
    eigenvalues[0, 0] = np.inf  # the common shift, which the pseudoinverse leaves out
    right_sides = (l @ grid).reshape(parts, side, side)
    x = V @ (V.T @ right_sides @ V / eigenvalues) @ V.T
    variances = V**2 @ (1 / eigenvalues) @ (V**2).T
    assert result.defect == parts
    close(result.x, x.ravel())
    close(result.std_apriori**2, np.tile(variances.ravel(), parts))


def test_over_32_exact_constraints(backend, rng):
    """They go into the sparse factor with multipliers, in place of a dense border."""
    A = levelling_grid(12)
    l = rng.normal(size=A.shape[0])
    C = random_design(rng, 40, 144, density=0.02)
    values = rng.normal(size=40)
    constraint = cf.Constraint(scipy.sparse.csr_array(C), values)
    result = cf.gauss_markov(A, l, constraints=constraint)
    inverse = np.linalg.inv(np.block([[(A.T @ A).toarray(), C.T], [C, np.zeros((40, 40))]]))
    close(result.x, inverse[:144] @ np.r_[A.T @ l, values])
    close(result.std_apriori**2, inverse.diagonal()[:144])


def test_dependent_exact_observations_with_over_262_144_entries(backend, rng):
    """Their rank comes from a sparse factor, in place of a dense QR decomposition.

    A whole grid is levelled without errors, so the heights that are observed give only its level.
    """
    grid = levelling_grid(21)
    exact, count = grid.shape
    heights = rng.normal(size=count)
    observed = heights + rng.normal(size=count)
    A = scipy.sparse.vstack([grid, scipy.sparse.eye_array(count)], format="csr")
    sigma = np.r_[np.zeros(exact), np.ones(count)]
    result = cf.gauss_markov(A, np.r_[grid @ heights, observed], sigma=sigma)
    assert result.dof == count - 1
    close(result.x, heights + np.mean(observed - heights))
    close(result.std_apriori, np.full(count, count**-0.5))


def test_a_row_of_over_128_entries(backend, rng):
    """It borders the sparse normal matrix, which it would otherwise fill."""
    A = scipy.sparse.vstack([levelling_grid(13), np.ones((1, 169))], format="csr")
    l = rng.normal(size=A.shape[0])
    assert_solves_densely(cf.gauss_markov(A, l), A.toarray(), l, np.eye(len(l)))


def test_the_subspaces_of_a_sparse_matrix_of_over_a_million_entries():
    """They come from a sparse factor, in place of the SVD."""
    A = levelling_grid(28)
    count = A.shape[1]
    spaces = cf.Subspaces(A)
    # Adding the projector on the null space makes the normal matrix regular, and leaves the hat.
    inverse = np.linalg.inv((A.T @ A).toarray() + 1 / count)
    assert spaces.rank == count - 1
    close(np.abs(spaces.null_space), np.full((count, 1), count**-0.5))
    close(spaces.hat.diagonal(), (A @ inverse * A.toarray()).sum(axis=1))


# Covariances


def test_covariance_blocks_of_over_48_rows(rng):
    """LAPACK factorises them, in place of a kernel."""
    blocks = np.array([random_covariance(rng, 50) for _ in range(3)])
    A = rng.normal(size=(150, 4))
    l = rng.normal(size=150)
    result = cf.gauss_markov(A, l, cov=cf.stochastic.BlockDiagonal(blocks))
    assert_solves_densely(result, A, l, scipy.linalg.block_diag(*blocks))


def test_a_sparse_covariance_that_links_over_32_observations(backend, rng):
    """Such a cluster gets a sparse factor, in place of a dense block."""
    Q = scipy.sparse.block_diag([band(100), band(20)], format="csr")
    A = random_design(rng, 120, 15)
    l = rng.normal(size=120)
    result = cf.gauss_markov(scipy.sparse.csr_array(A), l, cov=Q)
    assert_solves_densely(result, A, l, Q.toarray())


# Linear programs


def test_interval_bounds_of_over_50_unknowns(rng):
    """The program keeps its sparse columns, which are not rotated to orthogonal ones."""
    A = levelling_grid(8)[:, 1:]
    l = A @ rng.normal(size=63) + rng.uniform(-0.5, 0.5, A.shape[0])
    result = cf.interval_adjustment(A, l - 1, l + 1)
    inequalities = {"A_ub": scipy.sparse.vstack([A, -A]), "b_ub": np.r_[l + 1, 1 - l]}
    for k in range(0, 63, 9):
        cost = np.eye(63)[k]
        lowest = scipy.optimize.linprog(cost, **inequalities, bounds=(None, None))
        highest = scipy.optimize.linprog(-cost, **inequalities, bounds=(None, None))
        # 1e-7 is the feasibility tolerance of HiGHS.
        close([result.lower[k], result.upper[k]], [lowest.fun, -highest.fun], 1e-7)
