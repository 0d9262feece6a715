"""The models target = t + L source, between centred coordinates.

As conditions on the row p = [source target] of a common point, that is [L −I] p = −t. The unknowns
are t and then those of L. Each model is built about a closed-form start for L, at which its own
unknowns are zero. So no rotation is near a singularity of its parameters, however large it is.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.parameters import Blocks, Parameters
from cofactor.estimators.eiv.bilinear import Coefficients, Form
from cofactor.linalg.dense.procrustes import nearest_rotation
from cofactor.transforms.rotations import GENERATORS, Convention, angles_of, rotation_by

AXES = "xyz"

_LARGEST_LOG_SCALE = 300  # a wild trial step then gives a finite L, and is rejected for its cost


class WithDerivatives(NamedTuple):
    """A function of the unknowns of L. The last axis of its `derivatives` runs over those."""

    values: Floats
    derivatives: Floats


class TransformationForm(Form):
    """One kind of L, with its start.

    Parameters
    ----------
    scatter : (d, d) the covariance matrix of the source points
    across : (d, d) that of the target points with the source points

    Attributes
    ----------
    name : what `fit_transform` calls the model
    """

    name: ClassVar[str]
    shifted = True

    def __init__(self, scatter: Floats, across: Floats) -> None:
        self.dimension = len(scatter)
        self.varying = self.dimension

    @staticmethod
    @abstractmethod
    def span(dimension: int) -> int:
        """How many dimensions the source points must span to determine L."""

    @abstractmethod
    def blocks_of_linear(self) -> dict[str, tuple[str, ...]]:
        """The names of the parameter blocks of L, each with those of its components."""

    @abstractmethod
    def linear(self, p: Floats) -> WithDerivatives:
        """L for its unknowns p."""

    @abstractmethod
    def reported(self, p: Floats, convention: Convention) -> WithDerivatives:
        """What a result has in place of p: angles and a scale, or the entries of L."""

    @abstractmethod
    def by_name(self, reported: Floats) -> dict[str, Floats | float]:
        """Copies of such values, under the names of the result's members."""

    def linear_at_start(self) -> Floats:
        """The L of the closed form."""
        count = sum(map(len, self.blocks_of_linear().values()))
        return self.linear(np.zeros(count)).values

    def parameters(self, x: Floats | None = None) -> Parameters:
        """The unknowns as named blocks, with the values x; by default those of the start."""
        layout = {"translation": tuple(AXES[: self.dimension]), **self.blocks_of_linear()}
        kinds = []
        first = 0
        for name, components in layout.items():
            size = len(components)
            values = np.zeros(size) if x is None else x[first : first + size]
            kinds.append(Blocks(name, values[None], components))
            first += size
        return Parameters(*kinds)

    def used(self) -> Floats:
        d = self.dimension
        return np.hstack([np.ones((d, d)), np.eye(d)])

    def __call__(self, x: Floats) -> Coefficients:
        d = self.dimension
        identity = np.eye(d)
        L, L_derivatives = self.linear(x[d:])
        derivative = np.zeros((d, d + 1, len(x)))
        derivative[:, :d, d:] = L_derivatives
        derivative[:, d, :d] = identity
        return Coefficients(np.hstack([L, -identity]), -x[:d], derivative)


class Rigid(TransformationForm):
    """A rotation: that by the rotation vector p, after the start of Umeyama (1991)."""

    name = "rigid"

    def __init__(self, scatter: Floats, across: Floats) -> None:
        super().__init__(scatter, across)
        self._first_rotation = nearest_rotation(across)

    @staticmethod
    def span(dimension: int) -> int:
        return dimension - 1

    def blocks_of_linear(self) -> dict[str, tuple[str, ...]]:
        if self.dimension == 2:
            return {"rotation": ("the angle",)}
        return {"rotation": tuple(f"the angle about {axis}" for axis in AXES)}

    def linear(self, p: Floats) -> WithDerivatives:
        turn = rotation_by(p)
        R = turn.R @ self._first_rotation
        by_increment = (GENERATORS[self.dimension] @ R).transpose(1, 2, 0)
        return WithDerivatives(R, by_increment @ turn.jacobian)

    def reported(self, p: Floats, convention: Convention) -> WithDerivatives:
        turn = rotation_by(p)
        angles = angles_of(turn.R @ self._first_rotation, convention)
        return WithDerivatives(angles.values, angles.jacobian @ turn.jacobian)

    def by_name(self, reported: Floats) -> dict[str, Floats | float]:
        return {"angles": reported.copy()}


class Similarity(Rigid):
    """A rotation and a scale. The last unknown is a logarithm, so the scale stays positive."""

    name = "similarity"

    def __init__(self, scatter: Floats, across: Floats) -> None:
        super().__init__(scatter, across)
        self._first_scale = float((self._first_rotation * across).sum() / scatter.trace())

    def blocks_of_linear(self) -> dict[str, tuple[str, ...]]:
        return super().blocks_of_linear() | {"scale": ("the logarithm",)}

    def linear(self, p: Floats) -> WithDerivatives:
        R, by_rotation = super().linear(p[:-1])
        scale = self._scale(p[-1])
        return WithDerivatives(scale * R, scale * np.concatenate([by_rotation, R[..., None]], -1))

    def reported(self, p: Floats, convention: Convention) -> WithDerivatives:
        angles, by_rotation = super().reported(p[:-1], convention)
        scale = self._scale(p[-1])
        derivatives = np.zeros((len(p), len(p)))
        derivatives[:-1, :-1] = by_rotation
        derivatives[-1, -1] = scale
        return WithDerivatives(np.append(angles, scale), derivatives)

    def by_name(self, reported: Floats) -> dict[str, Floats | float]:
        return super().by_name(reported[:-1]) | {"scale": float(reported[-1])}

    def _scale(self, logarithm: float) -> float:
        return self._first_scale * np.exp(min(logarithm, _LARGEST_LOG_SCALE))


class Affine(TransformationForm):
    """Any matrix. Its unknowns are added, row by row, to the start by linear regression."""

    name = "affine"

    def __init__(self, scatter: Floats, across: Floats) -> None:
        super().__init__(scatter, across)
        self._first_matrix = np.asarray(np.linalg.solve(scatter, across.T).T, np.float64)

    @staticmethod
    def span(dimension: int) -> int:
        return dimension

    def blocks_of_linear(self) -> dict[str, tuple[str, ...]]:
        axes = AXES[: self.dimension]
        return {"linear map": tuple(f"entry {row}{column}" for row in axes for column in axes)}

    def linear(self, p: Floats) -> WithDerivatives:
        d = self.dimension
        L = self._first_matrix + p.reshape(d, d)
        return WithDerivatives(L, np.eye(d * d).reshape(d, d, d * d))

    def reported(self, p: Floats, convention: Convention) -> WithDerivatives:
        return WithDerivatives(self._first_matrix.ravel() + p, np.eye(len(p)))

    def by_name(self, reported: Floats) -> dict[str, Floats | float]:
        return {"linear": reported.reshape(self.dimension, self.dimension).copy()}


MODELS: dict[str, type[TransformationForm]] = {
    "rigid": Rigid,
    "similarity": Similarity,
    "affine": Affine,
}
