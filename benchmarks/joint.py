"""A joint fit of many scans, beside the plain fit of the merged cloud."""

import numpy as np

import cofactor as cf
from bench_data import scanner, scans
from benchmarks.measure import best_times, unit


class Tower:
    """The tower in four scans with uncertain poses, which the merged cloud takes as exact."""

    params = (40_000, 4_000_000)
    param_names = ("points",)

    def setup(self, count):
        rng, merged = np.random.default_rng(0), scans.tower(count)
        poses = np.array([scanner.set_up(rng, rng.normal(scans.TOWER_BASE, 20)) for _ in range(4)])
        pairs = zip(np.split(merged, 4), poses, strict=True)
        tower = {"tower": ("cylinder", [(part - T[:3, 3]) @ T[:3, :3] for part, T in pairs])}
        self.joint = lambda: cf.fit_jointly(tower, poses=poses, pose_cov=1e-8 * np.eye(24))
        self.plain = lambda: cf.fit_cylinder(merged)
        plain = self.plain()
        assert (np.abs(self.joint().x - plain.x) <= 1e-2 * plain.std).all()

    @unit("times the time")
    def track_beside_plain(self, count):
        return float(np.divide(*best_times(self.joint, self.plain)))
