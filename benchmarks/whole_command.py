"""`cofactor adjust` on a large file, from the start of the process to its last byte of output."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import cofactor as cf
from bench_data import campaigns
from benchmarks.measure import best_times, unit

_OBSERVATIONS_A_POINT = 12

# The least that the command could do: start, import, and adjust with standard deviations. The
# network comes ready from a pickle, and nothing is written. The collector is set, and spared its
# last run, as in the command.
_BARE = """
import gc, pickle, sys
gc.set_threshold(2_000_000)
with open(sys.argv[1], "rb") as file:
    pickle.load(file).adjust().coordinate_std
gc.freeze()
"""


class Adjust:
    """A simulated plane network as CSV, beside a process that only imports and adjusts."""

    params = ((2_400, 240_000), ("json", "csv", "report"))
    param_names = ("observations", "output")
    timeout = 600

    def setup(self, count, output):
        self.temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self.temporary.name)
        campaign = campaigns.plane(count // _OBSERVATIONS_A_POINT)
        lines = (",".join(map(str, row)) for row in campaign.rows())
        (self.folder / "network.csv").write_text("\n".join(lines))
        network = cf.read_network(self.folder / "network.csv")
        (self.folder / "network.pickle").write_bytes(pickle.dumps(network))
        self.flags = {
            "json": ["--json"],
            "csv": ["--csv", self.folder / "tables"],
            "report": ["--report", self.folder / "page.html"],
        }[output]
        self.python("-m", "compileall", "-q", os.path.dirname(cf.__file__))  # as an installer does
        self.bare()
        self.command()
        self.require_written(network.adjust(), count, output)

    def teardown(self, count, output):
        self.temporary.cleanup()

    def python(self, *arguments):
        with (self.folder / "printed").open("wb") as printed:
            subprocess.run([sys.executable, *arguments], check=True, stdout=printed)

    def bare(self):
        self.python("-c", _BARE, self.folder / "network.pickle")

    def command(self):
        self.python("-m", "cofactor", "adjust", self.folder / "network.csv", *self.flags)

    def require_written(self, result, count, output):
        """The output has every residual of the library's result, or on a page every point."""
        assert len(result.residuals) == count
        if output == "report":
            page = (self.folder / "page.html").read_text("utf-8")
            assert page.count("<tr>") > len(result.names)
            assert f">{result.coordinates[-1, 0]:.4f}<" in page
            return
        if output == "json":
            rows = json.loads((self.folder / "printed").read_bytes())["observations"]
            residuals = [row["residual"] for row in rows]
        else:
            with (self.folder / "tables" / "observations.csv").open(encoding="utf-8-sig") as file:
                column = file.readline().split(",").index("residual")
                residuals = np.loadtxt(file, delimiter=",", usecols=column)
        np.testing.assert_allclose(residuals, result.residuals, rtol=0, atol=1e-9)

    @unit("times the time")
    def track_beside_imports_and_adjustment(self, count, output):
        return float(np.divide(*best_times(self.command, self.bare)))
