"""What a report says, before it is set as text or as a page."""

import importlib
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy

from cofactor.display.overview import overview_of
from cofactor.display.tables import table
from cofactor.engine.results.estimate import rounded_rows
from cofactor.engine.results.result import Result
from cofactor.quality.significance import Verdict

if TYPE_CHECKING:
    from cofactor.network.screening.selection import Exclusion

Cells = dict[str, list[str]]  # columns of text, by their headings

_HISTOGRAM_HEIGHT = 0.55  # of a map's; a distribution needs less room
_BY_CHANCE_FROM = 0.05  # the usual level, for the probability of so many suspects in clean data


class Table(NamedTuple):
    """A titled table. Its first `left` columns are words, and are aligned left."""

    title: str
    cells: Cells
    left: int = 1

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*self.cells.values(), strict=True))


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
    """The contents of a report.

    Attributes
    ----------
    figures : single values, by their labels
    tables : one without rows is not shown
    pictures : only a page shows them
    listings : pairs of a title and a text that is set as it is, after the tables
    """

    figures: dict[str, Any]
    verdict: Sequence[Finding]
    tables: Sequence[Table]
    description: str = ""
    pictures: Sequence[Picture] = ()
    listings: Sequence[tuple[str, str]] = ()

    def text(self) -> str:
        """The report for a terminal."""
        blocks = [
            self.description,
            table([(name, str(value)) for name, value in self.figures.items()]),
            "\n".join(finding.text for finding in self.verdict),
        ]
        for part in self.tables:
            rows = part.rows
            if rows:
                headings = tuple(part.cells)
                blocks.append(f"{part.title}\n{table([headings, *rows], part.left)}")
        blocks += [f"{title}\n{text}" for title, text in self.listings]
        return "\n\n".join(filter(None, blocks))


def picture(caption: str, plot: str, result: Any, height: float = 1.0, **options: Any) -> Picture:
    """A picture by the function `plot` of `cofactor.plot`, which is loaded only for a page."""

    def draw(ax: Any) -> None:
        getattr(importlib.import_module("cofactor.plot"), plot)(result, ax, **options)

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


def estimate_cells(result: Result) -> Cells:
    """The rounded estimates. A-priori standard deviations are left out if they mean nothing."""
    columns = zip(*rounded_rows(result), strict=True)
    by_heading = {heading: cells for heading, *cells in columns}
    if not overview_of(result).weighted:
        del by_heading["std a priori"]
    return by_heading


def cells_of(write: Callable[..., str], *columns: Iterable[Any]) -> list[str]:
    """A cell for each row, which `write` makes from that row's entry of each column."""
    return list(map(write, *(np.asarray(column).tolist() for column in columns)))


def flag_cells(word: str, flags: Iterable[Any]) -> list[str]:
    """The word for each flag that is set, and an empty cell for the others."""
    return [word if flag else "" for flag in flags]


def left_out(excluded: Sequence["Exclusion"]) -> Table:
    """The table of what took no part in a network's adjustment."""
    causes = [item.cause for item in excluded]
    reasons = [item.reason for item in excluded]
    return Table("Left out", {"cause": causes, "reason": reasons}, left=2)


def counted(count: int, noun: str) -> str:
    """Such as "No point is" and "2 points are"."""
    return f"{count or 'No'} {noun} is" if count < 2 else f"{count} {noun}s are"
