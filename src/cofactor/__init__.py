"""Least-squares adjustment for surveying and laser scanning: fast, and with full statistics."""

from cofactor import stochastic
from cofactor.engine.constraints import Constraint
from cofactor.engine.datum import Datum
from cofactor.engine.estimate import Estimate
from cofactor.engine.result import Result
from cofactor.engine.robust import Robust
from cofactor.errors import (
    AccuracyWarning,
    BlunderError,
    CofactorError,
    CofactorWarning,
    ExclusionWarning,
    InconsistentError,
    InputError,
    NotConvergedError,
    NotDeterminedError,
    PerformanceWarning,
)
from cofactor.estimators.collocation import Collocation, collocation
from cofactor.estimators.conditions import complement_adjustment, condition_adjustment
from cofactor.estimators.eiv.result import TotalResult
from cofactor.estimators.gauss_helmert import gauss_helmert
from cofactor.estimators.gauss_markov import gauss_markov
from cofactor.estimators.interval import IntervalResult, interval_adjustment, interval_conditions
from cofactor.estimators.jacobian_check import check_jacobian
from cofactor.estimators.nonlinear_gauss_markov import nonlinear_gauss_markov
from cofactor.estimators.norms import NormResult, l1_adjustment, minimax_adjustment
from cofactor.estimators.structured_tls import cadzow, structured_tls
from cofactor.estimators.subspaces import Subspaces
from cofactor.estimators.tls import tls
from cofactor.estimators.variance_components import variance_components
from cofactor.estimators.wtls import wtls
from cofactor.io.named_points import read_named_points
from cofactor.io.networks import read_network
from cofactor.io.points import read_points
from cofactor.linalg.threads import threads
from cofactor.network.epochs import Comparison, compare
from cofactor.network.network import Network
from cofactor.network.result import NetworkResult
from cofactor.shapes.batches import Batch, fit_batch
from cofactor.shapes.circle import Circle, Circle3D, fit_circle
from cofactor.shapes.cone import Cone, fit_cone
from cofactor.shapes.cylinder import Cylinder, fit_cylinder
from cofactor.shapes.ellipse import Ellipse, Ellipse3D, fit_ellipse
from cofactor.shapes.ellipsoid import Ellipsoid, fit_ellipsoid
from cofactor.shapes.fit import Fit
from cofactor.shapes.line import Line, Line2D, fit_line
from cofactor.shapes.paraboloid import Paraboloid, fit_paraboloid
from cofactor.shapes.plane import Plane, fit_plane
from cofactor.shapes.scanner import Scanner
from cofactor.shapes.sphere import Sphere, fit_sphere
from cofactor.shapes.torus import Torus, fit_torus
from cofactor.transforms.fitting import fit_transform
from cofactor.transforms.transformation import Transformation
from cofactor.version import __version__

__all__ = [
    "AccuracyWarning",
    "Batch",
    "BlunderError",
    "Circle",
    "Circle3D",
    "CofactorError",
    "CofactorWarning",
    "Collocation",
    "Comparison",
    "Cone",
    "Constraint",
    "Cylinder",
    "Datum",
    "Ellipse",
    "Ellipse3D",
    "Ellipsoid",
    "Estimate",
    "ExclusionWarning",
    "Fit",
    "InconsistentError",
    "InputError",
    "IntervalResult",
    "Line",
    "Line2D",
    "Network",
    "NetworkResult",
    "NormResult",
    "NotConvergedError",
    "NotDeterminedError",
    "Paraboloid",
    "PerformanceWarning",
    "Plane",
    "Result",
    "Robust",
    "Scanner",
    "Sphere",
    "Subspaces",
    "Torus",
    "TotalResult",
    "Transformation",
    "__version__",
    "cadzow",
    "check_jacobian",
    "collocation",
    "compare",
    "complement_adjustment",
    "condition_adjustment",
    "fit_batch",
    "fit_circle",
    "fit_cone",
    "fit_cylinder",
    "fit_ellipse",
    "fit_ellipsoid",
    "fit_line",
    "fit_paraboloid",
    "fit_plane",
    "fit_sphere",
    "fit_torus",
    "fit_transform",
    "gauss_helmert",
    "gauss_markov",
    "interval_adjustment",
    "interval_conditions",
    "l1_adjustment",
    "minimax_adjustment",
    "nonlinear_gauss_markov",
    "read_named_points",
    "read_network",
    "read_points",
    "stochastic",
    "structured_tls",
    "threads",
    "tls",
    "variance_components",
    "wtls",
]
