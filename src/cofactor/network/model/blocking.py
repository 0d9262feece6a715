"""The argument `blocks`, and the kind of factor that it stands for."""

import functools
import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from cofactor.arrays import Indices
from cofactor.engine.parameters import Parameters
from cofactor.errors import InputError
from cofactor.extras import optional
from cofactor.linalg.sparse.factor import FactorKind, SparseFactor
from cofactor.network.data import arguments
from cofactor.network.data.columns import NetworkData

BlocksLike: TypeAlias = int | Mapping[Any, Hashable] | Iterable[Hashable] | None

# Each block costs the scheduler a few tasks in every solve, and their tree is found by dense
# algebra. So many are enough for a billion points.
_MOST_BLOCKS = 4096
_WANTED = "blocks must be a positive integer or a label for each point"


def in_blocks(survey: NetworkData, blocks: BlocksLike) -> NetworkData:
    """The same survey, to be adjusted in these blocks."""
    if blocks is None:
        return survey
    if isinstance(blocks, numbers.Integral) and not isinstance(blocks, bool) and int(blocks) >= 1:
        count = int(blocks)
        cut: int | Indices = count
    else:
        cut = _numbered(survey, _labels(survey, blocks))
        count = int(cut.max(initial=0)) + 1
    if count > _MOST_BLOCKS:
        raise InputError(f"there may be at most {_MOST_BLOCKS:,} blocks, not {count:,}")
    if count == 1:
        return survey
    optional("dask", "dask", "an adjustment in blocks")
    return survey._replace(blocks=cut)


def factor_kind(survey: NetworkData, parameters: Parameters) -> FactorKind:
    """What factorises the normal equations of these unknowns, whose first owners are the points."""
    if survey.blocks is None:
        return SparseFactor
    from cofactor.linalg.sparse.blocking.factor import BlockedFactor

    name = functools.partial(_name_of_block, survey, parameters)
    return functools.partial(BlockedFactor, blocks=survey.blocks, name=name)


def _name_of_block(survey: NetworkData, parameters: Parameters, unknown: int) -> str:
    """What a message calls the block that eliminates this unknown."""
    if unknown >= parameters.size:
        return survey.prefixed("a block of auxiliary unknowns")
    return survey.prefixed(f"the block with {parameters.describe(unknown)}")


def _labels(survey: NetworkData, blocks: Any) -> list[Any]:
    """The label of each point. None leaves a point to its neighbours."""
    names = survey.points.names
    if hasattr(blocks, "keys"):  # a mapping, or a pandas Series
        given = dict(blocks.items())
        by_name = dict(zip(arguments.texts(list(given), "blocks"), given.values(), strict=True))
        if strangers := by_name.keys() - set(names):
            raise InputError(f"blocks has a label for {min(strangers)!r}, which is no point")
        return [by_name.get(name) for name in names]
    if isinstance(blocks, str | bytes) or not np.iterable(blocks):
        raise InputError(f"{_WANTED}, but is {blocks!r}")
    labels = blocks.tolist() if isinstance(blocks, np.ndarray) else list(blocks)
    if len(labels) != len(names):
        raise InputError(f"{_WANTED}, but has {len(labels):,} labels for {len(names):,} points")
    return labels


def _numbered(survey: NetworkData, labels: list[Any]) -> Indices:
    """The labels as numbers from 0, with −1 for None and NaN."""
    number_of: dict[Hashable, int] = {}
    numbered = np.full(len(labels), -1)
    for point, label in enumerate(labels):
        try:
            if label is not None and label == label:
                numbered[point] = number_of.setdefault(label, len(number_of))
        except (TypeError, ValueError):
            raise InputError(f"{_WANTED}, but {survey.point(point)} has {label!r}") from None
    return numbered
