"""The models target = t + L source, between centred coordinates and about a start for L.

The unknowns are t and then those of L, which are zero at the start.
"""

from abc import abstractmethod

import numpy as np

from cofactor.arrays import Floats
from cofactor.estimators.eiv.bilinear import Coefficients, Form
from cofactor.linalg.dense.procrustes import nearest_rotation
from cofactor.transforms.rotations import Convention, angles_of, generators, turned


class Linear(Form):
    """One kind of L, started from the weighted scatter matrices of the source and across the two.

    Attributes
    ----------
    fields : the name and length of each parameter of L that is reported
    span : how many dimensions the source points must span
    """

    shifted = True
    fields: dict[str, int]
    span: int

    def __init__(self, dimension: int) -> None:
        self.varying = dimension

    @abstractmethod
    def start(self, scatter: Floats, across: Floats) -> None: ...

    @abstractmethod
    def linear(self, p: Floats) -> tuple[Floats, Floats]:
        """L, and its derivatives as (unknowns, d, d)."""

    @abstractmethod
    def describe(self, p: Floats, convention: Convention) -> tuple[Floats, Floats]:
        """The reported parameters, and their derivatives."""

    def used(self) -> Floats:
        return np.c_[np.ones((self.varying,) * 2), np.eye(self.varying)]

    def __call__(self, x: Floats) -> Coefficients:
        d = self.varying
        L, changes = self.linear(x[d:])
        derivative = np.zeros((d, d + 1, len(x)))
        derivative[:, -1, :d], derivative[:, :d, d:] = np.eye(d), changes.transpose(1, 2, 0)
        return Coefficients(np.c_[L, -np.eye(d)], -x[:d], derivative)


class Rigid(Linear):
    """A rotation. The start is that of Umeyama (1991)."""

    def __init__(self, dimension: int) -> None:
        super().__init__(dimension)
        self.fields, self.span = {"angles": len(generators(dimension))}, dimension - 1
        self._R = np.eye(dimension)

    def start(self, scatter: Floats, across: Floats) -> None:
        self._R = nearest_rotation(across)

    def linear(self, p: Floats) -> tuple[Floats, Floats]:
        turn, velocity = turned(p)
        R = turn @ self._R
        return R, np.tensordot(velocity.T, generators(self.varying), 1) @ R

    def describe(self, p: Floats, convention: Convention) -> tuple[Floats, Floats]:
        turn, velocity = turned(p)
        angles, rates = angles_of(turn @ self._R, convention)
        return angles, rates @ velocity


class Similarity(Rigid):
    """A rotation and a scale, whose unknown is the logarithm, so that it stays positive."""

    def __init__(self, dimension: int) -> None:
        super().__init__(dimension)
        self.fields["scale"], self._scale = 1, 1.0

    def start(self, scatter: Floats, across: Floats) -> None:
        super().start(scatter, across)
        self._scale = float((self._R * across).sum() / scatter.trace())

    def linear(self, p: Floats) -> tuple[Floats, Floats]:
        (R, changes), scale = super().linear(p[:-1]), self._scale * np.exp(min(p[-1], 300))
        return scale * R, scale * np.concatenate([changes, [R]])

    def describe(self, p: Floats, convention: Convention) -> tuple[Floats, Floats]:
        (angles, rates), scale = super().describe(p[:-1], convention), self._scale * np.exp(p[-1])
        J = np.pad(rates, (0, 1))
        J[-1, -1] = scale
        return np.append(angles, scale), J


class Affine(Linear):
    """Any matrix, row by row."""

    def __init__(self, dimension: int) -> None:
        super().__init__(dimension)
        self.fields, self.span = {"linear": dimension**2}, dimension
        self._L: Floats = np.eye(dimension)

    def start(self, scatter: Floats, across: Floats) -> None:
        self._L = np.asarray(np.linalg.solve(scatter, across.T).T, np.float64)

    def linear(self, p: Floats) -> tuple[Floats, Floats]:
        shape = self._L.shape
        return self._L + p.reshape(shape), np.eye(len(p)).reshape(-1, *shape)

    def describe(self, p: Floats, convention: Convention) -> tuple[Floats, Floats]:
        return self._L.ravel() + p, np.eye(len(p))


MODELS: dict[str, type[Linear]] = {"rigid": Rigid, "similarity": Similarity, "affine": Affine}
