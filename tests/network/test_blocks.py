"""Helmert blocking gives what one piece gives, on any of Dask's schedulers."""

import functools
import logging
import os
import pickle
import sys
import warnings

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import cofactor as cf
from bench_data import campaigns
from bench_data.national import national
from cofactor.engine.linear import step
from cofactor.linalg.sparse.blocking import factor, region, scheduler
from cofactor.linalg.sparse.factor import SparseFactor
from tests.clusters import two_workers
from tests.reference_data import gnss_network

PLANE = campaigns.plane(300)


@pytest.fixture(autouse=True)
def _no_rescue(monkeypatch):
    monkeypatch.setattr(step, "_RESCUE_UP_TO", 0)  # QR must not cover for the blocks


@pytest.fixture
def serial():
    with dask.config.set(scheduler="synchronous"):
        yield


def assert_same(found, wanted):
    """Coordinates to 0.001 σ, and statistics to 1e-6."""
    assert (found.names, found.dof, found.defect) == (wanted.names, wanted.dof, wanted.defect)
    assert found.excluded == wanted.excluded
    assert (np.abs(found.x - wanted.x) <= 1e-3 * wanted.std + 1e-9).all()
    same = functools.partial(np.testing.assert_allclose, rtol=1e-6)
    same(found.sigma0, wanted.sigma0)
    same(found.std, wanted.std, atol=1e-9)
    same(found.redundancy, wanted.redundancy, atol=1e-6)
    same(found.covariances(), wanted.covariances(), atol=1e-6 * wanted.std.max() ** 2)
    if len(wanted.lines):
        same(found.relative_ellipses().semi_axes, wanted.relative_ellipses().semi_axes, atol=1e-9)
    tested = wanted.redundancy > 1e-3
    same(
        found.outlier_test().statistics[tested], wanted.outlier_test().statistics[tested], atol=1e-5
    )
    same(found.reliability().detectable_bias[tested], wanted.reliability().detectable_bias[tested])


def compare(network, blocks, **options):
    """Both give the same warnings and results, and the one in blocks has really been cut."""
    results, messages = [], []
    for chosen in blocks, None:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cf.CofactorWarning)
            results.append(network.adjust(blocks=chosen, **options))
        messages.append([str(warning.message) for warning in caught])
    assert messages[0] == messages[1]
    assert_same(*results)
    assert len(factor_of(results[0]).parts) > 1
    return results[0]


def factor_of(result):
    inverse = result._adjusted.observations.solution.inverse
    while not hasattr(inverse, "parts"):
        inverse = next(
            getattr(inverse, a) for a in ("_first", "_inner", "_factor") if hasattr(inverse, a)
        )
    return inverse


def with_blunders():
    value = PLANE.value.copy()
    value[::701] += 12 * PLANE.sigma[::701]
    return PLANE._replace(value=value).network()


def with_extras():
    network = PLANE.network()
    network.add_parameters(["scale", "constant"], sigma=[np.inf, 0.01])
    return network


def with_loose_points():
    network = PLANE.network()
    x, y, _ = PLANE.truth[7]
    network.add_points(["hinged", "rigid"], x=[x + 30, x], y=[y + 40, y + 40])
    network.add_observations(
        "distance", [7, 7, "hinged"], ["hinged", "rigid", "rigid"], [50, 40, 30], sigma=0.002
    )
    return network


def with_correlations(width):
    """Levelled lines in correlated runs: short ones are clusters, and a long one is a band."""
    c = campaigns.levelling(300)
    beside = 0.3 * c.sigma[1:] * c.sigma[:-1] * (np.arange(1, len(c.sigma)) % width > 0)
    cov = scipy.sparse.diags_array([beside, c.sigma**2, beside], offsets=[-1, 0, 1], format="csr")
    network = cf.Network()
    network.add_points(range(300), z=c.given[:, 2], fixed=c.fixed)
    network.add_observations(c.kind, c.station, c.target, c.value, cov=cov)
    return network


def in_two_parts():
    c = campaigns.levelling(150)
    network = cf.Network()
    for first in 0, 150:
        network.add_points(first + np.arange(150), z=c.given[:, 2], fixed=c.fixed)
        network.add_observations(
            c.kind, first + c.station, first + c.target, c.value, sigma=c.sigma
        )
    return network


CASES = {
    "plane": (PLANE.network, 64, {}),
    "without a start": (PLANE.bare().network, 2, {}),
    "free": (PLANE.network, 5, {"free": True}),
    "levelling": (campaigns.levelling(300).network, 16, {"free": True}),
    "vectors": (campaigns.gnss(200).network, 7, {}),
    "ellipsoid": (national(150).network, 4, {}),
    "free on the ellipsoid": (national(150).network, 3, {"free": True}),
    "snooping": (with_blunders, 3, {"snoop": 0.05}),
    "robust": (with_blunders, 2, {"robust": True}),
    "components": (PLANE.network, 4, {"components": True}),
    "extra unknowns": (with_extras, 6, {}),
    "loose points": (with_loose_points, 4, {"exclude": True}),
    "clusters": (functools.partial(with_correlations, 6), 5, {}),
    "band": (functools.partial(with_correlations, 1000), 5, {}),
    "detached parts": (in_two_parts, 2, {}),
    "more blocks than points": (campaigns.plane(12).network, 64, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_simulated_networks(case, serial):
    make, blocks, options = CASES[case]
    compare(make(), blocks, **options)


def test_reference_networks(reference, serial):
    compare(cf.read_network(reference / "networks/railway/railway-survey.gkf"), 8)
    compare(gnss_network(reference)[0], 16)


def test_on_threads_with_either_back_end(backend):
    compare(PLANE.network(), 4)


def test_labels_choose_the_blocks(serial):
    x = PLANE.truth[:, 0]
    labels = np.where(x < np.median(x), "west", "east")
    some = dict(list(enumerate(labels))[::3])
    network = PLANE.network()
    for blocks in some, pd.Series(some), labels:
        result = compare(network, blocks)
    first, second, _ = factor_of(result).parts
    sides = [set(labels[np.isin(result.columns[:, 0], part.inner)]) for part in (first, second)]
    assert sides in ([{"west"}, {"east"}], [{"east"}, {"west"}])


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (0, "positive integer .* is 0"),
        (2.5, "is 2.5"),
        (True, "is True"),
        ("4", "is '4'"),
        (10**6, "at most 4,096"),
        ([1, 2], "2 labels for 300 points"),
        ({"nowhere": 1}, "'nowhere', which is no point"),
        (np.zeros((300, 2)), r"point '0' has \[0.0, 0.0\]"),
    ],
)
def test_bad_blocks_are_refused(blocks, message):
    with pytest.raises(cf.InputError, match=message):
        PLANE.network().adjust(blocks=blocks)


