"""The arguments of a fit, which are the same for every shape."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from numpy.typing import ArrayLike

from cofactor.arrays import is_dask, listing
from cofactor.compiled.threads import Workers
from cofactor.engine.robust.weights import Robust, RobustLike, as_robust
from cofactor.errors import CofactorWarning, InputError, warn
from cofactor.shapes.data.cloud import Cloud
from cofactor.shapes.data.point_errors import PointErrors
from cofactor.shapes.data.scanner import Scanner
from cofactor.shapes.data.sources import Progress, Source, as_source
from cofactor.shapes.model import Shape, ShapeModel
from cofactor.shapes.results.cloud_fit import CloudFit, adjusted_shape
from cofactor.shapes.results.fit import Fit
from cofactor.shapes.solve.constraints import FieldConstraints
from cofactor.shapes.solve.problem import Problem
from cofactor.shapes.solve.stages import require_enough, solve, starts_of


class FitOptions(TypedDict, total=False):
    """What every fit takes besides `sigma` and `cov`; see `fit_cylinder`."""

    scanner: Scanner | Sequence[Scanner] | None
    scans: ArrayLike | None
    hold: Mapping[str, Any] | None
    prior: Mapping[str, Any] | None
    bounds: Mapping[str, Any] | None
    robust: RobustLike
    progress: Progress | None


def fit_shape(
    model: ShapeModel[Shape], points: object, sigma: object, cov: object, options: FitOptions
) -> Fit[Shape]:
    """Fit any shape, with the arguments of `fit_cylinder`."""
    require_known(options)
    source = source_for(points, sigma, cov, options)
    if source.dimension != model.dimension:
        shape = source.count or "n", source.dimension
        raise InputError(f"points must have shape (n, {model.dimension}), but has {shape}")
    constraints = constraints_of(model, options)
    require_enough(model, source, constraints)
    source.progress = options.get("progress")
    try:
        with Workers():  # All passes share these threads.
            errors = errors_of(source, sigma, cov, options)
            fit = fit_source(model, source, errors, constraints, as_robust(options.get("robust")))
    finally:
        source.progress = None
    if fit.on_bounds:
        warn(on_bounds_message(model.name, fit.on_bounds), CofactorWarning)
    if fit.doubtful:
        warn(
            f"the {model.name} is doubtful: clutter often forms one that stands out as much; "
            "look at its inliers, or say what to look for with bounds",
            CofactorWarning,
        )
    warn_of_lone_prior(errors, constraints)
    return fit


def source_for(points: object, sigma: object, cov: object, options: FitOptions) -> Source:
    """The source of a fit. A robust one, or one with errors for each point, needs an array."""
    source = as_source(points)
    if source.array is not None:
        return source
    is_by_point = options.get("scans") is not None or any(map(_is_by_point, (sigma, cov)))
    return source.gathered() if is_by_point or options.get("robust") else source


def _is_by_point(errors: Any) -> bool:
    """Whether a `sigma` or a `cov` has more rows than one point has coordinates."""
    shape = (len(errors),) if isinstance(errors, list | tuple) else getattr(errors, "shape", ())
    return is_dask(errors) or any(rows > 3 for rows in shape[:1])


def fit_source(
    model: ShapeModel[Shape],
    source: Source,
    errors: PointErrors,
    constraints: FieldConstraints,
    robust: Robust | None,
) -> Fit[Shape]:
    """The fit, once its arguments are checked, and `require_enough` has passed."""
    if robust is None:
        problem = Problem(model, Cloud(source, errors), constraints)
        return CloudFit(adjusted_shape(*solve(problem, starts_of(problem))))
    from cofactor.shapes.robust.fitting import Clutter, robust_fit  # slow to load

    return robust_fit(Clutter(model, source, errors, constraints, robust))


def constraints_of(model: ShapeModel[Any], options: FitOptions) -> FieldConstraints:
    """What the options say of the fields."""
    return FieldConstraints(model, options.get("hold"), options.get("prior"), options.get("bounds"))


def errors_of(source: Source, sigma: object, cov: object, options: FitOptions) -> PointErrors:
    """What the arguments say of the errors of the points."""
    errors = PointErrors(source, sigma, cov, options.get("scanner"), options.get("scans"))
    if errors.shared and errors.exact is not None:
        raise InputError("no point is exact if its scan has errors")
    return errors


def warn_of_lone_prior(errors: PointErrors, constraints: FieldConstraints) -> None:
    """A prior is weighed against the errors of the points, so it needs those."""
    if constraints.with_priors and not errors.given:
        warn(
            f"the prior on {listing(constraints.with_priors)} is weighed against points with a "
            "standard deviation of 1, and may outweigh them; give their sigma, cov or scanner",
            CofactorWarning,
        )


def on_bounds_message(shape: str, fields: Sequence[str]) -> str:
    """What is said of a fit that has ended on its bounds."""
    return (
        f"the {shape} ends on a bound of its {listing(fields)}; the points ask for a value "
        "beyond it, and the standard deviations take it as known"
    )


def has_options(options: FitOptions) -> bool:
    """Whether any option asks for something."""
    require_known(options)
    return any(option is not None and option is not False for option in options.values())


def require_known(options: FitOptions) -> None:
    """Refuse a keyword that is no option, as Python would for a named argument."""
    unknown = options.keys() - FitOptions.__optional_keys__
    if unknown:
        raise TypeError(f"a fit has no argument {min(unknown)!r}")
