"""Keep the programs of a release as fixtures, which tests/test_releases.py runs ever after.

`python -m scripts.freeze_release COMMIT` writes tests/releases/COMMIT/:

    examples/       each example, and beside it what it printed on that release
    manual/         the doctests of the README and of each page of the manual, without the prose
    docstrings/     the doctests of each public name
    bench_data/     the files and modules that all those read
    interface.txt   the public interface
"""

import argparse
import ast
import doctest
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from scripts.checkout import ROOT, checkout, environment, short_name

RELEASES = ROOT / "tests" / "releases"

# A docstring's examples run among the globals of its module, and may take NumPy from there.
_MODULE_GLOBALS = ">>> import numpy as np\n"


def freeze(root: Path, target: Path) -> None:
    """Write the fixtures of the project at `root` into the new folder `target`."""
    target.mkdir(parents=True)
    shutil.copy(root / "tests" / "interface.txt", target)
    _freeze_examples(root, target / "examples")
    for page in root / "README.md", *root.glob("docs/*.md"):
        _freeze_doctests(page.read_text("utf-8"), target / "manual" / f"{page.stem}.txt")
    for name, docstring in _public_docstrings(root):
        _freeze_doctests(docstring, target / "docstrings" / f"{name}.txt", _MODULE_GLOBALS)
    _freeze_data(root, target)


def _freeze_examples(root: Path, folder: Path) -> None:
    folder.mkdir()
    for example in root.glob("examples/*.py"):
        shutil.copy(example, folder)
        command = [sys.executable, "-X", "utf8", "-m", f"examples.{example.stem}"]
        printed = subprocess.check_output(command, cwd=root, env=environment(root))
        (folder / f"{example.stem}.out").write_bytes(printed)


def _freeze_doctests(text: str, path: Path, preamble: str = "") -> None:
    """Write the code and the expected output of the doctests in `text`, if it has any."""
    statements = []
    for example in doctest.DocTestParser().get_examples(text):
        source = example.source.rstrip("\n").replace("\n", "\n... ")
        statements.append(f">>> {source}\n{example.want}")
    if statements:
        path.parent.mkdir(exist_ok=True)
        path.write_text(preamble + "".join(statements), "utf-8")


def _public_docstrings(root: Path) -> Iterator[tuple[str, str]]:
    """The name and the docstring of each function, class and method in the pinned interface."""
    interface = (root / "tests" / "interface.txt").read_text("utf-8")
    public = set(re.findall(r"(?m)^(?:plot\.|stochastic\.)?([\w.]+)", interface))
    for module in root.glob("src/cofactor/**/*.py"):
        for name, docstring in _docstrings(ast.parse(module.read_text("utf-8"))):
            if name in public:
                yield name, docstring


def _docstrings(parent: ast.Module | ast.ClassDef, prefix: str = "") -> Iterator[tuple[str, str]]:
    for node in parent.body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield prefix + node.name, ast.get_docstring(node) or ""
        if isinstance(node, ast.ClassDef):
            yield from _docstrings(node, f"{prefix}{node.name}.")


def _freeze_data(root: Path, target: Path) -> None:
    """Copy the files of bench_data that the frozen code opens or imports."""
    code = "".join(path.read_text("utf-8") for path in target.glob("*/*"))
    files = re.findall(r"bench_data/([\w.]+)", code)
    modules = re.findall(r"from bench_data\.(\w+)", code)
    (target / "bench_data").mkdir()
    for name in {"__init__.py", *files, *(f"{module}.py" for module in modules)}:
        shutil.copy(root / "bench_data" / name, target / "bench_data")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("commit")
    commit = short_name(parser.parse_args().commit)
    if (RELEASES / commit).exists():
        parser.error(f"{commit} is frozen already")
    with checkout(commit) as root:
        freeze(root, RELEASES / commit)


if __name__ == "__main__":
    main()
