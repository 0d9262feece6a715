"""What took no part in a network's adjustment. A report lists all of it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from cofactor.display.tables import Cells
from cofactor.report.document import Finding, Role, Table, number_of

if TYPE_CHECKING:
    from cofactor.network.screening.selection import Exclusion

_NAMED_UP_TO = 12  # points in the verdict, which is to be taken in at a glance


def exclusion_findings(
    excluded: Sequence["Exclusion"], used: int | None = None, where: str = ""
) -> list[Finding]:
    """The finding that leads the verdict; none if all took part.

    `used` is the number of observations that remain, and `where` follows "Left out".
    """
    if not excluded:
        return []
    positions = {item.point for item in excluded if item.axes != "z"}
    lost = dict.fromkeys(item.point for item in excluded if item.point is not None)
    points = [name if name in positions else f"the height of {name}" for name in lost]
    count = sum(item.point is None for item in excluded)
    parts = []
    if points:
        parts.append(f"{number_of(len(points), 'point')} ({names_or_table(points)})")
    if count and used is None:
        parts.append(number_of(count, "observation"))
    elif count and used is not None:
        parts.append(f"{count} of {count + used} observations ({_percent(count, count + used)})")
    return [Finding(f"Left out{where}: {' and '.join(parts)}.", good=False)]


def exclusion_tables(excluded: Sequence["Exclusion"], where: str = "") -> list[Table]:
    """The points, the observations at fault, and the observations that only went with a point."""
    points = [item for item in excluded if item.point is not None]
    causes_of_points = {item.cause for item in points}
    observations = [item for item in excluded if item.point is None]
    at_fault = [item for item in observations if item.cause not in causes_of_points]
    others = [item for item in observations if item.cause in causes_of_points]
    return [
        Table(f"Points left out{where}", _cells(points), 2, Role.ESSENTIAL),
        Table(f"Observations left out{where}", _cells(at_fault), 2, Role.ESSENTIAL),
        Table(f"Observations left out with their points{where}", _cells(others), 2),
    ]


def are_many(names: Sequence[str]) -> bool:
    """Whether they are too many for a sentence of the verdict."""
    return len(names) > _NAMED_UP_TO


def names_or_table(names: Sequence[str]) -> str:
    """All of a few names. Of many none is given, so that no list can pass for the whole."""
    return "see the table" if are_many(names) else ", ".join(names)


def _cells(excluded: list["Exclusion"]) -> Cells:
    return {
        "cause": [item.cause for item in excluded],
        "reason": [item.reason for item in excluded],
    }


def _percent(part: int, whole: int) -> str:
    """A share that is neither none nor all never reads 0 % or 100 %."""
    percent = 100 * part / whole
    return "under 1 %" if percent < 1 else "over 99 %" if percent > 99 else f"{percent:.0f} %"
