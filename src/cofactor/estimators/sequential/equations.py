"""Normal equations as a caller gets them: checked, with names and with approximate values.

The algebra is that of `engine/linear/normal_equations.py`, whose unknowns are numbered, and are the
corrections to those values.
"""

import dataclasses
import operator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from cofactor.arrays import Floats, Matrix, finite_array, finite_matrix, finite_vector, read_only
from cofactor.engine.datum import Datum, NullSpace
from cofactor.engine.linear.normal_equations import NormalEquations as NormalSums
from cofactor.engine.results.record import Adjusted
from cofactor.errors import InputError
from cofactor.estimators.arguments import linear_model
from cofactor.estimators.sequential.names import Names, as_names, places, required_places, union
from cofactor.estimators.sequential.reduction import Stage
from cofactor.estimators.sequential.solution import (
    NOT_SUMS,
    NormalSolution,
    SummedObservations,
    require_sound,
    warn_of_cancellation,
)
from cofactor.linalg.matrices import dense, entries
from cofactor.memory import require_dense, within_memory
from cofactor.stochastic import Covariance

# Dense groups with different unknowns have a sum with empty blocks. Past this order it is sparse.
_DENSE_UP_TO = 200
_UNSYMMETRIC_FROM = 1e-10  # of √(N_ii N_jj); a file with twelve digits stays below it
_NEGATIVE_FROM = 1e-8  # of the terms of a diagonal entry; half of the digits, so no rounding


class _Unknowns(NamedTuple):
    """What is known of the unknowns, beside the sums."""

    names: Names
    x0: Floats  # NaN where none was given, which counts as 0
    are_named: bool  # or else numbered by default, and so are expected to be the same in all groups
    eliminated: Names

    @property
    def origin(self) -> Floats:
        return np.nan_to_num(self.x0)


