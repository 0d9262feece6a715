"""Rehearsals of the fits of one shape."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

import cofactor as cf
from cofactor.arrays import Floats
from cofactor.cli.rehearsals.common import command, inspect
from cofactor.compiled.views import COPY_UP_TO
from cofactor.shapes.catalogue import model_of, models_of

_SIGMA = 0.002
_COUNT = 600
_SCANNER: dict[str, Any] = {"sigma_range": _SIGMA, "sigma_horizontal": 1e-4, "sigma_vertical": 1e-4}
_IN_SCENES = "plane", "cylinder", "sphere", "circle"


def single(name: str) -> None:
    """Single fits with each kind of option, of small and large clouds and of streams."""
    fit = getattr(cf, f"fit_{name}")
    for dimension in models_of(name):
        points = simulated(name, dimension)
        for errors, known, robust in _kinds(name, points):
            inspect(fit(points, **errors, **known, robust=robust))
        inspect(fit(points, sigma=np.full(_COUNT, _SIGMA)))
        inspect(fit(points, sigma=np.linspace(1, 2, dimension) * _SIGMA))
        large = simulated(name, dimension, COPY_UP_TO + 1)
        sigma = np.full(len(large), _SIGMA)
        fit(large, sigma=sigma).summary()
        fit(large, cov=sigma[:, None, None] ** 2 * np.diag(np.linspace(1, 2, dimension))).summary()
        fit(large, robust=True).summary()
        fit(large.reshape(1, -1, dimension).__iter__).summary()
        if dimension == 3:
            inspect(fit(points, scanner=cf.Scanner((9, 8, 7), **_SCANNER)))
            is_surface = model_of(name, dimension).rows == 1
            shared = cf.Scanner((9, 8, 7), **_SCANNER, incidence=is_surface, sigma_position=_SIGMA)
            inspect(fit(points, scanner=shared))
        np.savetxt("points.xyz", points)
        command(f"fit {name} points.xyz --robust --write checked.ply")


def batch(name: str) -> None:
    """Plain and robust batches, and the search of a scene."""
    for dimension in models_of(name):
        points = simulated(name, dimension)
        for robust in None, True:
            _fit_batch(name, points, robust=robust)
        _find(name, points)


def batch_options(name: str) -> None:
    """Batches with covariances, with conditions on the fields, or with both."""
    for dimension in models_of(name):
        points = simulated(name, dimension)
        for errors, known, robust in _kinds(name, points):
            if errors or known:
                _fit_batch(name, points, **errors, **known, robust=robust)
                if robust:
                    _find(name, points, **errors, **known)
        if dimension == 3 and model_of(name, dimension).rows == 1:
            _fit_batch(name, points, scanner=cf.Scanner((9, 8, 7), **_SCANNER, incidence=True))


def _fit_batch(name: str, points: Floats, **options: Any) -> None:
    inspect(cf.fit_batch(name, points, np.arange(len(points)) % 2, **options))


def _find(name: str, points: Floats, **options: Any) -> None:
    if name in _IN_SCENES:
        inspect(cf.find_shapes(name, points, **options))


def _kinds(name: str, points: Floats) -> Iterator[tuple[Any, Any, bool | None]]:
    """The eight sets of options that have kernels of their own: errors, known fields, robust."""
    dimension = points.shape[1]
    covariance = _SIGMA**2 * np.diag(np.linspace(1, 2, dimension))
    fields = model_of(name, dimension).fields
    # The rows of all fields have the same types. A cone's radius would move with its inliers.
    size = "half_angle" if name == "cone" else "radius"
    field = next((each for each in fields if each.endswith(size)), next(iter(fields)))
    value = getattr(getattr(cf, f"fit_{name}")(points).shape, field)
    known = {"hold": {field: value}}
    return itertools.product([{}, {"cov": covariance}], [{}, known], [None, True])


def simulated(name: str, dimension: int, count: int = _COUNT) -> Floats:
    """Noisy points on the shape, with one in fifty beside it."""
    rng = np.random.default_rng(0)
    turn = rng.uniform(0, 2 * np.pi, count)
    u = rng.uniform(-1, 1, count)
    ring = np.sqrt(1 - u * u)
    profiles: dict[str, tuple[Any, Any]] = {  # the distance from the z axis, and the height
        "circle": (1.0, 0.0),
        "cone": (1 + u / 2, u),
        "cylinder": (1.0, u),
        "ellipse": (1.0, 0.0),
        "ellipsoid": (ring, u / 2),
        "line": (u, 0.0),
        "paraboloid": (np.sqrt(1 + u), (1 + u) / 2),
        "plane": (np.sqrt(1 + u), 0.0),
        "sphere": (ring, u),
        "torus": (1 + np.cos(np.pi * u) / 3, np.sin(np.pi * u) / 3),
    }
    radius, z = profiles[name]
    stretch = {"ellipse": 2.0, "ellipsoid": 2.0, "line": 0.0}.get(name, 1.0)
    points = np.c_[radius * np.cos(turn), stretch * radius * np.sin(turn), z + np.zeros(count)]
    noise = rng.normal(0, _SIGMA, (count, 3))
    noise[::50] *= 10
    return np.ascontiguousarray((points + noise)[:, :dimension])