def test_an_undetermined_point_is_refused_in_the_same_words(serial):
    messages = []
    for blocks in None, 4:
        with pytest.raises(cf.NotDeterminedError, match="hinged") as caught:
            with_loose_points().adjust(blocks=blocks)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_no_factor_of_the_whole_is_made_and_none_is_kept_without_room(serial, monkeypatch):
    network = PLANE.network()
    wanted = network.adjust()
    monkeypatch.setattr(scheduler, "memory_limit", lambda: 1)
    monkeypatch.setattr(SparseFactor, "_analyse", lambda _: pytest.fail("factorised whole"))
    found = network.adjust(blocks=4)
    assert_same(found, wanted)
    regions = [own for own in factor_of(found)._eliminations if isinstance(own, region.Region)]
    assert [own._kept for own in regions] == [None] * 4


def test_an_error_in_a_block_names_a_point(monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(region, "_factorised", exhausted)
    with pytest.raises(cf.InputError, match=r"the block with .*point '\d+'.* use more blocks"):
        PLANE.network().adjust(blocks=4)


def test_a_result_can_be_pickled_before_its_statistics(serial):
    network = PLANE.network()
    assert_same(pickle.loads(pickle.dumps(network.adjust(blocks=4))), network.adjust())


def test_epochs_may_differ_in_their_blocks(serial):
    prepared = cf.PreparedNetwork(PLANE.network())
    wanted = prepared.adjust()
    found = prepared.adjust(blocks=2)
    assert len(factor_of(found).parts) == 3
    assert_same(found, wanted)


def test_a_cluster_that_loses_a_worker_and_is_closed(monkeypatch, tmp_path, caplog):
    network = campaigns.plane(1500).network()
    mark = str(tmp_path / "died")

    def dying(*arguments):
        """The first worker to finish a block dies in that task."""
        try:
            os.mkdir(mark)
        except FileExistsError:
            return arguments[0].invert(*arguments[1:])
        os._exit(1)

    with two_workers() as client:
        late = network.adjust(blocks=2)
        compare(network, 6)
        keys = [future.key for future in factor_of(late)._eliminations]
        ties = client.run_on_scheduler(
            lambda dask_scheduler: [list(dask_scheduler.tasks[k].worker_restrictions) for k in keys]
        )
        first, second = sorted(client.nthreads())
        assert ties == [[first], [second], [first]]

        with monkeypatch.context() as patch:
            patch.setattr(factor, "reduce_region", lambda *_: bytearray(1 << 60))
            with pytest.raises(cf.InputError, match=r"the block with .* the memory ran out"):
                network.adjust(blocks=4)

        monkeypatch.setattr(factor, "_invert", dying)
        with caplog.at_level(logging.INFO, "cofactor"):
            compare(network, 4)
        assert "a worker was lost" in caplog.text
    assert_same(late, network.adjust())


@pytest.mark.parametrize("where", [[], ["--scheduler", "synchronous"]])
def test_the_command(where, run, tmp_path, monkeypatch):
    path = tmp_path / "plane.csv"
    path.write_text("\n".join(",".join(map(str, row)) for row in PLANE.rows()))
    wanted = run("adjust", path, "--tables")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    status, text, progress = run("adjust", path, "--tables", "--blocks", 3, *where)
    assert (status, text) == wanted[:2]
    assert "handing over 3 blocks" in progress


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--blocks", "0"], "not a positive whole number"),
        (["--scheduler", "threads"], "--scheduler needs --blocks"),
        (["--blocks", "2", "--plan"], "--plan does not go with --blocks"),
    ],
)
def test_the_command_refuses_flags_that_clash(flags, message, run):
    status, _, error = run("adjust", "network.csv", *flags)
    assert status == 2
    assert message in error


@pytest.mark.parametrize("options", [{}, {"free": True}, {"snoop": 0.05}, {"components": True}])
def test_the_lean_way_of_a_large_network_in_one_piece(options, backend, monkeypatch):
    """It inverts its factor in place, and keeps no W A."""
    network = with_blunders()
    with warnings.catch_warnings(action="ignore", category=cf.ExclusionWarning):
        wanted = network.adjust(**options)
        wanted.std  # noqa: B018 (which inverts)
        monkeypatch.setattr("cofactor.linalg.sparse.factor._IN_PLACE_FROM", 0)
        monkeypatch.setattr("cofactor.engine.linear.sparse._LAZY_F_FROM", 0)
        found = network.adjust(**options)
    assert_same(found, wanted)
    ones = np.ones(len(found.x))
    np.testing.assert_allclose(found.cofactor @ ones, wanted.cofactor @ ones, rtol=1e-6)
