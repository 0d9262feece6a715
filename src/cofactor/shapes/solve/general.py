"""The compiled descent with all options: covariances, conditions on the fields, and a robust cost.

An option that is None is left out when the kernel is compiled, and with none this is the descent of
`descent.py`. Its sums have the true weights, as those of a `Problem` do.

Held rows stay among the unknowns. With their orthonormal directions D and P = I − DᵀD, the normal
equations become P N P + c DᵀD and P b. So a step keeps to the rows, and is then projected onto
them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats
from cofactor.compiled.intrinsics import keep_loops_plain
from cofactor.compiled.jit import kernel, routine
from cofactor.engine.nonlinear.loop import iterate
from cofactor.linalg.dense.packed import OMEGA
from cofactor.shapes.geometry.fields import resolution_of, unit_of
from cofactor.shapes.geometry.pose import MOTION, retract
from cofactor.shapes.kernels.factory import Kernels
from cofactor.shapes.kernels.traits import Observed, Traits, rescaled
from cofactor.shapes.robust.reweighting import Loss, make_robust, reweigh
from cofactor.shapes.solve.descent import Descent, compiled_solve, cost_of, omega_after_last_step
from cofactor.shapes.solve.field_rows import (
    FieldRows,
    HeldSpace,
    Misclosures,
    held_space,
    misclosures,
    projected,
    release_bounds,
    within_bounds,
)


class General(NamedTuple):
    """The compiled functions of one shape. Each is described where it is made."""

    point_sums: Callable[..., Floats]
    standardised: Callable[..., Floats]
    misclosures_at: Callable[..., Misclosures]
    adjust: Callable[..., Descent]


class _Objective(NamedTuple):
    unknowns: int
    dof: int
    tolerance: float
    max_iterations: int
    observed: Observed
    frame: Floats
    traits: Traits
    rows: FieldRows | None
    loss: Loss | None


@functools.cache
def compile_general(kernels: Kernels) -> General:
    """Make those of a shape."""
    variant = functools.partial(routine, variant=kernels.name)
    isotropic, anisotropic = kernels.passes.isotropic, kernels.passes.anisotropic
    distances, standardise = kernels.passes.distances, kernels.passes.standardised
    describe, plain_descent = kernels.describe, kernels.descent
    root_of_rows = np.sqrt(kernels.rows)

    @variant
    def sums_with(observed: Observed, blocks: Floats | None, frame: Floats, pose: Floats) -> Floats:
        if blocks is None:
            sums = isotropic(observed.points, observed.sigma, frame, pose)
            return _scaled(sums, (unit_of(frame) / observed.common) ** 2)
        return anisotropic(observed.points, blocks, frame, pose)

    @variant
    def point_sums(observed: Observed, frame: Floats, pose: Floats) -> Floats:
        """The packed normal equations of the points alone."""
        return sums_with(observed, observed.blocks, frame, pose)

    @variant
    def residuals_with(
        observed: Observed, blocks: Floats | None, frame: Floats, pose: Floats
    ) -> Floats:
        t = np.empty(len(observed.points) // 3)
        if blocks is None:
            distances(observed.points, frame, pose, t)
            _scaled(t, unit_of(frame) / (observed.common * root_of_rows))
            for i in range(len(observed.sigma)):
                t[i] /= observed.sigma[i]
        else:
            standardise(observed.points, blocks, frame, pose, t)
        return t

    @variant
    def standardised(observed: Observed, frame: Floats, pose: Floats) -> Floats:
        """The root mean square of each point's misclosures over their σ, with a sign."""
        return residuals_with(observed, observed.blocks, frame, pose)

    @functools.partial(kernel, variant=kernels.name)
    def misclosures_at(frame: Floats, traits: Traits, rows: FieldRows, pose: Floats) -> Misclosures:
        """Those of the rows at a pose."""
        x = np.empty(traits.size)
        J = np.zeros((traits.size, MOTION))
        describe(frame, pose, x, J)
        return misclosures(rows, x, J, traits.free)

    @variant
    def own_misclosures(objective: _Objective, pose: Floats) -> Misclosures:
        assert objective.rows is not None
        return misclosures_at(objective.frame, objective.traits, objective.rows, pose)

    @variant
    def space_at(objective: _Objective, pose: Floats) -> HeldSpace:
        assert objective.rows is not None
        return held_space(own_misclosures(objective, pose), objective.rows.sigma, 0.0)

    @variant
    def robust_sums(objective: _Objective, loss: Loss | None, pose: Floats) -> Floats:
        observed, frame = objective.observed, objective.frame
        if loss is None:
            return point_sums(observed, frame, pose)
        factors = np.empty(len(loss.allowed))
        totals = reweigh(loss, standardised(observed, frame, pose), factors)
        sums = point_sums(rescaled(observed, factors), frame, pose)
        make_robust(loss, totals, sums, objective.unknowns)
        return sums

    @variant
    def all_sums(objective: _Objective, rows: FieldRows | None, pose: Floats) -> Floats:
        sums = robust_sums(objective, objective.loss, pose)
        if rows is not None:
            _constrain(sums, own_misclosures(objective, pose), rows.sigma)
        return sums

    @variant
    def linearise(objective: _Objective, pose: Floats) -> Floats:
        return all_sums(objective, objective.rows, pose)

    @variant
    def on_rows(objective: _Objective, rows: FieldRows | None, pose: Floats) -> Floats:
        if rows is None:
            return pose
        traits = objective.traits
        reciprocal = traits.size_powers[0] < 0
        return projected(
            space_at, objective, pose, traits.free, reciprocal, resolution_of(objective.frame)
        )

    @variant
    def advance(objective: _Objective, pose: Floats, step: Floats) -> Floats:
        return on_rows(objective, objective.rows, retract(pose, objective.traits.free, step))

    @variant
    def descend(objective: _Objective, pose: Floats) -> Descent:
        start = on_rows(objective, objective.rows, pose)
        status, iterations, last, sums, step = iterate(
            linearise,
            compiled_solve,
            cost_of,
            advance,
            objective,
            start,
            objective.max_iterations,
            bool(0),
        )
        omega, take_step = omega_after_last_step(status.value, sums, objective.unknowns)
        state = advance(objective, last, step) if take_step else last
        return Descent(status.value, iterations, state, omega, last, sums)

    @variant
    def descend_plainly(
        objective: _Objective, blocks: Floats | None, loss: Loss | None, pose: Floats
    ) -> Descent:
        if blocks is not None:
            return descend(objective, pose)
        if loss is not None:
            return descend(objective, pose)
        _, _, tolerance, max_iterations, (points, sigma, _, common), frame, traits, _, _ = objective
        status, iterations, state, omega, last, sums = plain_descent(
            points, sigma, frame, traits.free, pose, tolerance, max_iterations
        )
        weight = (unit_of(frame) / common) ** 2
        return Descent(status, iterations, state, weight * omega, last, _scaled(sums, weight))

    def adjust(
        observed: Observed,
        frame: Floats,
        traits: Traits,
        rows: FieldRows | None,
        loss: Loss | None,
        pose: Floats,
        tolerance: float,
        max_iterations: int,
    ) -> Descent:
        """Descend from a pose. The bounds that it ends on are left held in `rows`."""
        unknowns = len(traits.free)
        dof = traits.rows * (len(observed.points) // 3) - unknowns
        objective = _Objective(
            unknowns, dof, tolerance, max_iterations, observed, frame, traits, rows, loss
        )
        if rows is None:
            return descend_plainly(objective, observed.blocks, loss, pose)
        release_bounds(rows)
        return within_bounds(descend, own_misclosures, objective, rows, descend(objective, pose))

    return General(point_sums, standardised, misclosures_at, kernel(adjust, variant=kernels.name))


@routine
def _scaled(values: Floats, factor: float) -> Floats:
    """The array itself, once it is multiplied by the factor."""
    for k in range(len(values)):
        values[k] *= factor
    return values


@kernel
def _constrain(sums: Floats, found: Misclosures, sigma: Floats) -> None:
    """Add the priors to packed normal equations, and take the held directions out of them.

    For M = [[N, b], [bᵀ, Ω]], a direction q and v = M q, that is M − v qᵀ − q vᵀ + (qᵀ v + c) q qᵀ.
    The constant c is the mean diagonal entry of N, which leaves its condition as it is.
    """
    keep_loops_plain()
    h, H = found
    unknowns = H.shape[1]
    for k in range(len(h)):
        if 0.0 < sigma[k] < np.inf:
            at = 0
            for i in range(unknowns):
                for j in range(i, unknowns + 1):
                    sums[at] += H[k, i] * (H[k, j] if j < unknowns else -h[k]) / sigma[k] ** 2
                    at += 1
            sums[OMEGA] += (h[k] / sigma[k]) ** 2

    D = held_space(found, sigma, 0.0).directions
    for k in range(len(D)):
        v = np.zeros(unknowns + 1)
        c = q_v = 0.0
        at = 0
        for i in range(unknowns):
            c += sums[at] / unknowns
            for j in range(i, unknowns + 1):
                v[j] += sums[at] * D[k, i]
                if i < j < unknowns:
                    v[i] += sums[at] * D[k, j]
                at += 1
            q_v += D[k, i] * v[i]
        at = 0
        for i in range(unknowns):
            for j in range(i, unknowns + 1):
                q = D[k, j] if j < unknowns else 0.0
                sums[at] += (q_v + c) * D[k, i] * q - v[i] * q - D[k, i] * v[j]
                at += 1
