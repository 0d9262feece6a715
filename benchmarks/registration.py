"""Local planes and registrations, beside small_gicp and Open3D, and at scale.

The suites with `needs` are skipped without that package, which is in the extra `peers`. All times
run from the raw points to the answer, so they include thinning, trees and normals.
"""

import numpy as np
import scipy.spatial

import cofactor as cf
from bench_data import scanner
from benchmarks.measure import best_times, peer, require_scenes, resident_memory, speedup, unit
from cofactor.compiled.threads import thread_count
from tests import scenes

_NEIGHBOURS = 20  # the default of small_gicp and of Open3D's examples
_REACH = 1.0  # metres; small_gicp's default, which Open3D needs too to bridge half a metre


def _require_published(pose, published):
    degrees, distance = scenes.pose_error(pose, published)
    assert degrees < 0.4
    assert distance < 0.03


def _open3d_cloud(open3d, points):
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points))
    cloud.estimate_normals(open3d.geometry.KDTreeSearchParamKNN(_NEIGHBOURS))
    return cloud


def ring(rooms, points):
    """Simulated scans of about so many points each, their rough poses, and the true ones."""
    rng = np.random.default_rng(0)
    step = 0.02 * np.sqrt(41_000 / points)
    scans = scanner.ring_scans(rng, rooms, step, close_ups=0)
    starts = scanner.rough_poses(rng, scans)
    return [scan.points for scan in scans], starts, scanner.true_poses(scans)


def _require_truth(result, truth):
    assert (np.abs(result.difference(truth)) < 5 * result.std_empirical)[1:].all()


class PairBesideSmallGicp:
    """The real street pair on a grid, with the covariance. The peer's faster method counts."""

    needs = "small_gicp"
    params = (0.05,)
    param_names = ("spacing",)

    def setup(self, spacing):
        small_gicp = peer(self.needs)
        require_scenes()
        clouds, published = scenes.scan_pair("street")
        self.ours = lambda: cf.register(clouds, spacing=spacing)
        options = {"downsampling_resolution": spacing, "num_threads": thread_count()}
        self.peers = [
            lambda method=method: small_gicp.align(*clouds, registration_type=method, **options)
            for method in ("GICP", "PLANE_ICP")
        ]
        _require_published(self.ours().poses[1], published)
        for each in self.peers:
            _require_published(each().T_target_source, published)

    @unit("times faster")
    def track_speedup(self, spacing):
        return speedup(self.ours, *self.peers)


class PairBesideOpen3d:
    """The same pair with all its points. Open3D needs the normals of one cloud only."""

    needs = "open3d"
    params = ("street",)
    param_names = ("pair",)

    def setup(self, name):
        open3d = peer(self.needs)
        require_scenes()
        (target, source), published = scenes.scan_pair(name)
        icp = open3d.pipelines.registration

        def theirs():
            moving = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(source))
            method = icp.TransformationEstimationPointToPlane()
            return icp.registration_icp(
                moving, _open3d_cloud(open3d, target), _REACH, np.eye(4), method
            )

        self.ours, self.theirs = lambda: cf.register([target, source], spacing=0), theirs
        _require_published(self.ours().poses[1], published)
        _require_published(theirs().transformation, published)

    @unit("times faster")
    def track_speedup(self, name):
        return speedup(self.ours, self.theirs)


class _Planes:
    params = (20_000, 1_000_000)
    param_names = ("points",)

    def setup(self, count):
        rng = np.random.default_rng(0)
        step = 0.02 * np.sqrt(21_000 / count)
        pose = scanner.tower_scans(rng, 1.0)[0].pose
        self.points = scanner.scan(rng, scanner.tower_scene(), pose, step, close_ups=0).points
        self.ours = lambda: cf.local_planes(self.points, _NEIGHBOURS)
        self.planes = self.ours()


class PlanesBesideOpen3d(_Planes):
    """A scan of the tower. Ours gives the covariances and the roughness too."""

    needs = "open3d"

    def setup(self, count):
        open3d = peer(self.needs)
        super().setup(count)
        self.theirs = lambda: _open3d_cloud(open3d, self.points)
        sines = np.linalg.norm(np.cross(self.theirs().normals, self.planes.normals), axis=1)
        assert np.mean(sines < 1e-3) > 0.999  # its sums are not centred, which costs it digits

    @unit("times faster")
    def track_speedup(self, count):
        return speedup(self.ours, self.theirs)


class PlanesBesideSearch(_Planes):
    """Why the neighbour search is our own: SciPy's alone, beside all of `local_planes`."""

    def setup(self, count):
        super().setup(count)

        def search():
            tree = scipy.spatial.KDTree(self.points, balanced_tree=False, compact_nodes=False)
            return tree.query(self.points, _NEIGHBOURS, workers=thread_count())[1]

        self.search = search
        centroids = self.points[search()[::100]].mean(axis=1)
        np.testing.assert_allclose(self.planes.centroids[::100], centroids, atol=1e-9)

    @unit("times faster")
    def track_speedup(self, count):
        return speedup(self.ours, self.search)


class TenTimesTheScans:
    """A ring of ten times the rooms, with a scan of 20,000 points in each.

    In a large ring the doors line up, so a scan has three times the overlaps that it has among
    five rooms. From 20 rooms on that number stays the same.
    """

    params = (5, 20)
    param_names = ("rooms",)
    timeout = 600

    def setup(self, rooms):
        self.runs = []
        for count in (10 * rooms, rooms):
            clouds, starts, truth = ring(count, 20_000)
            self.runs.append(lambda clouds=clouds, starts=starts: cf.register(clouds, starts))
            _require_truth(self.runs[-1](), truth)

    @unit("times the time")
    def track_time(self, rooms):
        return float(np.divide(*best_times(*self.runs)))


class Memory:
    """A process that simulates a ring of rooms, holds all its scans, and registers them.

    A scan has 20,000 points for each room, so 50 scans have a million each.
    """

    params = (5, 50)
    param_names = ("scans",)
    timeout = 900

    def setup(self, scans):
        """The process does it all."""

    @unit("MB")
    def track_resident(self, scans):
        code = (
            "import cofactor as cf\n"
            "from benchmarks.registration import _require_truth, ring\n"
            f"clouds, starts, truth = ring({scans}, {scans * 20_000})\n"
            "_require_truth(cf.register(clouds, starts), truth)"
        )
        return resident_memory(code) / 1e6