class NormalEquations:
    """N = Aᵀ W A, b = Aᵀ W l and omega = lᵀ W l: all that an adjustment needs of some observations.

    They are values, which never change and can be pickled. `first + second` are those of two
    independent groups together, and `whole - part` takes a group out again. Unknowns are matched by
    name, and those that are new come last. `from_observations` is the usual way to make them.

    Parameters
    ----------
    N : (u, u) symmetric, dense or sparse. Sparse equations stay sparse.
    b : (u,)
    omega : lᵀ W l
    count : the number of observations, less one for each unknown that was eliminated
    names : one for each unknown, all integers or all strings; by default 0, 1, 2, ...
    x0 : approximate values, for which l stands for l − A x0 in b and omega. The solution is still
        x itself. Large unknowns such as coordinates need them, or omega is lost in rounding.

    Examples
    --------
    >>> import cofactor as cf
    >>> first = cf.NormalEquations.from_observations([[1, 0], [1, 1]], [0.1, 0.9], sigma=0.1)
    >>> second = cf.NormalEquations.from_observations([[1, 2], [1, 3]], [2.1, 2.9], sigma=0.1)
    >>> joint = (first + second).solve()
    >>> joint.x.round(3), joint.std.round(3), joint.dof
    (array([0.06, 0.96]), array([0.106, 0.057]), 2)
    """

    _sums: NormalSums
    _unknowns: _Unknowns
    _weighted: bool

    def __init__(
        self,
        N: Any,
        b: ArrayLike,
        omega: float,
        count: int,
        *,
        names: Any = None,
        x0: ArrayLike | None = None,
    ) -> None:
        self._sums = _given_sums(N, b, omega, count)
        self._unknowns = _given_unknowns(names, x0, self._sums.unknowns)
        self._weighted = True

    @classmethod
    def from_observations(
        cls,
        A: Any,
        l: ArrayLike,
        *,
        sigma: ArrayLike | None = None,
        cov: Any = None,
        weights: Any = None,
        names: Any = None,
        x0: ArrayLike | None = None,
    ) -> Self:
        """Those of l + v = A x, with the arguments of `gauss_markov`.

        The group need not determine its unknowns. No observation may be exact.
        """
        A, observed, covariance = linear_model(A, l, sigma, cov, weights)
        unknowns = _given_unknowns(names, x0, A.shape[1])
        with within_memory(), np.errstate(over="ignore", invalid="ignore"):
            sums = _summed(A, observed - A @ unknowns.origin, covariance)
        if not np.isfinite(sums.magnitudes).all():
            raise InputError("the normal equations overflow; rescale the model")
        return cls._of(sums, unknowns, not (sigma is None and cov is None and weights is None))

    @classmethod
    def _of(cls, sums: NormalSums, unknowns: _Unknowns, weighted: bool) -> Self:
        made = cls.__new__(cls)
        made._sums = sums
        made._unknowns = unknowns
        made._weighted = weighted
        return made

    @property
    def N(self) -> Any:
        """A copy of the normal matrix."""
        return self._sums.N.copy()

    @property
    def b(self) -> Floats:
        """Aᵀ W (l − A x0)."""
        return read_only(self._sums.b)

    @property
    def omega(self) -> float:
        """The weighted sum of squares at `x0`."""
        return self._sums.omega

    @property
    def count(self) -> int:
        """The number of observations, less the rank of what was eliminated."""
        return self._sums.rows

    @property
    def names(self) -> Names:
        """Those of the unknowns, in their order."""
        return read_only(self._unknowns.names)

    @property
    def x0(self) -> Floats:
        """The approximate values. In a sum, each is that of the first group that gave one."""
        return self._unknowns.origin

    def solve(self, *, datum: Datum | None = None) -> NormalSolution:
        """The adjustment of all these observations. `datum` is as for `gauss_markov`."""
        with within_memory():
            solved = self._sums.solve()
        require_sound(self._sums, solved)
        warn_of_cancellation(self._sums, solved)
        adjusted = Adjusted(
            x=self.x0 + solved.x,
            cofactor=solved.cofactor,
            omega=max(solved.omega, 0.0) if solved.dof else 0.0,
            dof=solved.dof,
            iterations=1,
            observations=SummedObservations(),
            null_space=NullSpace(solved.null_space, solved.scale, np.zeros(len(solved.x))),
            weighted=self._weighted,
        )
        return NormalSolution(adjusted.in_datum(datum), self.names)

    def eliminate(self, names: Any) -> "Elimination":
        """Eliminate the unknowns with these names, and keep all that they say about the others.

        It is the Schur complement. No observation that is added later may involve them.
        """
        lost = as_names(names, "names")
        eliminated = required_places(lost, self.names, "these normal equations")
        with within_memory():
            reduction = self._sums.reduced(eliminated)
        require_sound(reduction.own_sums, reduction.own)
        _, x0, _, earlier = self._unknowns
        kept = reduction.kept
        unknowns = _Unknowns(self.names[kept], x0[kept], True, union(earlier, lost))
        remaining = self._of(reduction.remaining, unknowns, self._weighted)
        return Elimination(remaining, Stage(reduction, self._unknowns.names, self.x0))

    def __add__(self, other: "NormalEquations") -> Self:
        if not isinstance(other, NormalEquations):
            return NotImplemented
        unknowns = _joined(self._unknowns, other._unknowns)
        sums = self._sums_over(unknowns) + other._sums_over(unknowns)
        return self._of(sums, unknowns, self._weighted or other._weighted)

    def __radd__(self, other: int) -> Self:
        """Zero adds nothing, which lets Python's `sum` start."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self, other: "NormalEquations") -> Self:
        if not isinstance(other, NormalEquations):
            return NotImplemented
        unknowns = _joined(self._unknowns, other._unknowns)
        required_places(other.names, self.names, "the equations that are subtracted from")
        sums = self._sums_over(unknowns) - other._sums_over(unknowns)
        if sums.rows < 0 or (sums.N.diagonal() < -_NEGATIVE_FROM * sums.magnitudes[:-1]).any():
            raise InputError(NOT_SUMS)
        return self._of(sums, unknowns, self._weighted)

    def __repr__(self) -> str:
        return f"<NormalEquations of {self.count} observations and {len(self.names)} unknowns>"

    def _sums_over(self, unknowns: _Unknowns) -> NormalSums:
        """The sums for these unknowns, which include its own, and at their approximate values."""
        size = len(unknowns.names)
        columns = places(self.names, unknowns.names)
        shift = unknowns.origin[columns] - self.x0
        sums = self._sums.shifted(shift) if shift.any() else self._sums
        if np.array_equal(columns, np.arange(size)):
            return sums
        stays_dense = isinstance(sums.N, np.ndarray) and size <= max(_DENSE_UP_TO, len(columns))
        placed = sums.placed(columns, size)
        return dataclasses.replace(placed, N=dense(placed.N)) if stays_dense else placed


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Elimination:
    """What `NormalEquations.eliminate` gives. It can be pickled.

    Attributes
    ----------
    remaining : the `NormalEquations` of the unknowns that were kept
    """

    remaining: NormalEquations
    _stage: Stage

    def restore(self, solution: NormalSolution) -> NormalSolution:
        """Add the eliminated unknowns to a solution, with their cofactors, by back substitution.

        The solution must be that of `remaining`, or of a sum that includes it. The answer is in its
        datum. It has this stage's unknowns in their first order, and then the solution's others.
        """
        if not isinstance(solution, NormalSolution):
            raise InputError("solution must be what NormalEquations.solve or restore has given")
        return self._stage.restored(solution)

    def __repr__(self) -> str:
        count = len(self._stage.reduction.eliminated)
        return f"<Elimination of {count} unknowns, which leaves {len(self.remaining.names)}>"


def _summed(A: Matrix, l: Floats, cov: Covariance) -> NormalSums:
    """The sums of these rows. Dense weights fill N between the unknowns that they touch."""
    exact = cov._null_rows()
    if exact.shape[0]:
        first = exact[[0]].nonzero()[1]
        raise InputError(
            f"l[{first[0]}] is exact, or a combination with it is, and normal equations have no "
            "weight for that",
            observations=first,
        )
    n, u = A.shape
    if isinstance(A, np.ndarray):
        require_dense(u, u)
        white = cov._whiten(np.column_stack([A, l]))
        whole = white.T @ white
        return NormalSums.of_sums(whole[:u, :u], whole[:u, u], float(whole[u, u]), n)
    weights = cov._sparse_weights()
    if weights is not None and weights.matrix.shape[0] == n:
        return NormalSums.of_rows(A, l, weights.matrix)
    touched = np.unique(A.indices)
    return _summed(dense(A[:, touched]), l, cov).placed(touched, u)


def _given_sums(N: Any, b: ArrayLike, omega: float, count: int) -> NormalSums:
    """The caller's own sums, checked and copied."""
    matrix = finite_matrix(N, "N")
    right = finite_vector(b, "b")
    if matrix.shape != (len(right),) * 2:
        raise InputError(f"N has shape {matrix.shape}, but b has {len(right)} entries")
    diagonal = matrix.diagonal()
    if (diagonal < 0).any():
        raise InputError("N[{0}, {0}] is negative".format(np.argmax(diagonal < 0)))
    i, j, differences = entries(matrix - matrix.T)
    differs = np.abs(differences) > _UNSYMMETRIC_FROM * np.sqrt(diagonal[i] * diagonal[j])
    if differs.any():
        row, column = i[differs][0], j[differs][0]
        raise InputError(f"N[{row}, {column}] differs from N[{column}, {row}]")
    squares = finite_array(omega, "omega")
    if squares.ndim or squares < 0:
        raise InputError(f"omega must be one number that is not negative, but is {omega}")
    if not isinstance(count, int | np.integer) or count < 0:
        raise InputError(f"count must be a whole number that is not negative, but is {count!r}")
    return NormalSums.of_sums(matrix, right, float(squares), operator.index(count))


