"""Compare today's results with those of a release, on the reference data and on bench_data.

Each version runs the cases of release_cases.py in a process of its own. The table has the largest
differences in each data set, and below it stands each case that fails. A case fails, and the exit
status is 1, if an estimate differs by more than 0.001 σ or a standard deviation by more than 0.1 %,
or if the degrees of freedom, the exclusions or the types of errors and warnings differ at all.
"""

import argparse
import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # so that it also runs as a file

from scripts.checkout import ROOT, checkout, environment
from scripts.outcomes import Difference, Outcome, difference

# The agreement that docs/validation.md asks of an independent program.
ESTIMATES_WITHIN = 1e-3  # standard deviations
STD_WITHIN = 1e-3  # relative

Outcomes = dict[tuple[str, str], Outcome]


def outcomes_of(root: Path, pattern: str) -> Outcomes:
    """Run today's cases on the package under `root`."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "run.pickle"
        command = [sys.executable, "-m", "scripts.release_cases", pattern, file]
        subprocess.run(command, cwd=ROOT, env=environment(root), check=True)
        run = pickle.loads(file.read_bytes())
    if not run.package.is_relative_to(root / "src"):
        raise SystemExit(f"the cases for {root} ran on {run.package}")
    return run.outcomes


def failures(found: Difference) -> list[str]:
    reasons = list(found.others)
    if found.estimates > ESTIMATES_WITHIN:
        reasons.append(f"estimates differ by {found.estimates:.1e} σ")
    if found.std > STD_WITHIN:
        reasons.append(f"standard deviations differ by {found.std:.1e}")
    return reasons


def report(release: Outcomes, today: Outcomes) -> bool:
    """Print the table and the failures, and return whether the two versions agree."""
    differences = {case: difference(release[case], today[case]) for case in release}
    print(f"{'data set':22}  cases  raising  estimates (σ)  std (relative)  failing")
    for data_set in dict.fromkeys(data_set for data_set, _ in release):
        cases = [case for case in release if case[0] == data_set]
        raising = sum(release[case].error is not None for case in cases)
        estimates = max(differences[case].estimates for case in cases)
        std = max(differences[case].std for case in cases)
        failing = sum(bool(failures(differences[case])) for case in cases)
        print(f"{data_set:22}{len(cases):7}{raising:9}{estimates:15.1e}{std:16.1e}{failing:9}")
    agree = True
    for (data_set, name), found in differences.items():
        for reason in failures(found):
            print(f"{data_set} {name}: {reason}")
            agree = False
    return agree


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help="a commit, or a folder with a copy of the project")
    parser.add_argument(
        "pattern",
        nargs="?",
        default="",
        help="a regular expression, searched in 'DATA_SET CASE', such as '^networks.*robust'",
    )
    options = parser.parse_args()
    with checkout(options.release) as root, ThreadPoolExecutor() as pool:
        release, today = pool.map(lambda side: outcomes_of(side, options.pattern), [root, ROOT])
    if not release:
        parser.error(f"no case matches {options.pattern!r}")
    return 0 if report(release, today) else 1


if __name__ == "__main__":
    sys.exit(main())
