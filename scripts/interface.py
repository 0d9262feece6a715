"""The public interface, as the API reference and as the list that the tests hold it to.

`python -m scripts.interface` writes docs/api.md and tests/interface.txt again.
"""

import argparse
import contextlib
import dataclasses
import functools
import inspect
import io
import itertools
import json
import re
from pathlib import Path

import cofactor as cf
from cofactor.cli import main
from cofactor.cli.dispatch import COMMANDS, parser_for
from cofactor.engine.control import Iteration
from cofactor.engine.results.components import VarianceComponents
from cofactor.estimators.sequential.equations import Elimination
from cofactor.estimators.sequential.solution import NormalSolution
from cofactor.estimators.small.result import BatchResult
from cofactor.io.named_points import NamedPoints
from cofactor.linalg.symmetric import SymmetricMatrix
from cofactor.network.closures.result import Closures
from cofactor.network.norm_adjustment import NetworkBounds, NetworkNorm
from cofactor.network.results.extras import NetworkParameters, NetworkPoses
from cofactor.network.results.result import NetworkObservations, Orientations
from cofactor.network.screening.selection import Exclusion
from cofactor.quality import outliers, regions, reliability, significance
from cofactor.shapes.fitting import FitOptions
from cofactor.transforms.batch import TransformationBatch
from cofactor.transforms.transformation import CheckPoints, TransformedPoints

ROOT = Path(__file__).resolve().parents[1]
API, PINNED = ROOT / "docs" / "api.md", ROOT / "tests" / "interface.txt"

RETURNED = (
    *(SymmetricMatrix, significance.Verdict, significance.GroupTests, outliers.OutlierTest),
    *(outliers.Snooping, reliability.Reliability, regions.Region, VarianceComponents),
    *(NetworkObservations, Orientations, Exclusion, NetworkBounds, NetworkNorm),
    *(NetworkParameters, NetworkPoses, Closures),
    *(CheckPoints, TransformedPoints, NamedPoints),
    *(Iteration, NormalSolution, Elimination, BatchResult, TransformationBatch),
)
_MADE_BY_CALLERS = (
    cf.Constraint,
    cf.NormalEquations,
    cf.PreparedModel,
    cf.PreparedNetwork,
    cf.Earth,
    cf.Network,
    cf.Robust,
    cf.Scanner,
    cf.Subspaces,
)
_RUNS = (
    "fit cylinder TOWER --sigma 0.015",
    "fit circle TOWER --slices 10",
    "find cylinder TOWER",
    "adjust VILLAGE --components --exclude",
    "adjust VILLAGE --closures",
    "adjust VALLEY",
    "adjust VILLAGE --bounds 4",
    "adjust VILLAGE --norm l1",
    "transform LOCAL GRID --sigma-source 0 --sigma-target 0.01 --check 101 --apply LOCAL",
    "compare VILLAGE VILLAGE",
    "info",
)
_FILES = {
    "TOWER": "tower.xyz",
    "VILLAGE": "village.csv",
    "VALLEY": "valley.csv",
    "LOCAL": "local.csv",
    "GRID": "grid.csv",
}
_NAMES = re.compile(r"\d+|church|mast|bridge")  # keys that come from the data


def exported():
    for module, prefix in (cf, ""), (cf.stochastic, "stochastic."), (cf.plot, "plot."):
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                yield prefix + name, item


def signature(function):
    """Without annotations, and with a fit's options spelled out."""
    given = inspect.signature(function).parameters.values()
    parts = [
        p.replace(annotation=p.empty) for p in given if not re.match("self$|options$|_", p.name)
    ]
    if "FitOptions" in str(inspect.signature(function)):
        keyword = functools.partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        parts += [keyword(name, default=None) for name in FitOptions.__annotations__]
    return str(inspect.Signature(parts))


def head(name, item):
    made = item in _MADE_BY_CALLERS or (
        name.startswith("stochastic") and not inspect.isabstract(item)
    )
    return name + (signature(item) if made or not inspect.isclass(item) else "")


def members(kind, documented):
    """The heading and the object of each public member that no `documented` base has."""
    others = {base for known in kind.__mro__[1:] if known in documented for base in known.__mro__}
    for base in kind.__mro__:
        if base in others or not base.__module__.startswith("cofactor"):
            continue
        for name in dict.fromkeys([*inspect.get_annotations(base), *vars(base)]):
            if not name.startswith("_"):
                member = getattr(base, name, None)
                yield (
                    name
                    + (signature(member) if inspect.isroutine(member) and callable(member) else ""),
                    member,
                )


