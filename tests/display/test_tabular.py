import numpy as np
import pytest

import cofactor as cf
from bench_data import scans, surveys
from tests.helpers import ROOT

NETWORK = cf.read_network(ROOT / "bench_data" / "village.csv")
A, L = np.c_[np.ones(5), np.arange(5)], np.array([0.1, 1.0, 2.1, 2.9, 4.0])


@pytest.mark.parametrize(
    ("make", "row", "column", "value"),
    [
        (
            lambda: cf.gauss_markov(np.eye(30).repeat(2, 0), np.arange(60)),
            "x[29]",
            "estimate",
            lambda r: r.x[29],
        ),
        (lambda: cf.wtls(A, L, sigma_A=0.1, sigma_l=0.1), "x[1]", "std", lambda r: r.std[1]),
        (lambda: cf.fit_cylinder(scans.tower()), "radius", "std", lambda r: r.shape_std.radius),
        (
            lambda: cf.fit_batch("sphere", scans.tower(), np.arange(2402) % 2),
            1,
            "dof",
            lambda r: 1197,
        ),
        (lambda: cf.fit_transform(*surveys.dam()[:2]), "scale", "estimate", lambda r: r.scale),
        (lambda: cf.interval_adjustment(A, L - 0.2, L + 0.2), 1, "upper", lambda r: r.upper[1]),
        (lambda: cf.l1_adjustment(A, L), 1, "estimate", lambda r: r.x[1]),
        (NETWORK.adjust, "101", "std_y", lambda r: r.coordinate_std[3, 1]),
        (lambda: NETWORK.bounds(4), "101", "half_width_z", lambda r: r.half_width[3, 2]),
        (lambda: NETWORK.minimise("l1"), "101", "x", lambda r: r.coordinates[3, 0]),
        (lambda: cf.compare(NETWORK, NETWORK), "101", "std_x", lambda r: r.std[3, 0]),
    ],
)
def test_each_result_has_its_tables(make, row, column, value):
    result = make()
    assert result.to_dataframe().loc[row, column] == value(result)
    assert f">{column}</th>" in result._repr_html_()
    for name in result._tables():
        assert len(result.to_dataframe(name)) or name == "excluded"
    with pytest.raises(cf.InputError, match="no table 'other'"):
        result.to_dataframe("other")


def test_a_notebook_shows_values_rounded_to_their_std_and_names_as_text():
    net = cf.Network()
    net.add_points(["A", "<b>"], z=[0, 1], fixed=[True, False])
    net.add_observations("height_difference", "A", "<b>", [1.23456, 1.25901], sigma=0.01)
    shown = net.adjust()._repr_html_()
    assert all(part in shown for part in ("&lt;b&gt;", "<td>1.247</td>", "<td>0.012</td>"))
