"""Runs one suite of one version of the project, in a process that ratios.py starts.

`python -P worker.py ROOT REQUEST` takes the arguments of `measure_suite` as JSON, and prints its
answer as JSON. The suite comes from the benchmarks under ROOT, since it may import internals that
another version lacks. That is why this file imports nothing of the project at its top.
"""

import importlib
import json
import subprocess
import sys
from pathlib import Path


def suite_of(name):
    """An instance of the suite "module.Class"."""
    module, kind = name.split(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), kind)()


def measure_suite(name, arguments, benchmarks):
    """The value and the unit of each benchmark that this version has, by its name."""
    suite = suite_of(name)
    try:
        suite.setup(*arguments)
    except NotImplementedError as reason:  # asv's way to skip a suite
        print(f"{name} is skipped: {reason}", file=sys.stderr)
        return {}
    measured = {}
    for benchmark in benchmarks:
        track = getattr(suite, f"track_{benchmark}", None)
        if track is not None:
            measured[benchmark] = float(track(*arguments)), track.unit
    if hasattr(suite, "teardown"):
        suite.teardown(*arguments)
    return measured


def require_own_code(root):
    """Stop unless this process, and those that a benchmark starts, import the code under `root`."""
    in_a_child = "import importlib.util; print(importlib.util.find_spec('cofactor').origin)"
    files = [
        importlib.import_module("benchmarks").__file__,
        importlib.import_module("cofactor").__file__,
        subprocess.check_output([sys.executable, "-c", in_a_child], text=True).strip(),
    ]
    for file in files:
        if Path(file).resolve().parents[1] not in (root, root / "src"):
            raise SystemExit(f"the benchmarks of {root} would run {file}")


if __name__ == "__main__":
    root = Path(sys.argv[1]).resolve()
    sys.path.insert(0, str(root))
    require_own_code(root)
    print(json.dumps(measure_suite(**json.loads(sys.argv[2]))))