def prose(item):
    """A docstring without its examples, and with its sections as lists."""
    text, *sections = re.split(r"\n(\w+)\n-{3,}\n", inspect.cleandoc(item.__doc__ or ""))
    if dataclasses.is_dataclass(item) and text.startswith(f"{item.__name__}("):
        return ""
    blocks = [re.sub(r"(?ms)^===.*^=[= ]*$", r"```text\n\g<0>\n```", text).strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title != "Examples":
            listed = re.sub(r"(?m)^(\S.*?) : ", r"- `\1`: ", body).replace("\n    ", "\n  ")
            blocks.append(f"{title}:\n\n{listed.strip()}")
    return "\n\n".join(blocks)


def reference():
    groups = {
        "Functions": [(n, item) for n, item in exported() if not inspect.isclass(item)],
        "Classes": [(n, item) for n, item in exported() if inspect.isclass(item)],
        "Types that are only returned": [(kind.__name__, kind) for kind in RETURNED],
    }
    documented = {item for group in groups.values() for _, item in group}
    blocks = ["# API reference", "Made from the docstrings by `python -m scripts.interface`."]
    for title, group in groups.items():
        blocks.append(f"## {title}")
        for name, item in group:
            base = next((b for b in getattr(item, "__mro__", ())[1:] if b in documented), None)
            blocks += [f"### {name}", f"`{head(name, item)}`" * (head(name, item) != name)]
            blocks += [prose(item), f"It has all that `{base.__name__}` has." if base else ""]
            for heading, member in members(item, documented) if inspect.isclass(item) else ():
                if isinstance(member, property | functools.cached_property) or callable(member):
                    blocks.append(f"**`{heading}`** {prose(member)}".strip())
    return "\n\n".join(filter(None, blocks)) + "\n"


def json_keys(value, path):
    for item in value if isinstance(value, list) else ():
        yield from json_keys(item, f"{path}[]")
    for key, item in value.items() if isinstance(value, dict) else ():
        if key != "scikit-sparse":
            yield (inner := f"{path}.{'*' if _NAMES.fullmatch(key) else key}")
            yield from json_keys(item, inner)


def as_first_pinned(line, earlier):
    """A signature that has gained keywords keeps its line, and each of those gets one more."""
    name, _, arguments = line.removesuffix(")").partition("(")
    today = arguments.split(", ")
    for old in earlier:
        if old.startswith(f"{name}(") and "…" not in old:
            kept = old.removesuffix(")").partition("(")[2].split(", ")
            keywords = list(itertools.dropwhile(lambda part: not part.startswith("*"), today))
            added = [part for part in keywords if part not in kept]
            if [part for part in today if part not in added] == kept:
                return [old, *(f"{name}(…, {part})" for part in added if part != "*")]
    return [line]


def flag_lines(flag, choices, earlier):
    """A flag that has gained choices keeps its line, and each of those gets one more."""
    for old in earlier:
        kept = old.removeprefix(f"{flag} ").split("|")
        if old.startswith(f"{flag} ") and set(kept) <= set(choices):
            return [old, *(f"{flag} …|{choice}" for choice in choices if choice not in kept)]
    return [f"{flag} {'|'.join(choices)}".strip()]


def pinned():
    named = [*exported(), *((kind.__name__, kind) for kind in RETURNED)]
    lines = [head(name, item) for name, item in named]
    for name, item in named:
        if inspect.isclass(item):
            lines += [f"{name}.{heading}" for heading, _ in members(item, {k for _, k in named})]
    lists = [*sorted(ROOT.glob("tests/releases/*/interface.txt")), PINNED]
    earlier = [line for path in lists for line in path.read_text("utf-8").splitlines()]
    lines = [each for line in lines for each in as_first_pinned(line, earlier)]
    (commands,) = parser_for(list(COMMANDS))._subparsers._group_actions
    for name, parser in commands.choices.items():
        for action in parser._actions:
            if not isinstance(action, argparse._HelpAction):
                flag = "/".join(action.option_strings) or action.dest.upper()
                lines += flag_lines(f"cofactor {name} {flag}", action.choices or (), earlier)
    for run in _RUNS:
        words = [str(ROOT / "bench_data" / _FILES[w]) if w in _FILES else w for w in run.split()]
        with contextlib.redirect_stdout(io.StringIO()) as output:
            main([*words, "--json"])
        mode = [word for word in words if word in ("--slices", "--closures", "--bounds", "--norm")]
        lines += json_keys(json.loads(output.getvalue()), " ".join(["json", words[0], *mode, ""]))
    return "\n".join(sorted(set(lines))) + "\n"


if __name__ == "__main__":
    API.write_text(reference(), "utf-8")
    PINNED.write_text(pinned(), "utf-8")
