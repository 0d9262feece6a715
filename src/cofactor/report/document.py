"""What a report says, before it is set as text or as a page."""

import enum
import importlib
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy

from cofactor.arrays import Floats
from cofactor.display.overview import overview_of
from cofactor.display.tables import Cells, Deferred, written
from cofactor.engine.results.estimate import rounded_rows
from cofactor.engine.results.result import Result
from cofactor.quality.significance import Verdict

if TYPE_CHECKING:
    from cofactor.plot.network_map import NetworkMap

_HISTOGRAM_HEIGHT = 0.55  # of a map's; a distribution needs less room
_BY_CHANCE_FROM = 0.05  # the usual level, for the probability of so many suspects in clean data


class Role(enum.Enum):
    """What a table is for, which decides where a terminal shows it."""

    DETAIL = enum.auto()  # if it is long, only on request
    ESSENTIAL = enum.auto()  # always, however long
    SUMMARY = enum.auto()  # always, next to the verdict


class Table(NamedTuple):
    """A titled table. Its first `left` columns are words, and are aligned left.

    Attributes
    ----------
    note : explains the columns
    severity : if given, a page may shorten a very long table to the rows where this is largest
    """

    title: str
    cells: Cells
    left: int = 1
    role: Role = Role.DETAIL
    note: str = ""
    severity: Floats | None = None

    @property
    def length(self) -> int:
        return len(next(iter(self.cells.values()), ()))

    def columns(self, most: int | None = None) -> dict[str, list[str]]:
        """The cells as text: all, or with a `severity` those of the `most` worst rows."""
        if most is None or self.severity is None or self.length <= most:
            return written(self.cells, np.arange(self.length))
        return written(self.cells, np.argsort(-self.severity, kind="stable")[:most])


class Finding(NamedTuple):
    """A sentence of the verdict. `good` is None for one that neither passes nor fails."""

    text: str
    good: bool | None = None


class Picture(NamedTuple):
    """A plot for a page. `draw` takes Matplotlib's axes; `height` is a share of the usual one."""

    caption: str
    draw: Callable[[Any], object]
    height: float


class Document(NamedTuple):
    """The contents of a report. It is cheap to make, since long columns are `Deferred`.

    Attributes
    ----------
    figures : single values, by their labels
    verdict : what was left out comes first
    tables : one without rows is not shown
    pictures, map : only a page shows them. The map is made when it is called.
    listings : pairs of a title and a text that is set as it is, after the tables
    settings : pairs of a name and a value, for what the results rest on
    """

    figures: dict[str, Any]
    verdict: Sequence[Finding]
    tables: Sequence[Table]
    description: str = ""
    pictures: Sequence[Picture] = ()
    listings: Sequence[tuple[str, str]] = ()
    settings: Sequence[tuple[str, str]] = ()
    map: "Callable[[], NetworkMap] | None" = None


def picture(caption: str, plot: str, result: Any, height: float = 1.0, **options: Any) -> Picture:
    """A picture by a function of `cofactor.plot`, which is loaded only for a page.

    `plot` is the function's name, after that of its module if it is not exported.
    """

    def draw(ax: Any) -> None:
        module, _, function = f"cofactor.plot.{plot}".rpartition(".")
        getattr(importlib.import_module(module), function)(result, ax, **options)

    return Picture(caption, draw, height)


def histogram(result: Any, of: str = "residuals", **options: Any) -> Picture:
    """The picture of a result's residuals, which the caption calls `of`."""
    caption = f"The distribution of the {of}."
    return picture(caption, "histogram", result, _HISTOGRAM_HEIGHT, **options)


def sigma_finding(result: Result, test: Verdict | None = None, confidence: float = 0.95) -> Finding:
    """The outcome of the global test; by default, of the one-sided one."""
    if not result.dof:
        return Finding("There is no redundancy, so nothing is checked.", False)
    test = test or result.global_test()
    low, high = np.sqrt(np.divide(np.maximum(test.bounds, 0), result.dof))  # from Ω to sigma0
    direction = "smaller" if result.sigma0 < 1 else "larger"
    fault = f"the residuals are {direction} than sigma suggests"
    outcome = "passes" if test.passed else f"FAILS: {fault}"
    span = f"{low:.3f} to {high:.3f}" if low else f"up to {high:.3f}"
    expected = f"sigma0 {result.sigma0:.3f}, expected {span} at {100 * confidence:g} %"
    return Finding(f"The global test {outcome} ({expected}).", bool(test.passed))


def suspect_finding(count: int, tested: int, alpha: float, noun: str, detail: str) -> Finding:
    """The finding that `count` of `tested` things fail a test at the level `alpha`.

    Among many tests some fail by chance, binomially. So many are no cause for alarm.
    """
    text = f"{counted(count, noun)} suspect{detail}."
    expected = tested * alpha
    if not count or expected < 1:
        return Finding(text, not count)
    probability = scipy.special.bdtrc(count - 1, tested, alpha)  # of `count` or more
    good = None if probability > _BY_CHANCE_FROM else False
    return Finding(f"{text} Chance alone gives about {expected:.0f}.", good)


def estimate_cells(result: Result) -> dict[str, list[str]]:
    """The rounded estimates. A-priori standard deviations are left out if they mean nothing."""
    columns = zip(*rounded_rows(result), strict=True)
    by_heading = {heading: cells for heading, *cells in columns}
    if not overview_of(result).weighted:
        del by_heading["std a priori"]
    return by_heading


def flag_cells(word: str, flags: Iterable[Any]) -> Deferred:
    """The word for each flag that is set, and an empty cell for the others."""
    return Deferred(lambda flag: word if flag else "", flags)


def unit_note(unit: str | None) -> str:
    """What a table says where the unit of length is not known."""
    return "" if unit else "Lengths are in the unit of the points."


def number_of(count: int, noun: str) -> str:
    """Such as "1 point" and "2 points"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def counted(count: int, noun: str) -> str:
    """Such as "No point is" and "2 points are"."""
    return f"{count or 'No'} {noun} is" if count < 2 else f"{count} {noun}s are"
