import ast
import graphlib
import re

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "src" / "cofactor"
LAYERS = [
    {"version", "errors", "sparse_protocol", "arrays", "memory", "extras"},
    {"display"},
    {"compiled"},
    {"linalg"},
    {"stochastic"},
    {"quality"},
    {"engine"},
    {"estimators"},
    {"shapes", "transforms", "network"},
    {"io", "plot"},
    {"report"},
    {"cli"},
]


def imported(text):
    """What a module imports from the package in any way and place, as dotted names."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "a relative import"
            for alias in node.names:
                name = f"{node.module}.{alias.name}" if hasattr(node, "module") else alias.name
                if name.partition(".")[0] == "cofactor":
                    yield name


def layer_of(name):
    """The package's own exports draw on all layers, so they stand last."""
    part = name.partition(".")[2].partition(".")[0]
    return next((k for k, layer in enumerate(LAYERS) if part in layer), len(LAYERS)), part


def trespasses(module, text):
    place, own = layer_of(module)
    last = max(place - 1, 0)  # the modules of the first layer may use one another
    return [n for n in imported(text) if layer_of(n)[0] > last and layer_of(n)[1] != own]


MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
}


def test_each_module_has_a_layer_and_imports_only_from_those_before_it():
    for module, text in MODULES.items():
        if module not in ("cofactor.__init__", "cofactor.__main__"):
            assert layer_of(module)[0] < len(LAYERS), module
            assert not trespasses(module, text), module


@pytest.mark.parametrize(
    "text",
    [
        "import cofactor.io.table",
        "from cofactor import network",
        "from cofactor import fit_plane",
        "import cofactor",
        "def f():\n    from cofactor.report.fit import fit_object",
    ],
)
def test_each_form_of_a_wrong_import_is_seen(text):
    assert trespasses("cofactor.shapes.primitives.cone", text)
    assert trespasses("cofactor.arrays", text)


def test_no_modules_import_one_another_in_a_circle():
    def module_of(name):
        return name if name in MODULES else name.rpartition(".")[0]

    graph = {
        module: set(map(module_of, imported(re.sub(r"if TYPE_CHECKING:\n( .*\n)+", "", text))))
        for module, text in MODULES.items()
    }
    assert set(MODULES) <= set(graphlib.TopologicalSorter(graph).static_order())
