import runpy

import numpy as np

from bench_data import surveys
from tests.helpers import ROOT, close


def example(name):
    with np.printoptions():  # An example may set them, which would change what doctests print.
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def printed(actual, expected, digits):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=0.51 * 10.0**-digits)


def test_free_trilateration():
    found = example("free_trilateration")
    spaces, result = found["spaces"], found["result"]
    x = [0.8825, 2.0955, -0.3146, -4.8146, -2.4054, -0.5951, 1.8375, 3.3142]
    e = [0.9101, -1.0452, -0.1433, 0.9100, 0.3563, -1.1433, 0.9102, 1.9548, -1.6437]
    hat = [0.8181, 0.4546, 0.4092, 0.8182, 0.4090, 0.4092, 0.8181, 0.4546, 0.4090]
    printed(spaces.singular_values, [2.5946, 2.0000, 1.8077, 1.4145, 1.4140, 0, 0, 0], 4)
    printed(spaces.pseudoinverse @ found["l"], x, 4)
    printed(result.x, x, 4)
    printed(-result.residuals, e, 4)
    printed(spaces.hat.diagonal(), hat, 4)
    assert (result.defect, result.dof) == (3, 4)


def test_six_angles():
    found = example("six_angles")
    for way in "parametric", "complement", "conditions":
        printed(found[way].residuals, [-1.5, 1.0, 0.5, -1.0, -0.5, 0.0], 9)
    printed([found["parametric"].x, found["complement"].x], [[-0.1, -0.4, 4.2]] * 2, 9)


def test_the_rail():
    found = example("rail")
    total, helmert, rotated, in_y = (found[k] for k in ("total", "helmert", "rotated", "in_y"))
    assert found["Q"].shape == (114, 114)
    assert abs(total.x[1] - surveys.RAIL_SLOPE) < 3 * total.std[1]
    close(total.x, helmert.x)
    close(total.residuals[:, 1:], helmert.residuals)
    close(1e6 * total.cofactor.toarray(), 1e6 * helmert.cofactor.toarray(), 1e-7)
    measured = np.arange(171).reshape(57, 3)[:, 1:].ravel()
    close(
        1e6 * total.residual_cofactor.block(measured),
        1e6 * helmert.residual_cofactor.toarray(),
        1e-7,
    )
    close(found["line"].shape.slope, total.x[1])
    # In the rotated frame the errors along the rail hardly count, but are not quite absent.
    assert abs(rotated.x[0] - total.x[1]) < 0.01 * total.std[1]
    assert abs(in_y.x[1] - total.x[1]) > 0.1 * total.std[1]
    assert in_y.sigma0 > 5 * total.sigma0


def test_the_dam():
    fits = example("dam")["fits"]
    ls, tls, weighted = fits["LS"], fits["TLS"], fits["WTLS"]
    assert (len(ls.names), len(ls.check.names)) == (14, 11)
    # LS and TLS differ by terms of the order of the residuals over the extent, 3 mm in 500 m.
    close((tls.x - ls.x) / ls.std, np.zeros(4), 1e-4)
    close(tls.std / ls.std, np.ones(4), 1e-7)
    close(1e3 * tls.residuals_target, 1e3 * ls.residuals_target / 2, 1e-4)
    close(tls.check.differences, ls.check.differences, 1e-7)
    assert (np.abs(weighted.translation - surveys.DAM_SHIFT) < 3 * weighted.std[:2]).all()
    assert weighted.global_test().passed


def test_the_tower():
    found = example("tower")
    result, direct = found["result"], found["direct"]
    close((found["p"] - direct.x) / direct.std, np.zeros(5), 1e-6)
    close(result.std / direct.std, np.ones(5), 1e-7)
    close(result.omega / direct.omega, 1, 1e-7)


def test_the_intervals():
    found = example("intervals")
    one, two = found["one_point"], found["two_points"]
    printed([one.lower, one.upper], [[-1.7333, -1.0588], [0.4000, 0.8095]], 4)
    printed(two.lower, [-0.4593, -0.6040, -0.5936, -0.6299], 4)
    printed(two.upper, [0.4586, 0.5461, 0.5610, 0.7316], 4)


def test_the_registered_tower():
    coarse, fine = example("registered_tower")["report"]()
    assert 3 < coarse < 5
    assert 2.5 < fine / coarse < 4.5  # 16 times the points, and the same targets
