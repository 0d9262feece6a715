"""Least-squares adjustment for surveying and laser scanning: fast, and with full statistics."""

from cofactor import stochastic
from cofactor.engine.constraints import Constraint
from cofactor.engine.datum import Datum
from cofactor.engine.estimate import Estimate
from cofactor.engine.result import Result
from cofactor.errors import (
    AccuracyWarning,
    CofactorError,
    CofactorWarning,
    InconsistentError,
    InputError,
    NotConvergedError,
    NotDeterminedError,
    PerformanceWarning,
)
from cofactor.estimators.collocation import Collocation, collocation
from cofactor.estimators.conditions import complement_adjustment, condition_adjustment
from cofactor.estimators.gauss_helmert import gauss_helmert
from cofactor.estimators.gauss_markov import gauss_markov
from cofactor.estimators.jacobian_check import check_jacobian
from cofactor.estimators.nonlinear_gauss_markov import nonlinear_gauss_markov
from cofactor.estimators.subspaces import Subspaces
from cofactor.io.points import read_points
from cofactor.shapes.cylinder import Cylinder, fit_cylinder
from cofactor.shapes.fit import Fit
from cofactor.shapes.plane import Plane, fit_plane
from cofactor.shapes.sphere import Sphere, fit_sphere
from cofactor.version import __version__

__all__ = [
    "AccuracyWarning",
    "CofactorError",
    "CofactorWarning",
    "Collocation",
    "Constraint",
    "Cylinder",
    "Datum",
    "Estimate",
    "Fit",
    "InconsistentError",
    "InputError",
    "NotConvergedError",
    "NotDeterminedError",
    "PerformanceWarning",
    "Plane",
    "Result",
    "Sphere",
    "Subspaces",
    "__version__",
    "check_jacobian",
    "collocation",
    "complement_adjustment",
    "condition_adjustment",
    "fit_cylinder",
    "fit_plane",
    "fit_sphere",
    "gauss_helmert",
    "gauss_markov",
    "nonlinear_gauss_markov",
    "read_points",
    "stochastic",
]
