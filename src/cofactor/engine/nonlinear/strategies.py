"""Strategies that find a better step than the Gauss-Newton one, with the factor at hand.

Each sees the `Move` that the loop is about to make. The first that has a trial wins; the loop then
accepts or rejects that trial as it would any other. So no strategy changes where the minimum is.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.linear.solution import Solution
from cofactor.engine.model import Linearisation
from cofactor.engine.nonlinear.loop import GOOD_RATIO, POOR_RATIO, tolerance_for
from cofactor.engine.nonlinear.system import LinearStep, System
from cofactor.linalg.symmetric import SymmetricMatrix


class Trial(NamedTuple):
    """Where a step leads. A trial without a system has an infinite cost, and is rejected."""

    system: System | None
    cost: float


class Move(Protocol):
    """A step from a system, with the means to try other steps from there."""

    @property
    def system(self) -> System: ...

    @property
    def step(self) -> LinearStep: ...

    @property
    def solution(self) -> Solution:
        """The linear solution behind `step`. If that is damped, it has further rows."""

    def trial(self, dx: Floats) -> Trial:
        """Linearise after the step dx, and take the cost there."""

    def linearise(self, dx: Floats) -> Linearisation | None:
        """The model alone after the step dx, which costs less than a trial."""

    def achieves(self, trial: Trial, ratio: float) -> bool:
        """Whether the cost has fallen by this share of the reduction that `step` predicts."""

    def in_datum(self, dx: Floats) -> Floats:
        """A step, less what it does to the datum."""

    def damping_diagonal(self) -> Floats:
        """The weights with which damping measures a step."""


class Strategy(ABC):
    """A way to take a step. One instance serves one adjustment, and may remember its steps."""

    @abstractmethod
    def advance(self, move: Move) -> Trial | None:
        """The trial to put before the loop, or None to leave the move to the next strategy."""


class Proposal(Strategy):
    """A strategy that proposes another step, which is taken if it does not do poorly."""

    # Near the minimum rounding hides a rise of the cost, but the next step shows it by being no
    # shorter. A few such steps occur in any iteration; after so many the strategy is given up.
    _MOST_MISSTEPS = 4

    def __init__(self) -> None:
        self._missteps = 0
        self._last_reduction = np.inf  # as predicted for the last step, if that was replaced

    @abstractmethod
    def propose_step(self, move: Move) -> Floats | None:
        """A step to try in place of `move.step.dx`, or None."""

    def advance(self, move: Move) -> Trial | None:
        if move.step.predicted_reduction >= self._last_reduction:
            self._missteps += 1
        self._last_reduction = np.inf
        if self._missteps >= self._MOST_MISSTEPS:
            return None
        dx = self.propose_step(move)
        if dx is None:
            return None
        trial = move.trial(move.in_datum(dx))
        if not move.achieves(trial, POOR_RATIO):
            return None
        self._last_reduction = move.step.predicted_reduction
        return trial


class AndersonAcceleration(Proposal):
    """Anderson's (1965) extrapolation, for steps that shrink slowly, as with large residuals.

    With the differences ΔX of the last iterates and ΔF of their steps, γ minimises ‖dx − ΔF γ‖ in
    the metric of the normal equations, and the proposal is dx − (ΔX + ΔF) γ. That takes
    differences of x, so it is for unknowns whose steps are added.
    """

    _DEPTH = 4  # earlier steps; older ones describe another place, and make ΔF ill-conditioned
    _SLOW_FROM = 1e-3  # a step over the one before; below it the iteration needs no help
    _DEPENDENT_UP_TO = 1e-8  # a singular value of ΔF, over the largest: half the digits are lost

    def __init__(self) -> None:
        super().__init__()
        self._history: list[tuple[Floats, Floats]] = []

    def propose_step(self, move: Move) -> Floats | None:
        system = move.system
        dx = move.step.dx
        depth = min(self._DEPTH, len(dx))
        self._history = [*self._history[-depth:], (system.x, dx)]
        if len(self._history) == 1:
            return None

        iterates, steps = np.transpose(self._history, (1, 2, 0))  # a column an iteration
        own = system.linearisation
        white = own.cov._whiten((system.A @ steps)[: len(own.l)])
        if np.linalg.norm(white[:, -1]) < self._SLOW_FROM * np.linalg.norm(white[:, -2]):
            return None
        gamma = np.linalg.lstsq(np.diff(white), white[:, -1], rcond=self._DEPENDENT_UP_TO)[0]
        return dx - np.diff(iterates + steps) @ gamma


class Chords(Proposal):
    """The chord method (Kelley 1995): further steps that reuse the factor of the last one.

    Each is N₀⁻¹ Aᵀ W l, with the old normal matrix N₀ but A and l from a new linearisation. So they
    end at the same minimum, and each costs a solve in place of a factorisation. The covariance
    must not depend on x.
    """

    _FROM_UNKNOWNS = 1000  # with fewer, a factorisation costs no more than a linearisation
    _MOST = 8  # about as many solves and linearisations as one factorisation costs
    _CONTRACTION = 0.05  # of the size; a chord that shrinks less shows that N₀ is out of date
    _MARGIN = 0.01  # of a negligible step's size, so that the next factorisation is the last

    def __init__(self) -> None:
        super().__init__()
        self._weights: SymmetricMatrix | None = None

    def propose_step(self, move: Move) -> Floats | None:
        system = move.system
        solution = move.solution
        dx = move.step.dx
        damped_or_constrained = solution.A.shape[0] > len(system.linearisation.l)
        if len(dx) < self._FROM_UNKNOWNS or damped_or_constrained:
            return None

        self._weights = self._weights or system.cov._weights()
        previous_size = float(system.l @ self._weights._times(move.step.change[:, None])[:, 0])
        if not previous_size > 0:
            return None
        negligible = tolerance_for(solution.dof) ** 2 * solution.omega / max(solution.dof, 1)
        for _ in range(self._MOST):
            there = move.linearise(dx)
            if there is None:
                break
            b = there.design().A.T @ self._weights._times(there.l[:, None])
            del there  # which frees its A before the next is made
            chord = solution.cofactor._times(b)[:, 0]
            size = float(chord @ b[:, 0])
            if not size <= self._CONTRACTION * previous_size:
                break
            dx = dx + chord
            next_size = size * (size / previous_size)
            if next_size <= self._MARGIN * negligible:
                break
            previous_size = size
        return None if dx is move.step.dx else dx


class Backtracking(Strategy):
    """The step, halved until the cost falls. Unlike damping, that needs no new factorisation."""

    _MOST_HALVINGS = 7  # a step that overshoots a hundredfold has the wrong direction

    def advance(self, move: Move) -> Trial:
        for halvings in range(self._MOST_HALVINGS + 1):
            trial = move.trial(move.step.dx / 2**halvings)
            if move.achieves(trial, 0.0):
                break
        return trial


class Bends(Strategy):
    """The step itself, bent by what the rows did beyond their tangents if it falls short.

    The second-order part of the misclosures, l(x + dx) − l(x) + A dx, is solved for with the factor
    at hand, and added to the step. That follows curved valleys and constraints, as the geodesic
    acceleration of Transtrum and Sethna (2012) does. It always has a trial, and so comes last.
    """

    _MOST = 3  # each costs a linearisation; if three do not help, damping does better
    _LARGEST = 0.75  # of the step, as in Transtrum and Sethna: more is beyond the linearisation

    def advance(self, move: Move) -> Trial:
        system = move.system
        step = move.step
        best = move.trial(step.dx)
        if system.linearisation.eliminated_rows is not None:
            return best  # the rows of two roots of normal equations cannot be compared
        if best.system is None or move.achieves(best, GOOD_RATIO):
            return best

        metric = move.damping_diagonal()
        length = np.sqrt(metric @ step.dx**2)
        dx = step.dx
        for bends in range(self._MOST):
            if best.system is None or move.achieves(best, GOOD_RATIO):
                break
            second_order = np.zeros(move.solution.A.shape[0])
            second_order[: len(system.l)] = best.system.l - system.l + step.change
            dx = dx + move.solution.estimate(second_order)
            if not np.sqrt(metric @ (dx - step.dx) ** 2) <= self._LARGEST * length:
                too_curved = bends == 0 and length > 0
                return Trial(None, np.inf) if too_curved else best
            bent = move.trial(dx)
            if not bent.cost < best.cost:
                break
            best = bent
        return best