def _given_unknowns(names: object, x0: ArrayLike | None, count: int) -> _Unknowns:
    checked = np.arange(count) if names is None else as_names(names, "names")
    values = np.full(count, np.nan) if x0 is None else finite_vector(x0, "x0")
    for argument, array in ("names", checked), ("x0", values):
        if len(array) != count:
            raise InputError(f"{argument} has {len(array)} entries, but there are {count} unknowns")
    return _Unknowns(checked, values, names is not None, checked[:0])


def _joined(first: _Unknowns, second: _Unknowns) -> _Unknowns:
    """The unknowns of both, unless one involves what the other has eliminated."""
    are_named = first.are_named or second.are_named
    if not are_named and len(first.names) != len(second.names):
        raise InputError(
            f"one group has {len(first.names)} unknowns and the other {len(second.names)}; "
            "give them names, which say which are the same"
        )
    for one, other in (first, second), (second, first):
        lost = one.names[places(one.names, other.eliminated) >= 0]
        if len(lost):
            raise InputError(
                f"the unknown {lost.item(0)!r} was eliminated from one group, but is in the other; "
                "if it is the same, eliminate it from their sum, and if not, from each group"
            )
    names = union(first.names, second.names)
    x0 = np.full(len(names), np.nan)
    x0[places(second.names, names)] = second.x0
    np.copyto(x0[: len(first.names)], first.x0, where=~np.isnan(first.x0))
    return _Unknowns(names, x0, are_named, union(first.eliminated, second.eliminated))
