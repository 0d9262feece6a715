"""Simulated points on each shape, and the shape as implicit equations in the fit's `x`."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import cofactor as cf


class Sample(NamedTuple):
    points: np.ndarray
    outward: np.ndarray  # unit normals
    sizes: dict


def _around(t, rho, z):
    return np.c_[rho * np.cos(t), rho * np.sin(t), z + 0 * t]


def _local(name, rng, n, arc):
    """Points, a vector that points out at each, and the true sizes."""
    t, u = rng.uniform(0, 6.28) + rng.uniform(0, arc, n), rng.uniform(0, 1, n)
    r, one = rng.uniform(0.7, 1.5), np.ones(n)
    if name == "line":
        return np.c_[4 * u, 0 * u, 0 * u], np.c_[0 * u, one, 0 * u], {}
    if name == "plane":
        return np.c_[3 * u, rng.uniform(0, 2, n), 0 * u], _around(t, 0, 1), {}
    if name == "circle":
        return _around(t, r, 0), _around(t, 1, 0), {"radius": r}
    if name == "cylinder":
        return _around(t, r, rng.uniform(0.5, 6) * u), _around(t, 1, 0), {"radius": r}
    if name == "cone":
        angle, length = rng.uniform(0.03, 1.1), rng.uniform(1, 3)
        points = _around(t, r / 2 + length * u * np.sin(angle), length * u * np.cos(angle))
        return points, _around(t, 1, -np.tan(angle)), {"half_angle": angle}
    if name == "paraboloid":
        rho, f = 2 * np.sqrt(u), rng.uniform(0.3, 2)
        return _around(t, rho, rho**2 / (4 * f)), _around(t, rho, -2 * f), {"focal_length": f}
    if name == "torus":
        tube, big = rng.uniform(0, 6.28) + max(arc, 3.2) * u, r * rng.uniform(1.5, 5)
        points = _around(t, big + r * np.cos(tube), r * np.sin(tube))
        sizes = {"major_radius": big, "minor_radius": r}
        return points, _around(t, np.cos(tube), np.sin(tube)), sizes
    ball = _around(t, np.sqrt(4 * u * (1 - u)), 2 * u - 1)
    if name == "sphere":
        return r * ball, ball, {"radius": r}
    axes = r * np.array([rng.uniform(1.5, 3), rng.uniform(1.1, 1.3), 0.8])
    if name == "ellipsoid":
        return axes * ball, ball / axes, {"semi_axes": axes}
    return axes * _around(t, 1, 0), _around(t, 1, 0) / axes, {"semi_axes": axes[:2]}


def sample(case, rng, n, arc=4.5):
    name, dimension = case
    points, outward, sizes = _local(name, rng, n, arc)
    turn = Rotation.from_quat(rng.normal(size=4) * ([0, 0, 1, 1] if dimension == 2 else 1))
    points, outward = turn.apply(points) + rng.normal(0, 5, 3), turn.apply(outward)
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    return Sample(points[:, :dimension], outward[:, :dimension], sizes)


def noisy(case, rng, n, sigma=0.01, arc=4.5):
    return sample(case, rng, n, arc).points + rng.normal(0, sigma, (n, case[1]))


def fitter(case):
    return getattr(cf, f"fit_{case[0]}")


def _unit(v):
    return v / np.sqrt(v @ v)


def _axial(p, origin, direction):
    h = (p - origin) @ _unit(direction)
    return np.sqrt(((p - origin) ** 2).sum(axis=1) - h * h), h


def _frame(first, second):
    a = _unit(first)
    b = _unit(second - (second @ a) * a)
    return a, b, np.cross(a, b)


def equations(case, p, x):
    """Zero on the shape, with a column for each condition. It takes complex steps."""
    match case:
        case "line", 2:
            f = [(p - x[:2]) @ _unit(np.array([-x[3], x[2]]))]
        case "line", 3:
            f = [(p - x[:3]) @ side for side in _frame(x[3:], np.array([0.3, 0.5, 0.8]))[1:]]
        case "plane", _:
            f = [(p - x[:3]) @ _unit(x[3:])]
        case ("circle", 2) | ("sphere", 3):
            f = [((p - x[:-1]) ** 2).sum(axis=1) - x[-1] ** 2]
        case "circle", 3:
            f = [((p - x[:3]) ** 2).sum(axis=1) - x[3] ** 2, (p - x[:3]) @ _unit(x[4:])]
        case "cylinder", _:
            f = [_axial(p, x[:3], x[3:6])[0] - x[6]]
        case "cone", _:
            rho, h = _axial(p, x[:3], x[3:6])
            f = [rho - x[6] - h * np.tan(x[7])]
        case "paraboloid", _:
            rho, h = _axial(p, x[:3], x[3:6])
            f = [rho**2 - 4 * x[6] * h]
        case "torus", _:
            rho, h = _axial(p, x[:3], x[3:6])
            f = [(rho - x[6]) ** 2 + h * h - x[7] ** 2]
        case "ellipse", 2:
            axes = np.array([x[4:], [-x[5], x[4]]]) / np.sqrt(x[4:] @ x[4:])
            f = [(((p - x[:2]) @ axes.T / x[2:4]) ** 2).sum(axis=1) - 1]
        case "ellipse", 3:
            q = (p - x[:3]) @ np.array(_frame(x[8:], x[5:8])).T
            f = [((q[:, 1:] / x[3:5]) ** 2).sum(axis=1) - 1, q[:, 0]]
        case "ellipsoid", _:
            q = (p - x[:3]) @ np.array(_frame(x[6:9], x[9:12])).T
            f = [((q / x[3:6]) ** 2).sum(axis=1) - 1]
    return np.column_stack(f)


SURFACES = [
    (n, 3) for n in ("plane", "sphere", "cylinder", "cone", "ellipsoid", "paraboloid", "torus")
]
CASES = SURFACES + [(n, d) for n in ("line", "circle", "ellipse") for d in (2, 3)]


def named(case):
    return f"{case[0]}{case[1]}"
