"""Scans in Dask's arrays or DataFrames, which stay on the workers.

A task takes one whole scan, and only a sample of it comes back.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from numpy.typing import NDArray

from cofactor.linalg.sampling import stratified_sample
from cofactor.registration.arguments import checked_scan
from cofactor.registration.starts import POINTS_FOR_A_MEDIAN

Answer = TypeVar("Answer")


def on_workers(
    function: Callable[[int, Any], Answer], scans: Mapping[int, Any]
) -> dict[int, Answer]:
    """The function's answer to the number and the points of each scan, on the current scheduler."""
    if not scans:
        return {}
    import dask

    tasks = [dask.delayed(functools.partial(function, k))(points) for k, points in scans.items()]
    return dict(zip(scans, dask.compute(*tasks), strict=True))


def checked_few(scan: int, value: Any) -> NDArray[Any] | None:
    """Check a scan, and give the points from which `frame_of` would take its medians."""
    points = checked_scan(value, f"scans[{scan}]")
    if points is None or len(points) <= POINTS_FOR_A_MEDIAN:
        return points
    return points[stratified_sample(len(points), POINTS_FOR_A_MEDIAN)]
