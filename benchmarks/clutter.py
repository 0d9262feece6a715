"""Robust fits, batches with options, and the search of a scene.

The suites with `needs` are skipped without that package, which is in the extra `peers`.
"""

import warnings

import numpy as np

import cofactor as cf
from bench_data import scans
from benchmarks.measure import best_times, peer, require_scenes, speedup, unit
from tests import scenes


class Held:
    """A batch of cylinders of 200 points with a held radius, beside the plain batch."""

    params = (100, 10_000)
    param_names = ("cylinders",)

    def setup(self, count):
        points = np.vstack([scans.tower(200, seed) for seed in range(count)])
        labels, hold = np.arange(count).repeat(200), {"radius": scans.TOWER_RADIUS}
        self.plain = lambda: cf.fit_batch("cylinder", points, labels)
        self.held = lambda: cf.fit_batch("cylinder", points, labels, hold=hold)
        alone = cf.fit_cylinder(points[:200], hold=hold)
        assert (np.abs(self.held().x[0] - alone.x) <= 1e-3 * alone.std).all()
        self.plain()

    @unit("times the time")
    def track_beside_plain(self, count):
        return float(np.divide(*best_times(self.held, self.plain)))


class Cylinder:
    """A robust fit in 30 % of clutter, beside the plain fit of as many clean points."""

    params = (20_000, 1_000_000)
    param_names = ("points",)

    def setup(self, count):
        clean = scans.tower(count)
        cloud = clean.copy()
        rng = np.random.default_rng(0)
        is_clutter = rng.random(count) < 0.3
        cloud[is_clutter] = rng.uniform(clean.min(0) - 1, clean.max(0) + 1, (is_clutter.sum(), 3))
        self.plain = lambda: cf.fit_cylinder(clean)
        self.robust = lambda: cf.fit_cylinder(cloud, robust=True)
        plain, robust = self.plain(), self.robust()
        assert abs(robust.shape.radius - plain.shape.radius) < 3 * robust.shape_std.radius

    @unit("times the time")
    def track_beside_plain(self, count):
        return float(np.divide(*best_times(self.robust, self.plain)))


class Stems:
    """Robust circles on the real slices of tree stems, beside the plain batch."""

    params = (389,)
    param_names = ("slices",)

    def setup(self, count):
        require_scenes()
        self.points, self.labels = scenes.stem_slices()
        batch = self.robust()
        assert scenes.are_right(batch.shape.center, batch.shape.radius).mean() > 0.95

    def robust(self):
        return cf.fit_batch("circle", self.points, self.labels, robust=True)

    @unit("times the time")
    def track_beside_plain(self, count):
        def plain():
            return cf.fit_batch("circle", self.points, self.labels)

        return float(np.divide(*best_times(self.robust, plain)))


class StemsBesideScikitImage:
    """The same, beside a loop over `ransac` with its 100 trials, and the labels' own threshold."""

    params = (389,)
    param_names = ("slices",)
    needs = "skimage"

    def setup(self, count):
        self.measure = peer("skimage.measure")
        self.ours = Stems()
        self.ours.setup(count)
        self.slices = np.split(self.ours.points, np.flatnonzero(np.diff(self.ours.labels)) + 1)
        circles = self.loop()
        centres, radii = (
            np.array([c.center for c in circles]),
            np.array([c.radius for c in circles]),
        )
        assert scenes.are_right(centres, radii).mean() > 0.8

    def loop(self):
        ransac, model = self.measure.ransac, self.measure.CircleModel
        with warnings.catch_warnings(action="ignore"):
            return [ransac(points, model, 3, 0.015, rng=0)[0] for points in self.slices]

    @unit("times faster")
    def track_speedup(self, count):
        return speedup(self.ours.robust, self.loop)


class RoomBesideOpen3d:
    """`find_shapes`, beside `segment_plane` five times, each time on what is left."""

    params = ("plane",)
    param_names = ("shape",)
    needs = "open3d"

    def setup(self, shape):
        self.open3d = peer("open3d")
        require_scenes()
        self.points = cf.read_points(scenes.FOLDER / "rooms" / "room_scan1.pcd")
        found = self.find()
        assert scenes.has_the_room(found.shape.point, found.shape.normal)
        # It has the three largest by then. The other two would take it longer.
        walls = scenes.rooms()["room_scan1.pcd"]["planes"].values()
        peeled = self.peel()
        assert sum(scenes.are_on(wall, *peeled).any() for wall in walls) >= 3

    def find(self):
        return cf.find_shapes("plane", self.points)

    def peel(self):
        """A point and the normal of each plane, with a threshold of 3 cm."""
        self.open3d.utility.random.seed(0)
        cloud = self.open3d.geometry.PointCloud(self.open3d.utility.Vector3dVector(self.points))
        planes = np.empty((5, 4))
        for plane in planes:
            plane[:], inliers = cloud.segment_plane(0.03, 3, 1000)
            cloud = cloud.select_by_index(inliers, invert=True)
        return -planes[:, 3:] * planes[:, :3], planes[:, :3]

    @unit("times faster")
    def track_speedup(self, shape):
        return speedup(self.find, self.peel)
