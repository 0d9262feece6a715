"""The arguments of a batch, as the stacks that `fits.py` describes.

A fault of shape, or one in what all problems share, is an error of the call. A faulty value of one
problem is left for that problem to fail on.
"""

from typing import Any, NamedTuple

import numpy as np

from cofactor.arrays import Floats, read_only, real_array, require_finite
from cofactor.errors import InputError
from cofactor.estimators.small.linear import covariance_roots
from cofactor.stochastic.arguments import (
    are_in_range,
    from_matrix,
    parse_sigma,
    require_at_most_one,
)


def stacks(**given: tuple[object, str]) -> tuple[int, list[Floats]]:
    """The number of problems, and a stack of each argument.

    Each comes with the names of its axes in one problem, such as "n, u". It has one more in front,
    unless all problems share it.
    """
    arrays = []
    lengths: dict[str, tuple[str, int]] = {}  # of each axis, with the argument that first had it
    for name, (value, layout) in given.items():
        array = real_array(value, name)
        axes = layout.split(", ")
        if array.ndim not in (len(axes), len(axes) + 1):
            raise InputError(
                f"{name} must have shape (k, {layout}), or ({layout}) if all problems share it, "
                f"but has {array.shape}"
            )
        for axis, length in zip(reversed(["k", *axes]), reversed(array.shape), strict=False):
            other, expected = lengths.setdefault(axis, (name, length))
            if length != expected:
                raise InputError(f"{name} has {axis} = {length}, but {other} has {expected}")
            if axis != "k" and not length:
                raise InputError(f"{name} is empty: it has shape {array.shape}")
        if array.ndim == len(axes):
            require_finite(array, name)
            array = array[None]
        arrays.append(_doubles(array))
    if "k" not in lengths:
        raise InputError(f"neither {' nor '.join(given)} has a first axis that counts the problems")
    return lengths["k"][1], arrays


class StackedErrors(NamedTuple):
    """The checked shape of `sigma` or of `cov`, for observations of the `shape` (n,) or (n, m).

    Attributes
    ----------
    values : standard deviations with an axis more than `shape`, any of which may have length 1; or
        covariances (k, rows, m, m), of which a vector has a single row
    """

    name: str
    values: Floats
    shape: tuple[int, ...]
    are_deviations: bool

    @classmethod
    def of(
        cls, sigma: object, cov: object, count: int, shape: tuple[int, ...], suffix: str = ""
    ) -> "StackedErrors":
        """From the arguments "sigma" and "cov" with this suffix, for `count` problems."""
        sigma_name, cov_name = f"sigma{suffix}", f"cov{suffix}"
        require_at_most_one(sigma, cov, sigma_name, cov_name)
        if cov is None:
            return cls(sigma_name, _deviations(sigma, count, shape, sigma_name), shape, True)
        return cls(cov_name, _covariances(cov, count, shape, cov_name), shape, False)

    def argument(self, problem: int) -> dict[str, Any]:
        """What a single call takes for one problem."""
        own = self.values[min(problem, len(self.values) - 1)]
        if self.are_deviations:
            return {self.name: np.broadcast_to(own, self.shape)}
        return {self.name: own[0] if len(own) == 1 else own}

    def roots(self, start: int, stop: int) -> Floats:
        """For a vector and these problems, the `sigma` of `linear_fits`."""
        own = part(self.values, start, stop)
        if self.are_deviations:
            return read_only(np.where(are_in_range(own), own, np.nan)[:, None])
        return read_only(covariance_roots(own[:, 0]))

    def by_row(self, start: int, stop: int) -> Floats:
        """For these problems, the errors Q of a table. A vector counts as one column."""
        own = part(self.values, start, stop)
        if self.are_deviations:
            variances = np.square(np.where(are_in_range(own), own, np.nan))
            variances = variances.reshape(*own.shape[:2], 1, -1)
            return np.broadcast_to(variances, (*variances.shape[:3], (*self.shape, 1)[1]))
        roots = covariance_roots(own.reshape(-1, *own.shape[2:]))
        return np.where(np.isnan(roots[:, 0, 0]).reshape(*own.shape[:2], 1, 1), np.nan, own)


def part(stack: Floats, start: int, stop: int) -> Floats:
    """Some problems of a stack, or the one item that they share."""
    return stack if len(stack) == 1 else stack[start:stop]


def table_errors(parts: list[StackedErrors], start: int, stop: int) -> Floats:
    """The errors Q of a table whose independent parts stand side by side, for these problems."""
    arrays = [each.by_row(start, stop) for each in parts]
    width = sum(array.shape[3] for array in arrays)
    are_variances = all(each.are_deviations for each in parts)
    leading = np.broadcast_shapes(*(array.shape[:2] for array in arrays))
    Q = np.zeros((*leading, 1 if are_variances else width, width))
    first = 0
    for each, array in zip(parts, arrays, strict=True):
        own = slice(first, first + array.shape[3])
        if are_variances:
            Q[..., own] = array
        else:
            Q[..., own, own] = array * np.eye(array.shape[3]) if each.are_deviations else array
        first = own.stop
    return read_only(Q)


def _deviations(sigma: object, count: int, shape: tuple[int, ...], name: str) -> Floats:
    """Any form that a single call takes, for all problems; or one of those for each, stacked."""
    given = real_array(1.0 if sigma is None else sigma, name)
    full = count, *shape
    if given.ndim == len(full):
        readings = [given.shape]
    else:
        readings = [(1, *inner) for inner in _readings(given.shape, shape)]
        if given.shape[:1] == (count,):
            readings += [(count, *inner) for inner in _readings(given.shape[1:], shape)]
    fitting = {
        each for each in readings if all(a in (1, b) for a, b in zip(each, full, strict=True))
    }
    if not fitting:
        raise InputError(f"{name} has shape {given.shape}, but the observations have shape {full}")
    if len(fitting) > 1 and given.size and given.min() != given.max():
        options = " or ".join(map(str, sorted(fitting)))
        raise InputError(f"{name} could be meant in several ways; give it the shape {options}")
    values = given.reshape(min(fitting))
    if len(values) == 1 < count:
        parse_sigma(values[0], values.shape[1:], name).checked()
    return _doubles(values)


def _readings(given: tuple[int, ...], shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The ways to give a shape as many axes as the observations have."""
    if len(given) == len(shape):
        return [given]
    if not given:
        return [(1,) * len(shape)]
    return [(*given, 1), (1, *given)] if len(given) == 1 else []


def _covariances(cov: object, count: int, shape: tuple[int, ...], name: str) -> Floats:
    """One for all problems, or one for each; for a table also one for each row."""
    given = real_array(cov, name)
    n, m = shape[0], shape[-1]
    layouts: dict[tuple[int, ...], tuple[int, int]] = {(m, m): (1, 1)}
    if len(shape) == 1:
        layouts[count, m, m] = count, 1
    else:
        layouts |= {(n, m, m): (1, n), (count, 1, m, m): (count, 1), (count, n, m, m): (count, n)}
    if given.shape not in layouts:
        options = " or ".join(map(str, layouts))
        raise InputError(f"{name} must have shape {options}, but has {given.shape}")
    values = _doubles(given.reshape(*layouts[given.shape], m, m))
    if len(values) == 1 < count and np.isnan(covariance_roots(values[0])[:, 0, 0]).any():
        from_matrix(given, name)  # raises an error, unless it is only singular
    return values


def _doubles(array: Floats) -> Floats:
    return read_only(np.ascontiguousarray(array, np.float64))
