"""Applies the prism constant and the scale factor."""

import numpy as np

from cofactor.io.books.book import Book
from cofactor.io.books.readings import Readings
from cofactor.network.model.observation_types import CODES


def reduce_distances(readings: Readings, book: Book) -> None:
    """Add the prism constant c, and then scale by k.

    The factor takes the ground to a map's grid, so it scales a sight's run and leaves its rise.
    With the zenith angle z, a horizontal distance s and a slope distance d become

        s′ = k (s + c |sin z|),      d′ = (d + c) √(k² sin² z + cos² z),      tan z′ = k tan z.

    A distance without a zenith angle is taken as level.
    """
    if not readings.prism.any() and (readings.scale == 1).all():
        return
    rows = readings.rows_of("distance", "slope_distance")
    is_sloping = readings.kind[rows] == CODES["slope_distance"]
    zenith = readings.zenith_angles(rows)
    k = readings.scale[rows]
    book.doubt(
        is_sloping & np.isnan(zenith) & (k != 1),
        readings.line[rows],
        "this slope distance has no zenith angle, so the scale factor applies to its rise as well",
    )
    zenith = np.nan_to_num(zenith, nan=np.pi / 2)
    sine, cosine = np.abs(np.sin(zenith)), np.cos(zenith)
    readings.value[rows] += readings.prism[rows] * np.where(is_sloping, 1.0, sine)
    readings.value[rows] *= np.where(is_sloping & (k != 1), np.hypot(k * sine, cosine), k)

    rows = readings.rows_of("zenith_angle")
    rows = rows[readings.scale[rows] != 1]
    zenith = readings.value[rows]
    scaled = np.arctan2(readings.scale[rows] * np.sin(zenith), np.cos(zenith))
    readings.value[rows] = scaled % (2 * np.pi)
