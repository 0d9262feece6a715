import csv
import io
import warnings

import numpy as np
import pytest

import cofactor as cf
from cofactor.io.books.cells import Grid, Spans
from cofactor.network.network import conventions_of
from tests.io.books import typist
from tests.io.test_hostile import outcomes

EXPECTED = typist.expected()


@pytest.mark.parametrize("seed", range(150))
def test_one_survey_typed_in_any_forms_gives_the_same_coordinates(tmp_path, seed):
    writer = typist.Typist(seed)
    paths, options = writer.write(tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        network = cf.read_network(*paths, **options)
    unlabelled_rounds = writer.chosen["rounds"] is None
    messages = [str(w.message) for w in caught]
    assert ["set anew" in text for text in messages] == [True] * unlabelled_rounds, messages

    result = network.adjust()
    for name, coordinates in EXPECTED.items():
        found = result.coordinates[result.index(name)]
        found = found[[1, 0, 2]] if options.get("axes") == "ne" else found
        assert found == pytest.approx(coordinates, abs=2e-6, rel=0), writer.chosen
    assert result.global_test().passed
    assert network.length_unit == writer.length_unit
    errors = {e.kind: e for e in conventions_of(network).axis_errors if e.station is None}
    for kind, truth in ("collimation", typist.COLLIMATION), ("index", typist.INDEX):
        assert errors[kind].removed
        assert abs(errors[kind].value - truth) < 3 * errors[kind].std < 1.5 * typist.SECOND


@pytest.mark.parametrize("seed", range(6))
def test_a_damaged_book_gives_only_our_errors(tmp_path, rng, seed):
    writer = typist.Typist(seed)
    rows = [*writer.settings(), *writer.points(False), *writer.sights()[:7], [], *writer.levels()]
    path = typist._save(tmp_path / "book", ",;\t"[seed % 3], {"": rows + writer.azimuth()})
    assert 0 < outcomes(lambda path: cf.read_network(path, **writer.options), path, rng, 150) < 150


def test_cells_are_those_of_pythons_csv_module(rng):
    pieces = ["a", "7", " ", ",", '"', "\n", "é", ";"]
    for _ in range(300):
        cells = [
            [f"x{''.join(rng.choice(pieces, rng.integers(4)))}y" for _ in range(4)]
            for _ in range(3)
        ]
        cells = [[c if c.partition("\n")[2].count(",") < 2 else "z" for c in row] for row in cells]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(cells)
        grid = Grid.of(text.getvalue().encode(), ",")
        assert [grid.row(k) for k in range(len(grid.lines))] == cells
        breaks = np.cumsum([1 + "".join(row).count("\n") for row in cells])
        assert grid.lines.tolist() == [1, *(breaks[:-1] + 1)]


def numbers_in(texts):
    values = np.empty(len(texts))
    parts = np.array([(0, len(text)) for text in texts])
    assert Spans.of(texts).read_numbers(parts, np.arange(len(texts)), values) == -1
    return values


def test_numbers_are_those_of_float(rng):
    values = rng.normal(size=2000) * 10.0 ** rng.integers(-9, 10, 2000)
    short = [f"{value:.{k % 7}f}"[:15] for k, value in enumerate(values)] + [
        "1e3",
        ".5",
        "+7.",
        "-0",
    ]
    assert numbers_in(short).tolist() == list(map(float, short))
    long = [f"{value:.22g}" for value in values] + [f"{value:E}" for value in values]
    np.testing.assert_allclose(numbers_in(long), list(map(float, long)), rtol=4e-16)


def test_distinct_texts_and_forms_are_those_of_a_dictionary(rng):
    texts = ["".join(rng.choice([*"019/:a."], rng.integers(20))) for _ in range(3000)]
    texts += texts[::2]
    for by_form, keys in (False, texts), (True, [t.translate({48: 57, 49: 57}) for t in texts]):
        numbers = {}
        expected = [numbers.setdefault(key, len(numbers)) for key in keys]
        assert Spans.of(texts).distinct(by_form)[1].tolist() == expected
