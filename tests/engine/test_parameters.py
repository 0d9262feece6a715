"""Parameter blocks, and the Jacobian that groups of observations give on them."""

import numpy as np
import pytest

import cofactor as cf
from cofactor.engine.observation_equations import ObservationEquations
from cofactor.engine.observation_groups import GroupRows, ObservationGroup, Touch
from cofactor.engine.parameters import Blocks, Parameters, plain_vector
from cofactor.shapes.geometry.blocks import pose_blocks
from tests.helpers import close


@pytest.fixture
def parameters(rng):
    free = np.array([[1, 1, 0], [0, 0, 0], [0, 1, 1]], bool)
    points = Blocks("point", np.arange(9.0).reshape(3, 3), ("x", "y", "z"), free, np.arange(3))
    poses = np.c_[np.linalg.qr(rng.normal(size=(2, 3, 3)))[0].reshape(2, 9), np.ones((2, 6))]
    poses[:, :9] *= np.linalg.det(poses[:, :9].reshape(2, 3, 3))[:, None]
    offsets = Blocks("offset", np.array([[7.0], [8.0]]), owners=np.array([2, 0]))
    helper = Blocks("helper", np.zeros((1, 1)), auxiliary=True)
    return Parameters(points, pose_blocks("pose", poses, np.array([0, 3, 5, 6])), offsets, helper)


def test_blocks_know_their_places_owners_and_names(parameters):
    assert (parameters.size, parameters.stored, parameters.visible) == (15, 37, 36)
    assert parameters.columns("point").tolist() == [[0, 1, -1], [-1, -1, -1], [-1, 2, 3]]
    assert parameters.span("offset") == slice(12, 14)
    assert parameters.owners.tolist() == [0, 0, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 2, 0, 5]
    assert [parameters.describe(k) for k in (2, 9, 13, 14)] == [
        "y of point 2",
        "the turn about x of pose 1",
        "offset 1",
        "the helper",
    ]
    assert parameters.places([2, 9, 13]) == [2, *range(19, 34), 35]
    assert [parameters.describe_place(k) for k in (2, 20, 35)] == [
        "y of point 2",
        "pose 1",
        "offset 1",
    ]
    assert plain_vector(20).owners is None
    assert plain_vector(20).listed(np.arange(10)).endswith("x[6], x[7] and 2 more")


def test_a_step_moves_only_what_is_free_and_its_jacobian_is_the_numerical_one(parameters):
    x = parameters.start()
    moved = parameters.retract(x, np.ones(15))
    assert parameters.values(moved, "point").tolist() == [[1, 2, 2], [3, 4, 5], [6, 8, 9]]
    assert parameters.values(x, "point").ravel().tolist() == list(range(9))
    assert parameters.local(moved).tolist() == [1, 2, 8, 9, *[0] * 8, 8, 9, 1]
    for pose in parameters.values(moved, "pose"):
        close(pose[:9].reshape(3, 3) @ pose[:9].reshape(3, 3).T, np.eye(3))

    steps = 1e-5 * np.eye(15)
    differences = [parameters.retract(moved, h) - parameters.retract(moved, -h) for h in steps]
    close(parameters.jacobian(moved).toarray(), np.transpose(differences) / 2e-5)


def test_a_faulty_declaration_is_refused():
    one, helper = Blocks("a", np.zeros((1, 1))), Blocks("b", np.zeros((1, 1)), auxiliary=True)
    with pytest.raises(ValueError, match="two kinds of block are called 'a'"):
        Parameters(one, one)
    with pytest.raises(ValueError, match="before the auxiliary"):
        Parameters(helper, one)
    with pytest.raises(ValueError, match="a row for each block"):
        Blocks("a", np.zeros((2, 3)))
    with pytest.raises(ValueError, match="must be doubles"):
        Blocks("a", np.array([[1]]))
    with pytest.raises(ValueError, match="a flag for each component"):
        Blocks("a", np.zeros((2, 1)), free=np.ones(2, bool))


class Given(ObservationGroup):
    def __init__(self, touches, rows, positions=None):
        self.count, self.positions = len(rows.misclosures), positions
        self._touches, self._rows = touches, rows

    def touches(self):
        return self._touches

    def linearise(self, values):
        return self._rows

    def magnitudes(self):
        return np.abs(self._rows.misclosures)

    def describe(self, row):
        return f"value {self._rows.misclosures[row]}"


@pytest.mark.parametrize(("seed", "count"), [*((seed, 12) for seed in range(10)), (0, 25_000)])
def test_groups_are_assembled_as_a_dense_sum_would_be(parameters, seed, count):
    """With held components, blocks that are absent or touched twice, and interleaved rows."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(2 * count)
    l, A, groups = np.empty(3 * count), np.zeros((3 * count, 16)), []
    for positions in order[:count], None, order[count:]:
        at = np.arange(2 * count, 3 * count) if positions is None else positions
        touches, jacobian = [], []
        for name in rng.choice(["point", "point", "pose", "offset"], 4):
            kind = parameters[name]
            components = rng.permutation(kind.size)[: rng.integers(1, kind.size + 1)]
            blocks = rng.integers(-1, len(kind), count if rng.random() < 0.7 else None)
            touches.append(Touch(name, blocks, tuple(components)))
            for component in components:
                jacobian.append(rng.normal(size=count))
                columns = np.where(blocks < 0, -1, parameters.columns(name)[blocks, component])
                A[at, columns] += jacobian[-1]
        l[at] = rng.normal(size=count)
        groups.append(Given(touches, GroupRows(l[at], np.transpose(jacobian)), positions))

    with cf.threads(2):
        equations = ObservationEquations(parameters, groups)
        found = equations(parameters.start())
    close(found.l, l, 0)
    close(found.A.toarray(), A[:, :-1], 1e-15)
    assert found.A.has_canonical_format
    close(equations.magnitudes, np.abs(l), 0)
    assert equations.describe(17) == f"value {l[17]}"


@pytest.mark.parametrize(
    ("touch", "width", "positions", "message"),
    [
        (Touch("offset", 2), 1, None, "a block of 'offset' that does not exist"),
        (Touch("point"), 2, None, r"need \(2, 3\)"),
        (Touch("offset"), 1, np.array([0, 2]), "needs a position below 2"),
        (Touch("offset"), 1, np.array([1, 1]), "no group has a position for row 0"),
    ],
)
def test_a_faulty_group_is_refused_before_a_kernel_sees_it(
    parameters, touch, width, positions, message
):
    group = Given([touch], GroupRows(np.zeros(2), np.zeros((2, width))), positions)
    with pytest.raises(ValueError, match=message):
        ObservationEquations(parameters, [group])(parameters.start())
