"""Programs written against each release run on today's package, and print what they printed then.

`python -m scripts.freeze_release COMMIT` adds a release to releases/. Its files are never edited.
"""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cofactor as cf
from scripts import compare_release
from scripts.outcomes import Outcome
from tests.helpers import ROOT

RELEASES = ROOT / "tests" / "releases"


def each_frozen(pattern):
    """Run a test for each `path` that matches in the folder of a release."""
    paths = sorted(RELEASES.glob(f"*/{pattern}"))
    assert paths, f"no release has {pattern}"
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(RELEASES)))


def words_by_line(printed):
    """Without the sign of a zero, which is that of a rounding error, and the padding it causes."""
    unsigned = re.sub(r"-(0\.0*)(?!\d)", r" \1", printed)
    return [re.findall(r"[][]|[^][\s]+", line) for line in unsigned.splitlines()]


@each_frozen("interface.txt")
def test_no_line_of_the_interface_has_gone(path):
    today = (ROOT / "tests" / "interface.txt").read_text("utf-8").splitlines()
    assert [line for line in path.read_text("utf-8").splitlines() if line not in today] == []


@each_frozen("examples/*.py")
def test_an_example_prints_the_same(path):
    """It has a process of its own, so that it imports the release's bench_data and not today's."""
    release = path.parents[1]
    package_folder = Path(cf.__file__).parents[1]
    done = subprocess.run(
        [sys.executable, "-X", "utf8", "-W", "error", path],
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(release), str(package_folder)])},
        cwd=release,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    released = path.with_suffix(".out").read_text("utf-8")
    assert words_by_line(done.stdout) == words_by_line(released)


# One example has a prior that is weighed against points with no sigma. It still runs as it did.
@pytest.mark.filterwarnings("ignore:the prior on .* is weighed against:cofactor.CofactorWarning")
@each_frozen("*/*.txt")
def test_doctests_pass(path, monkeypatch):
    monkeypatch.chdir(path.parents[1])
    test = doctest.DocTestParser().get_doctest(path.read_text("utf-8"), {}, path.stem, str(path), 0)
    # An ellipsis matches any text, as it does where pytest runs the manual.
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    outcome = runner.run(test)
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.parametrize(
    ("change", "agrees"),
    [
        ({}, True),
        ({"x": np.array([1.00005, 2, np.nan])}, True),
        ({"x": np.array([1.0002, 2, np.nan])}, False),
        ({"x": np.array([1, 2.000001, np.nan])}, False),
        ({"x": np.array([np.nan, 2, np.nan])}, False),
        ({"std": np.array([0.101, 0, np.nan])}, False),
        ({"dof": 4}, False),
        ({"excluded": [7]}, False),
        ({"error": "InputError"}, False),
    ],
)
def test_the_comparison_with_a_release_notices_a_change(change, agrees):
    """The three values are an estimated, a held and an absent one."""
    release = Outcome(np.array([1, 2, np.nan]), np.array([0.1, 0, np.nan]), dof=5, excluded=[])
    case = "data set", "case"
    assert compare_release.report({case: release}, {case: release._replace(**change)}) == agrees
