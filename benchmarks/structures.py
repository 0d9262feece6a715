"""Models whose structure must keep them linear in time and memory."""

import numpy as np

from bench_data import structures
from benchmarks.measure import best_times, peak_memory, unit


class TenTimesTheSize:
    params = ((20_000, 200_000, 1_000_000), tuple(structures.CASES))
    param_names = ("size", "case")

    def setup(self, size, case):
        self.large, self.small = (structures.CASES[case](each) for each in (size, size // 10))
        result, _, redundancy = self.small()
        # Stochastic constraints have the rest of the degrees of freedom.
        assert abs(result.dof - redundancy.sum()) <= len(result.multipliers) + 1e-3

    @unit("times as long")
    def track_time(self, size, case):
        return float(np.divide(*best_times(self.large, self.small)))

    @unit("times the memory")
    def track_memory(self, size, case):
        return peak_memory(self.large) / peak_memory(self.small)
