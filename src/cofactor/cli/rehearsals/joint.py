"""Rehearsals of joint fits."""

import numpy as np

import cofactor as cf
from cofactor.cli.rehearsals.common import inspect
from cofactor.cli.rehearsals.shapes import simulated


def joint_fits() -> None:
    """Planes, cylinders and spheres in two scans: with each kind of pose, and as links."""
    shapes = {}
    for name in "plane", "cylinder", "sphere":
        for axis, offset in enumerate(5 * np.eye(3)):
            points = np.roll(simulated(name, 3), axis, axis=1) + offset
            shapes[name, axis] = name, [points[::2], points[1::2]]
    relations = [cf.Relation("equal radius", ("sphere", 0), ("sphere", 1))]
    poses = np.array([np.eye(4)] * 2)
    found = cf.register(poses=poses, shapes=shapes, relations=relations)
    fit = cf.fit_jointly(shapes, relations, poses=found)
    inspect(fit)
    fit.test(relations[0])
    polar = cf.Scanner((9, 8, 7), sigma_range=0.002, sigma_horizontal=1e-4, sigma_vertical=1e-4)
    for calibrate in (), "range_offset":
        inspect(
            cf.fit_jointly(
                shapes, poses=poses, refine_poses=True, scanner=polar, calibrate=calibrate
            )
        )
