"""What a batch needs between two rounds, if its weights depend on the angles of incidence."""

import functools
from collections.abc import Callable

import numpy as np

from cofactor.arrays import Flags, Floats, Indices
from cofactor.compiled.jit import kernel
from cofactor.shapes.geometry.fields import unit_of
from cofactor.shapes.kernels.factory import Kernels
from cofactor.shapes.kernels.traits import Observed, Traits
from cofactor.shapes.solve.incidence import TOLERANCE
from cofactor.shapes.solve.segments import Segments


@functools.cache
def compile_normals(kernels: Kernels) -> Callable[..., Floats]:
    """Make the kernel of a surface."""
    linearise = kernels.passes.linearise

    def normals(observed: Observed, starts: Indices, traits: Traits, found: Segments) -> Floats:
        """(n, 3) the unit normal of each segment's shape at its points; 0 if it has none."""
        first_of_B = len(traits.free) + 1
        table = np.zeros((starts[-1], 1, first_of_B + 3))
        units = np.zeros((starts[-1], 3))
        for s in range(len(starts) - 1):
            if not found.converged[s]:
                continue
            first, stop = starts[s], starts[s + 1]
            points, frame = observed.points[3 * first : 3 * stop], found.frames[s]
            linearise(points, points[:0], frame, found.poses[s], table[first:stop])
            for i in range(first, stop):
                for k in range(3):
                    units[i, k] = unit_of(frame) * table[i, 0, first_of_B + k]
        return units

    return kernel(normals, variant=kernels.name)


def have_settled(found: Segments, x_before: Floats) -> Flags:
    """Mark the segments whose fields have all moved by a negligible share of their precision."""
    variances = np.einsum("mii->mi", found.cofactor) * (found.omega / found.dof)[:, None]
    negligible = TOLERANCE * np.sqrt(variances) + np.spacing(np.abs(found.x))
    return np.all(np.abs(found.x - x_before) <= negligible, axis=1)
