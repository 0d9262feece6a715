"""The argument that says which variance component each observation belongs to."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.engine.variance_components import by_groups
from cofactor.engine.weighting import Components
from cofactor.errors import InputError
from cofactor.linalg.symmetric import SymmetricMatrix


class Labels(NamedTuple):
    """The `names` of the components, and the number of each flattened observation's."""

    names: list[Any]
    numbers: Indices

    @classmethod
    def of(
        cls,
        labels: object,
        shape: tuple[int, ...],
        name: str,
        stored: tuple[Indices, Indices] | None = None,
    ) -> "Labels":
        """From a label for each observation; for a table, also one a row or one a column.

        Of a sparse table, only the `stored` rows and columns are observations.
        """
        given = np.asarray(labels, object)
        if len(shape) == 2 and given.shape == shape[:1]:
            if shape[0] == shape[1]:
                raise InputError(
                    f"{name} has {shape[0]} entries, which could be one a row or one a column; "
                    f"give it the shape ({shape[0]}, 1) or (1, {shape[1]})"
                )
            given = given[:, None]
        by_lines = (shape[1:], (shape[0], 1), (1, *shape[1:])) if len(shape) == 2 else ()
        if given.shape not in (shape, *by_lines):
            raise InputError(f"{name} has shape {given.shape}, but the observations have {shape}")
        numbers: dict[Hashable, int] = {}  # in the order in which the labels first appear
        each = [numbers.setdefault(label, len(numbers)) for label in given.ravel().tolist()]
        table = np.broadcast_to(np.reshape(each, given.shape), shape)
        return cls(list(numbers), table.ravel() if stored is None else table[stored])

    def components(self, cov: SymmetricMatrix, group_of: Indices | None = None) -> Components:
        """The components, once `cov` is known to link no two. `group_of` is as for `by_groups`."""
        weights = np.random.default_rng(0).uniform(1, 2, len(self.numbers))
        for number in range(len(self.names)):
            own = self.numbers == number
            reached = np.flatnonzero(~own & (cov @ (own * weights) != 0))
            if len(reached):
                j = int(reached[0])
                column = cov @ (np.arange(len(own)) == j)
                i, j = sorted((int(np.argmax(np.abs(column) * own)), j))
                first, second = (self.names[self.numbers[k]] for k in (i, j))
                raise InputError(f"cov[{i}, {j}] links the groups {first!r} and {second!r}")
        return Components(self.names, by_groups(self.numbers, group_of))


def each_observation(labels: Labels | None, factors: Floats | None) -> Floats | None:
    """The factor on each observation's variance, from those of the components."""
    return None if labels is None or factors is None else factors[labels.numbers]
