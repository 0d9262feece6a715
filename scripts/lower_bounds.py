"""Prints the lower bounds of pyproject.toml as pins, one a line, for pip's --constraint."""

import re
import tomllib
from pathlib import Path

_FOR_DEVELOPERS = {"dev", "peers"}


def pins(project):
    """NAME==VERSION for each package that a user may install. One with no bound is an error."""
    requirements = list(project["dependencies"])
    for extra, packages in project["optional-dependencies"].items():
        if extra not in _FOR_DEVELOPERS:
            requirements += packages
    for requirement in requirements:
        bound = re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
        if not bound:
            raise ValueError(f"{requirement} has no lower bound")
        yield "==".join(bound.groups())


if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8")
    print(*pins(tomllib.loads(text)["project"]), sep="\n")
