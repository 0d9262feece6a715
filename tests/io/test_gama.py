"""Gama's XML: the many ways to write the same network, and the place of the first fault."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest

import cofactor as cf
from cofactor.io.xml_index import Index

NETWORK = """<gama-local xmlns="http://www.gnu.org/software/gama/gama-local">
<network axes-xy="en"><description>Bridge &amp; road</description>
<parameters sigma-apr="2" angles="360"/>
<points-observations distance-stdev="2 3" direction-stdev="10">
<point id="A" x="0" y="0" z="0" fix="xyz"/>
<point id="B 1" x="100" y="0" fix="xy" adj="z"/>
<point id="P" x="1" y="1" adj="XY"/>
<obs from="A" from_dh="1.5">
<direction to="B 1" val="100"/>
<direction to="P" val="0-00-01.5" stdev="3"/>
<s-distance to="P" val="50" to_dh="1.2"/>
</obs>
<height-differences><dh from="A" to="B 1" val="0.5" dist="4"/></height-differences>
<vectors><vec from="A" to="P" dx="0" dy="50" dz="1"/>
<cov-mat dim="3" band="1">4 1 9 2 16</cov-mat></vectors>
<coordinates><point id="P" x="0" y="50" z="1" adj="z"/>
<cov-mat dim="3" band="0">1 4 9</cov-mat></coordinates>
</points-observations></network></gama-local>
"""
SECOND, CC = np.radians(1 / 3600), np.pi / 2e6
SPELLINGS = {
    "plain": lambda text: text,
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "apostrophes": lambda text: text.replace('"', "'"),
    "blanks": lambda text: re.sub(r'="([^"]*)"', ' =\t" \\1  " ', text.replace("B 1", "B  1", 1)),
    "end tags": lambda text: re.sub(r"<([\w-]+)([^<>]*)/>", r"<\1\2> </\1 >", text),
    "comments": lambda text: text.replace("\n", """<!-- <obs a="'> --><?pi <x ?>\n"""),
    "references": lambda text: text.replace('"P"', '"&#x50;"', 2).replace('"50"', '"5&#48;"'),
    "CDATA": lambda text: text.replace("Bridge &amp;", "<![CDATA[Bridge &]]>"),
    "empty attributes": lambda text: (
        text.replace('y="1"', 'y="1" z="" fix=""')
        .replace('val="100"', 'val="100" stdev="" from_dh=" " to_dh=""')
        .replace("<s-distance", '<s-distance from=""')
        .replace('dist="4"', 'dist="4" stdev=""')
        .replace('angles="360"', 'angles="360" conf-pr="" latitude=""')
        .replace("<points-observations", '<points-observations angle-stdev=""')
    ),
}


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "net.gkf").write_bytes(text.encode())
        return cf.read_network(tmp_path / "net.gkf")

    return read


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_network(spelling, read):
    network = read(SPELLINGS[spelling](NETWORK))
    points, rows, correlations, *_ = network._builder.survey()
    assert (network.description, points.names) == ("Bridge & road", ["A", "B 1", "P"])
    np.testing.assert_array_equal(points.coordinates, [[0, 0, 0], [100, 0, np.nan], [0, 50, 1]])
    assert (points.datum[2].tolist(), points.wanted[2].all()) == ([True, True, False], True)
    assert rows.line.tolist() == [9, 10, 11, 13, 14, 14, 14, 16, 16, 16]
    assert rows.target.tolist() == [1, 2, 2, 1, 2, 2, 2, -1, -1, -1]
    assert rows.value == pytest.approx([np.pi / 2, 1.5 * SECOND, 50, 0.5, 0, 50, 1, 0, 50, 1])
    assert rows.rise[2] == pytest.approx(-0.3)
    millimetres = np.array([2.15, 4, 2, 3, 4, 1, 2, 3])
    assert rows.sigma == pytest.approx([10 * CC, 3 * SECOND, *millimetres / 1000])
    assert correlations.toarray()[4:7, 4:7] == pytest.approx(
        1e-6 * np.array([[0, 1, 0], [1, 0, 2], [0, 2, 0]])
    )
    assert dict(network._builder.conventions.settings) == {
        "axes-xy": "en",
        "sigma-apr": "2",
        "angular": "360",
        "distance-stdev": "2 3",
        "direction-stdev": "10",
    }


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('val="100"', 'val=""', "line 9: in <direction>, val is missing"),
        ('val="100"', 'val="1_00"', "line 9: .* val='1_00' is not a number"),
        ('val="50"', 'val="nan"', "line 11: .* not a number"),
        ('<obs from="A"', "<obs", "line 9: in <direction>, from is missing"),
        ('adj="XY"', 'adj="XZ"', "line 7: .* adj must be"),
        ("</obs>", "stray</obs>", "line 12: the text 'stray'"),
        ('val="100"/>', 'val="100">', "line 10: <direction> cannot stand in <direction>"),
        ("<vectors>", '<vectors><cov-mat dim="1" band="0"/>', "line 14: .* must come last"),
        ("9 2 16", "9 2 x", "line 15: in <cov-mat>, 'x' is not a number"),
        ('dim="3" band="1"', 'dim="2" band="1"', "line 15: .* dim is 2, but there are 3"),
        ('band="1"', 'band="0.5"', "line 15: .* band must be a whole number"),
    ],
)
def test_the_first_fault_in_the_file_is_named(old, new, message, read):
    with_a_later_fault = NETWORK.replace('<point id="P" x="0"', '<point id="P" x="O"')
    with pytest.raises(cf.InputError, match=message):
        read(with_a_later_fault.replace(old, new))


def test_the_index_finds_what_a_parser_does(rng):
    words = ["a", "ab", "b-c"]
    texts = ["", "1", "x='y'", 'a="/>', "&lt;", "é 塔", " <&> "]

    def element(depth):
        names = rng.permutation([*words, "abc"])[: rng.integers(4)]
        node = ElementTree.Element(
            str(rng.choice(words)), {str(name): str(rng.choice(texts)) for name in names}
        )
        node.extend(element(depth - 1) for _ in range(rng.integers(3) if depth else 0))
        node.text = str(rng.choice(texts))
        return node

    for _ in range(50):
        root = element(3)
        index = Index.of(ElementTree.tostring(root, "unicode"), words)
        nodes = list(root.iter())
        assert [words[tag] for tag in index.elements.tag[1:]] == [node.tag for node in nodes]
        for k, node in enumerate(nodes, 1):
            own = index.attributes.element == k
            names = [[*words, "abc"][word] for word in index.attributes.word[own]]
            found = list(zip(names, index.texts(index.attributes.value[own]), strict=True))
            assert found == [(name, text.strip()) for name, text in node.items()]
            assert (index.elements.parent == k).sum() == len(node)
            assert index.elements.has_text[k] == bool(node.text)
