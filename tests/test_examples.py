import runpy

import numpy as np

from tests.helpers import ROOT


def example(name):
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
