"""The adjustment of a table [A l] with any errors: its start, its iteration, and its checks."""

import functools

import numpy as np

from cofactor.arrays import Floats
from cofactor.engine.constraints import ConstraintRows, Constraints
from cofactor.engine.control import Control
from cofactor.engine.datum import Datum, about_zero
from cofactor.engine.inequalities import Inequalities
from cofactor.engine.linear.active_set import ActiveSet
from cofactor.engine.model import Model
from cofactor.engine.nonlinear.adjustment import Adjustment
from cofactor.engine.parameters import Parameters, vector_blocks
from cofactor.engine.results.record import Adjusted
from cofactor.errors import InputError, NotDeterminedError
from cofactor.estimators.eiv.bilinear import Rows, Table, widths_of
from cofactor.estimators.eiv.covariance import Errors
from cofactor.estimators.eiv.general import GeneralModel, UpdateRule
from cofactor.estimators.eiv.model import fastest_model
from cofactor.estimators.eiv.rules import curvature_excess
from cofactor.estimators.eiv.start import Start, dense_start, sparse_start

# A relative quantity up to this is taken for a zero that rounding has blurred. The checks below
# rest on null vectors and cofactors, which may have lost about half of their digits.
_ZERO_UP_TO = 1e-9


def adjust_table(
    table: Table,
    errors: Errors,
    constraints: Constraints,
    control: Control,
    x0: Floats | None = None,
    rule: UpdateRule | None = None,
    datum: Datum | None = None,
    limits: Inequalities | None = None,
) -> Adjusted:
    """Solve l + v = (A + V_A) x. By default it finds a start, and takes the fastest steps.

    The model is linear along its null space, so the values of a datum default to zero.
    """
    start = _start(table, errors, constraints, x0)
    if limits is not None:  # the fused model is folded at its start, which must then stay
        start = start._replace(x=ActiveSet(limits).feasible(start.x))
    adjustment = functools.partial(
        Adjustment, constraints=constraints, control=control, inequalities=limits
    )
    parameters = Parameters(vector_blocks(start.x))
    model: Model
    if rule is None:
        model = fastest_model(table, errors, parameters, "row")
    else:
        model = GeneralModel(table, errors, parameters, "row", rule)
    adjusted = adjustment(model, start.x).run(datum=about_zero(datum))

    if adjusted.defect:
        _require_exact_defect(adjusted, table, errors)
        if datum is None:
            general = GeneralModel(table, errors, parameters, "row")
            adjusted = adjustment(general, adjusted.x).run(datum=about_zero(Datum.inner()))
        adjusted = adjusted._replace(null_space=adjusted.null_space._replace(origin=0 * start.x))
    if start.may_be_saddle and ConstraintRows(constraints, start.x).linear:
        _require_minimum(adjusted, GeneralModel(table, errors, parameters, "row"))
    return adjusted


def _start(table: Table, errors: Errors, constraints: Constraints, x0: Floats | None) -> Start:
    """The caller's x0, or else a start that meets the fixed linear constraints."""
    columns, sides = widths_of(table)
    u = columns * sides
    if x0 is not None:
        if len(x0) != u:
            for_each = f" for each of {sides} right-hand sides" if sides > 1 else ""
            raise InputError(f"x0 has {len(x0)} entries, but A has {columns} columns{for_each}")
        return Start(x0)
    constraint_rows = ConstraintRows(constraints, np.zeros(u))
    if isinstance(table, Rows):
        return dense_start(table, errors, constraint_rows)
    return sparse_start(table, errors, constraint_rows)


def _require_exact_defect(adjusted: Adjusted, table: Table, errors: Errors) -> None:
    """Columns may depend on one another only if their errors do so in the same way.

    For a null vector e, that means that A e has no variance. One random e and one random
    combination of the rows of A e test all of them, but for a chance of zero.
    """
    rng = np.random.default_rng(0)
    null_space = adjusted.null_space
    e = null_space.vectors @ rng.uniform(1, 2, adjusted.defect)
    e[np.abs(e) < _ZERO_UP_TO * null_space.scale] = 0.0
    B = table.change_of_B(e)  # takes the observations to A e
    combination = rng.standard_normal(B.shape[0]) @ B
    variance = combination @ errors.matrix @ combination
    if_uncorrelated = combination**2 @ errors.matrix._diagonal()
    if variance > _ZERO_UP_TO * if_uncorrelated:
        weakest = np.argmax(np.abs(e) / null_space.scale)
        raise NotDeterminedError(
            f"x[{weakest}] is not determined: its column of A has errors, and depends on others",
            unknowns=[weakest],
            last_iterate=adjusted.x,
        )


def _require_minimum(adjusted: Adjusted, model: GeneralModel) -> None:
    """Refuse a saddle point, at which no step moves either.

    At a minimum the Hessian H is positive definite, so no eigenvalue of Q_x (H − N) reaches −1.
    """
    linearisation = model.linearise(adjusted.x, None)
    assert linearisation is not None
    excess = curvature_excess(linearisation)
    scale = adjusted.null_space.scale
    scaled_excess = np.array([excess(direction) for direction in np.diag(scale)]).T
    relative_excess = adjusted.cofactor @ scaled_excess / scale[:, None]
    if np.linalg.eigvals(relative_excess).real.min() < -1 + _ZERO_UP_TO:
        raise NotDeterminedError(
            "no single solution was found: the iteration ends where the sum of squares is not "
            "least. The errors of A may be as large as what its columns tell apart",
            advice="; try an x0.",
            last_iterate=adjusted.x,
        )
