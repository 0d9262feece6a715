"""asv benchmarks. Each ratio is taken in one process, after a check that the answers agree."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # asv does not put bench_data on the path
