import re

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "src" / "cofactor"
LAYERS = [
    {"display"},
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


@pytest.mark.parametrize("folder", sorted(p.parent.name for p in PACKAGE.glob("*/__init__.py")))
def test_a_folder_imports_only_from_those_before_it(folder):
    place = next(k for k, layer in enumerate(LAYERS) if folder in layer)
    later = set().union(*LAYERS[place:]) - {folder}
    for path in (PACKAGE / folder).rglob("*.py"):
        assert not later & set(re.findall(r"from cofactor\.(\w+)", path.read_text())), path
