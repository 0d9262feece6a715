from . import plot, stochastic
from .compiled.threads import threads
from .engine.constraints import Constraint
from .engine.datum import Datum
from .engine.results.estimate import Estimate
from .engine.results.result import Result
from .engine.robust.weights import Robust
from .errors import (
    AccuracyWarning,
    BlunderError,
    CofactorError,
    CofactorWarning,
    CurvatureWarning,
    ExclusionWarning,
    InconsistentError,
    InputError,
    MissingExtraError,
    NotConvergedError,
    NotDeterminedError,
    PerformanceWarning,
    RegistrationWarning,
)
from .estimators.cadzow import cadzow
from .estimators.collocation import Collocation, collocation
from .estimators.complement import complement_adjustment
from .estimators.conditions import condition_adjustment
from .estimators.eiv.result import TotalResult
from .estimators.gauss_helmert import gauss_helmert
from .estimators.gauss_markov import gauss_markov
from .estimators.interval import IntervalResult, interval_adjustment, interval_conditions
from .estimators.jacobian_check import check_jacobian
from .estimators.nonlinear_gauss_markov import nonlinear_gauss_markov
from .estimators.norms import NormResult, l1_adjustment, minimax_adjustment
from .estimators.prepared import PreparedModel
from .estimators.sequential.equations import NormalEquations
from .estimators.small.batches import gauss_markov_batch, wtls_batch
from .estimators.structured_tls import structured_tls
from .estimators.subspaces import Subspaces
from .estimators.tls import tls
from .estimators.variance_components import variance_components
from .estimators.wtls import wtls
from .io.named_points import read_named_points
from .io.networks import read_network
from .io.point_writing import write_points
from .io.points import PointCloud, read_cloud, read_points, stream_points
from .network.deformation.epochs import Comparison, compare
from .network.earth.earth import Earth
from .network.network import Network
from .network.prepared import PreparedNetwork
from .network.results.result import NetworkResult
from .registration.joint.fitting import fit_jointly
from .registration.joint.relations import Relation
from .registration.joint.result import JointFit
from .registration.neighbours.planes import LocalPlanes, local_planes
from .registration.registering import register
from .registration.result import Registration
from .report.writing import write_report
from .shapes.batch.finding import find_shapes
from .shapes.batch.fitting import fit_batch
from .shapes.batch.result import Batch
from .shapes.data.scanner import Scanner
from .shapes.primitives.circle import Circle, Circle3D, fit_circle
from .shapes.primitives.cone import Cone, fit_cone
from .shapes.primitives.cylinder import Cylinder, fit_cylinder
from .shapes.primitives.ellipse import Ellipse, Ellipse3D, fit_ellipse
from .shapes.primitives.ellipsoid import Ellipsoid, fit_ellipsoid
from .shapes.primitives.line import Line, Line2D, fit_line
from .shapes.primitives.paraboloid import Paraboloid, fit_paraboloid
from .shapes.primitives.plane import Plane, fit_plane
from .shapes.primitives.sphere import Sphere, fit_sphere
from .shapes.primitives.torus import Torus, fit_torus
from .shapes.results.fit import Fit
from .transforms.batch import fit_transform_batch
from .transforms.fitting import fit_transform
from .transforms.transformation import Transformation
from .version import __version__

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
    "CurvatureWarning",
    "Cylinder",
    "Datum",
    "Earth",
    "Ellipse",
    "Ellipse3D",
    "Ellipsoid",
    "Estimate",
    "ExclusionWarning",
    "Fit",
    "InconsistentError",
    "InputError",
    "IntervalResult",
    "JointFit",
    "Line",
    "Line2D",
    "LocalPlanes",
    "MissingExtraError",
    "Network",
    "NetworkResult",
    "NormResult",
    "NormalEquations",
    "NotConvergedError",
    "NotDeterminedError",
    "Paraboloid",
    "PerformanceWarning",
    "Plane",
    "PointCloud",
    "PreparedModel",
    "PreparedNetwork",
    "Registration",
    "RegistrationWarning",
    "Relation",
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
    "find_shapes",
    "fit_batch",
    "fit_circle",
    "fit_cone",
    "fit_cylinder",
    "fit_ellipse",
    "fit_ellipsoid",
    "fit_jointly",
    "fit_line",
    "fit_paraboloid",
    "fit_plane",
    "fit_sphere",
    "fit_torus",
    "fit_transform",
    "fit_transform_batch",
    "gauss_helmert",
    "gauss_markov",
    "gauss_markov_batch",
    "interval_adjustment",
    "interval_conditions",
    "l1_adjustment",
    "local_planes",
    "minimax_adjustment",
    "nonlinear_gauss_markov",
    "plot",
    "read_cloud",
    "read_named_points",
    "read_network",
    "read_points",
    "register",
    "stochastic",
    "stream_points",
    "structured_tls",
    "threads",
    "tls",
    "variance_components",
    "write_points",
    "write_report",
    "wtls",
    "wtls_batch",
]
