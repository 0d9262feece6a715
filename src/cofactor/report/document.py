"""What a report says, before it is set as text or as a page."""

import importlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from cofactor.display.tables import table
from cofactor.engine.results.estimate import rounded_rows
from cofactor.engine.results.result import Result
from cofactor.quality.significance import Verdict

Cells = dict[str, list[str]]


class Table(NamedTuple):
    """`cells` are by heading, and the first `left` columns are words."""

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
    """`draw` takes Matplotlib's axes. `height` is a share of the usual one."""

    caption: str
    draw: Callable[[Any], object]
    height: float


class Document(NamedTuple):
    """The verdict comes first, and the tables last, but for `listings`: texts with a title."""

    figures: dict[str, Any]
    verdict: Sequence[Finding]
    tables: Sequence[Table]
    description: str = ""
    pictures: Sequence[Picture] = ()
    listings: Sequence[tuple[str, str]] = ()

    def text(self) -> str:
        blocks = [
            self.description,
            table([(name, str(value)) for name, value in self.figures.items()]),
            "\n".join(finding.text for finding in self.verdict),
        ]
        for part in self.tables:
            if rows := part.rows:
                blocks.append(f"{part.title}\n{table([tuple(part.cells), *rows], part.left)}")
        blocks += [f"{title}\n{text}" for title, text in self.listings]
        return "\n\n".join(filter(None, blocks))


def picture(caption: str, plot: str, result: Any, height: float = 1.0, **options: Any) -> Picture:
    """`plot` names a function of `cofactor.plot`, which is loaded only if a page is made."""

    def draw(ax: Any) -> None:
        getattr(importlib.import_module("cofactor.plot"), plot)(result, ax, **options)

    return Picture(caption, draw, height)


def histogram(result: Any, of: str = "residuals", **options: Any) -> Picture:
    return picture(f"The distribution of the {of}.", "histogram", result, 0.55, **options)


def sigma_finding(result: Result, test: Verdict | None = None, confidence: float = 0.95) -> Finding:
    """The outcome of the global test; by default, of the one-sided one."""
    if not result.dof:
        return Finding("There is no redundancy, so nothing is checked.", False)
    test = test or result.global_test()
    low, high = np.sqrt(np.divide(np.maximum(test.bounds, 0), result.dof))
    fault = f"the residuals are {'smaller' if result.sigma0 < 1 else 'larger'} than sigma suggests"
    outcome = "passes" if test.passed else f"FAILS: {fault}"
    span = f"{low:.3f} to {high:.3f}" if low else f"up to {high:.3f}"
    expected = f"sigma0 {result.sigma0:.3f}, expected {span} at {100 * confidence:g} %"
    return Finding(f"The global test {outcome} ({expected}).", bool(test.passed))


def suspect_finding(count: int, tested: int, alpha: float, noun: str, detail: str) -> Finding:
    """Among many tests, some fail by chance. So many are no cause for alarm."""
    text, chance = f"{counted(count, noun)} suspect{detail}.", tested * alpha
    if not count or chance < 1:
        return Finding(text, not count)
    usual = scipy.special.bdtrc(count - 1, tested, alpha) > 0.05
    return Finding(f"{text} Chance alone gives about {chance:.0f}.", None if usual else False)


def estimate_cells(result: Result) -> Cells:
    """With unit weights, the a-priori standard deviations mean nothing."""
    columns = list(zip(*rounded_rows(result), strict=True))[: 3 + result._weighted]
    return {heading: cells for heading, *cells in columns}


def cells_of(write: Callable[..., str], *columns: Iterable[Any]) -> list[str]:
    return list(map(write, *(np.asarray(column).tolist() for column in columns)))


def left_out(excluded: Sequence[Any]) -> Table:
    causes, reasons = [item.cause for item in excluded], [item.reason for item in excluded]
    return Table("Left out", {"cause": causes, "reason": reasons}, 2)


def counted(count: int, noun: str) -> str:
    """Such as "No point is" and "2 points are"."""
    return f"{count or 'No'} {noun} is" if count < 2 else f"{count} {noun}s are"
