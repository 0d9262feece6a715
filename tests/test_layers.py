import ast
import graphlib
import re

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "src" / "cofactor"
LAYERS = [
    {"version", "errors", "sparse_protocol", "arrays", "memory", "drafts", "extras"},
    {"display"},
    {"compiled"},
    {"linalg"},
    {"stochastic"},
    {"quality"},
    {"engine"},
    {"estimators"},
    {"shapes", "transforms", "network"},
    {"registration"},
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
            # The rehearsals of `precompile` call the package as a user's program does.
            allowed = {"cofactor"} if module.startswith("cofactor.cli.rehearsals.") else set()
            assert not set(trespasses(module, text)) - allowed, module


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


NAMED_TUPLE_METHODS = {"_replace", "_asdict", "_fields"}


def hidden_names(text):
    """The names with a leading underscore that a module takes from other objects and modules."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) != "self":
            names = [node.attr]
        elif isinstance(node, ast.ImportFrom):
            names = [alias.name for alias in node.names]
        else:
            continue
        for name in names:
            if re.match("_[a-zA-Z]", name) and name not in NAMED_TUPLE_METHODS:
                yield name


def test_reports_and_plots_read_declared_members_only():
    assert list(hidden_names("from a import _b\nfit._cloud.size\nself._own")) == ["_b", "_cloud"]
    for module, text in MODULES.items():
        if module.startswith(("cofactor.report.", "cofactor.plot.")):
            assert not list(hidden_names(text)), module


COMPILERS = {"kernel", "routine", "inline", "intrinsic"}


def undocumented_kernels(text):
    """The functions without a docstring that a module compiles, by a decorator or by a call."""
    nodes = list(ast.walk(ast.parse(text)))
    passed = {
        getattr(node.args[0], "id", None)
        for node in nodes
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in COMPILERS and node.args
    }
    for node in nodes:
        if isinstance(node, ast.FunctionDef) and not ast.get_docstring(node):
            decorators = {getattr(getattr(d, "func", d), "id", None) for d in node.decorator_list}
            is_method = any(argument.arg == "self" for argument in node.args.args)
            if decorators & COMPILERS or (node.name in passed and not is_method):
                yield node.name


def test_every_compiled_function_says_what_it_computes():
    bare = "@kernel\ndef f(): pass\ndef g(): pass\nh = routine(g)\ndef plain(): pass"
    assert list(undocumented_kernels(bare)) == ["f", "g"]
    for module, text in MODULES.items():
        assert not list(undocumented_kernels(text)), module
