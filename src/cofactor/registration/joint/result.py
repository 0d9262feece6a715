"""The result of a joint fit."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

from cofactor.arrays import Floats, Indices, Sparse, listing
from cofactor.engine.results import hypotheses
from cofactor.engine.results.record import Adjusted
from cofactor.engine.results.unknowns import AdjustedUnknowns
from cofactor.errors import InputError, NotDeterminedError
from cofactor.linalg.matrices import block_diagonal, stack_rows
from cofactor.quality.significance import Verdict
from cofactor.registration.joint.adjusting import JointAdjustment, Scene, Solved
from cofactor.registration.joint.features import SHAPES, described
from cofactor.registration.joint.relations import Condition, Relation, listed_relations
from cofactor.registration.joint.sightings import RANGE_ERRORS, RANGES
from cofactor.registration.poses import SCAN
from cofactor.shapes.results.fit import flat_fields


class JointFit(AdjustedUnknowns):
    """Shapes that were adjusted together, in the world's coordinates.

    `x` holds the fields of one shape after another, as `Fit.x` does for one, and then the range
    errors that were unknown. `indices` says where, for `propagate` and `ellipsoid`.

    Attributes
    ----------
    shapes : by name, a `Cylinder`, a `Plane` or whatever was fitted
    relations : those that were imposed
    poses : (k, 4, 4) from each scan to the world; the given ones, unless they were refined
    calibration : by name, the range errors that were unknown. The scanner reads a range r as
        (1 + range_scale) · r + range_offset.
    """

    shapes: dict[Hashable, Any]
    relations: tuple[Relation, ...]
    poses: Floats
    calibration: dict[str, float]

    def __init__(self, scene: Scene, relations: Sequence[Relation], solved: Solved) -> None:
        self._scene = scene
        self._solved = solved
        self.relations = tuple(relations)
        moved = scene.frame.poses(solved.values[SCAN])
        self.poses = moved if scene.refine_poses else scene.known.matrices.copy()
        x, self._from_stored = _in_fields(scene, solved, self.poses)
        adjusted = solved.adjusted.mapped(x, self._from_stored)
        super().__init__(adjusted._replace(weighted=scene.weighted))
        self.poses[list(scene.known.unlinked)] = np.nan

        self._models = {feature.name: feature.model for feature in scene.features}
        sizes = [sum(model.fields.values()) for model in self._models.values()]
        *of_shapes, self._of_ranges = np.split(np.arange(len(self.x)), np.cumsum(sizes))
        self._of_shapes = dict(zip(self._models, of_shapes, strict=True))
        self.shapes = {
            name: model.shape(self.x[self._of_shapes[name]]) for name, model in self._models.items()
        }
        unknown = [name for name, free in zip(RANGE_ERRORS, scene.calibrate, strict=True) if free]
        self.calibration = dict(zip(unknown, self.x[self._of_ranges].tolist(), strict=True))

    def _with(self, adjusted: Adjusted) -> Self:
        return self  # It has no rank defect, and so no other datum.

    @functools.cached_property
    def shapes_std(self) -> dict[Hashable, Any]:
        """The a-posteriori standard deviation of each field, with the uncertainty of the poses."""
        return self._deviations(self.sigma0)

    @functools.cached_property
    def shapes_std_apriori(self) -> dict[Hashable, Any]:
        """The same from the given errors alone, not scaled by `sigma0`."""
        return self._deviations(1.0)

    @functools.cached_property
    def shapes_std_empirical(self) -> dict[Hashable, Any]:
        """The same with the scatter between eight patches of each shape in each scan.

        Trust it on real surfaces, whose errors are correlated. It is never below `shapes_std`.
        """
        U = self._from_stored @ self._solved.empirical_excess(self.sigma0**2)
        return {
            name: self._models[name].deviations(
                self.x[own], self.sigma0**2 * self.cofactor.block(own) + U[own] @ U[own].T
            )
            for name, own in self._of_shapes.items()
        }

    @property
    def calibration_std(self) -> dict[str, float]:
        """The a-posteriori standard deviations of the `calibration`."""
        return dict(zip(self.calibration, self.std[self._of_ranges].tolist(), strict=True))

    @functools.cached_property
    def pose_cov(self) -> Floats:
        """(6 k, 6 k) the a-posteriori covariance of the `poses`, in the terms of the given one."""
        from_steps = block_diagonal(self._scene.known.from_steps(self._scene.frame))
        J = from_steps @ self._solved.to_steps(SCAN)
        return self.sigma0**2 * self._solved.adjusted.cofactor._sandwiched(J)

    def indices(self, name: Hashable, field: str | None = None) -> Indices:
        """Where a shape stands in `x`, or one of its fields."""
        if name not in self._models:
            raise InputError(f"there is no shape {name!r}, but {listing(map(repr, self._models))}")
        if field is None:
            return self._of_shapes[name].copy()
        fields = self._models[name].split(self._of_shapes[name])
        if field not in fields:
            raise InputError(f"x has no {field!r} of {name!r}, but its {listing(fields)}")
        return np.array(fields[field], ndmin=1)

    def test(self, relation: Relation, alpha: float = 0.05, *, apriori: bool = False) -> Verdict:
        """Whether the points agree with a relation, given all the other imposed ones.

        It need not have been imposed. If it was, the fit is made again without it. This is an
        F-test, or with `apriori` a χ²-test. One that the others imply has nothing left to test, and
        raises a `NotDeterminedError`.
        """
        (relation,) = listed_relations([relation])
        condition = Condition(relation, self._scene.features, self._scene.starts)
        swapped = Relation(relation.kind, relation.second, relation.first, relation.value)
        others = [each for each in self.relations if each not in (relation, swapped)]
        if len(others) < len(self.relations):
            without = JointFit(self._scene, others, JointAdjustment(self._scene, others).run())
            return without.test(relation, alpha, apriori=apriori)

        first, second = self.indices(relation.first), self.indices(relation.second)
        h, own_columns = condition.linearised(self.x[first], self.x[second])
        H = np.zeros((len(h), len(self.x)))
        H[:, np.append(first, second)] = own_columns
        about_x = self._adjusted._replace(x=np.zeros(len(self.x)))
        try:
            return hypotheses.hypothesis_test(about_x, H, -h, alpha, apriori)
        except NotDeterminedError as error:
            error.args = (f"for {relation}, {error}",)
            raise

    def _deviations(self, sigma0: float) -> dict[Hashable, Any]:
        return {
            name: self._models[name].deviations(self.x[own], sigma0**2 * self.cofactor.block(own))
            for name, own in self._of_shapes.items()
        }

    def __repr__(self) -> str:
        return f"<JointFit of {len(self.shapes)} shapes, dof {self.dof}, sigma0 {self.sigma0:.5g}>"

    def _details(self) -> dict[str, object]:
        clouds = [cloud for feature in self._scene.features for cloud in feature.clouds.values()]
        return {
            "shapes": len(self.shapes),
            "scans": len(self.poses),
            "points": sum(cloud.count for cloud in clouds),
            "relations": len(self.relations),
        }

    def _rows(self, most: int) -> list[tuple[str, float, float, float]]:
        rows = [
            (name, self.x[k], self.std[k], self.std_apriori[k])
            for name, k in zip(self.calibration, self._of_ranges, strict=True)
        ]
        for name in self.shapes:
            values, std, std_apriori = (
                flat_fields(each[name], degrees=True)
                for each in (self.shapes, self.shapes_std, self.shapes_std_apriori)
            )
            rows += [(f"{name}: {key}", values[key], std[key], std_apriori[key]) for key in values]
        return rows


def _in_fields(scene: Scene, solved: Solved, poses: Floats) -> tuple[Floats, Sparse]:
    """The x of a `JointFit`, and its Jacobian by the stored values."""
    values, unknown = solved.values, np.flatnonzero(scene.calibrate)
    shapes = zip(scene.features, scene.starts, values[SHAPES], strict=True)
    fields, jacobians = zip(
        *(described(*each, poses, scene.frame.origin) for each in shapes), strict=True
    )
    by_motions = scipy.sparse.csr_array(scipy.sparse.block_diag(jacobians))
    J = stack_rows([by_motions @ solved.to_steps(SHAPES), solved.to_steps(RANGES)[unknown]])
    return np.concatenate([*fields, values[RANGES][0, unknown]]), J
