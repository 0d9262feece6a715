"""Another version of the project in a folder, and Python processes that use its package."""

import contextlib
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def git(*arguments: str) -> bytes:
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout


def short_name(commit: str) -> str:
    """The abbreviated hash of a commit, which may be given as a tag or a branch."""
    try:
        return git("rev-parse", "--verify", "--quiet", "--short", f"{commit}^0").decode().strip()
    except subprocess.CalledProcessError:
        raise SystemExit(f"{commit} is no commit of this repository") from None


@contextlib.contextmanager
def checkout(commit_or_folder: str) -> Iterator[Path]:
    """The root of that version of the project.

    A commit is unpacked into a temporary folder, so its kernels are compiled afresh each time.
    A folder is used as it is, with the kernels that it has cached.
    """
    folder = Path(commit_or_folder)
    if (folder / "src" / "cofactor").is_dir():
        yield folder.resolve()
        return
    if folder.is_dir():
        raise SystemExit(f"{folder} has no src/cofactor")
    archive = git("archive", short_name(commit_or_folder))
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary).resolve() / "project"
        root.mkdir()
        subprocess.run(["tar", "-x", "-C", root], input=archive, check=True)
        # Its benchmarks look for the reference data in ../shared.
        (root.parent / "shared").symlink_to(ROOT.parent / "shared")
        yield root


def environment(root: Path) -> dict[str, str]:
    """Variables with which a process, and those that it starts, import the package of `root`."""
    return os.environ | {"PYTHONPATH": str(root / "src")}
