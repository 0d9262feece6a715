"""What a kind of link between scans supplies to a registration."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from cofactor.engine.observation_groups import ObservationGroup, Values
from cofactor.engine.parameters import Blocks

WORLD = -1  # in place of a scan, for a tie to the control


class Links(ABC):
    """All links of one kind: overlapping surfaces, targets with their control, or tilt sensors.

    A registration runs in rounds. Each calls `renew`, and adjusts the groups of all kinds together.
    Everything is in the registration's `Frame`. The poses are the blocks `SCAN` of `poses.py`.
    """

    def blocks(self) -> Sequence[Blocks]:
        """Its own unknowns, such as the targets' positions, at their starting values."""
        return ()

    def renew(self, values: Values) -> bool:
        """Match and weigh its observations at these values. Return whether they have settled."""
        return True

    @abstractmethod
    def groups(self) -> Sequence[ObservationGroup]:
        """Its observations for this round. A group that is not summed has its own `cov`."""

    @abstractmethod
    def ties(self) -> Iterable[tuple[int, int]]:
        """Pairs of scans that it joins, in any degree. They show which scans are detached."""
