"""Damaged files, and files that claim too much."""

import contextlib
import struct
import sys
import warnings

import pytest

import cofactor as cf
from tests.helpers import ROOT, run_python
from tests.io.samples import NAMES, write
from tests.io.test_gama import NETWORK, SPELLINGS

GAMA = """<?xml version="1.0" encoding="iso-8859-2"?>
<gama-local><network axes-xy="en"><parameters sigma-apr="1" conf-pr="0.95"/>
<points-observations distance-stdev="5 1 1" direction-stdev="10">
<point id="A" x="0" y="0" z="1" fix="xyz"/><point id="B" x="100" y="0" fix="xy" adj="z"/>
<point id="C" adj="xy"/><obs from="A"><direction to="B" val="100"/><direction to="C" val="0-0-0"/>
<distance to="C" val="100.01"/></obs><obs from="B"><distance to="C" val="141.42"/></obs>
<height-differences><dh from="A" to="B" val="1.2"/><dh from="B" to="A" val="-1.21"/>
<cov-mat dim="2" band="1">4 1 4</cov-mat></height-differences>
</points-observations></network></gama-local>"""
PIECES = [b"", b"\0", b"\xff", b"\n", b"\r", b" ", b",", b";", b'"', b"-", b"<", b"&", b"#", b"0"]
PIECES += [b"9" * 30, b"9" * 5000, b"1e999", b"1e-999", b"nan", "²٣\u2028".encode(), b"\x1c", b"e"]


def mutations(data, rng, count):
    for _ in range(count):
        changed = data
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(min(len(changed), rng.choice([300, 10**6])) + 1)
            other = rng.integers(len(data))
            piece = PIECES[rng.integers(len(PIECES))] if rng.random() < 0.8 else data[other:][:20]
            changed = changed[:at] + piece + changed[at + rng.choice([0, 1, len(piece), 9]) :]
        yield changed


def outcomes(read, path, rng, count=250):
    """How many were read. Any error but ours, and any warning but ours, fails the test."""
    data, done = path.read_bytes(), 0
    read(path)
    for changed in mutations(data, rng, count):
        path.write_bytes(changed)
        with contextlib.suppress(cf.CofactorError), warnings.catch_warnings():
            warnings.simplefilter("ignore", cf.CofactorWarning)
            read(path)
            done += 1
    return done


@pytest.mark.parametrize(
    "name", [n for n in NAMES if n.endswith(("ply", "pcd", "pts", "ptx", "csv"))]
)
def test_a_damaged_cloud_gives_only_our_errors(name, tmp_path, rng):
    label = write(tmp_path / name)
    assert outcomes(lambda path: cf.read_cloud(path, label=label), tmp_path / name, rng, 120) < 120


def test_damaged_named_points_give_only_our_errors(tmp_path, rng):
    rows = [f"00{k};1{k},5;2{k},25;{k},1;3" for k in range(6)]
    (path := tmp_path / "points.csv").write_text("\n".join(["id;E;N;H;sigma (mm)", *rows]))
    assert 0 < outcomes(cf.read_named_points, path, rng, 600) < 600


@pytest.mark.parametrize(
    "text", [GAMA, (ROOT / "bench_data/village.csv").read_text()], ids=["xml", "csv"]
)
def test_a_damaged_network_gives_only_our_errors(text, tmp_path, rng):
    (path := tmp_path / "network").write_text(text)
    assert 0 < outcomes(lambda path: cf.read_network(path).adjust(), path, rng, 400) < 400


@pytest.mark.parametrize("name", ["comments", "end tags"])
def test_damaged_vectors_and_covariances_give_only_our_errors(name, tmp_path, rng):
    (path := tmp_path / "net.gkf").write_text(SPELLINGS[name](NETWORK))
    assert 0 < outcomes(cf.read_network, path, rng, 400) < 400


def test_damaged_lists_of_a_transformation_give_only_our_errors(tmp_path, rng, run):
    (source := tmp_path / "local.csv").write_text("1,1.5,9.5,1.5\n2,8.5,2.5,2.5\n3,9.5,7.5,1.5\n")
    text = 'id,Grid N,Grid E,H,note\n1,1.5,9.5,1.5,"a\nb"\n2,8.5,2.5,2.5,\n3,9.5,7.5,,c\n'
    statuses = set()
    for changed in mutations(text.encode(), rng, 150):
        (target := tmp_path / "grid.csv").write_bytes(changed)
        statuses.add(run("transform", source, target, "--apply", source, "--json")[0])
    assert {0, 2} <= statuses <= {0, 1, 2}


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_what_claims_too_much_is_refused_under_a_memory_cap(tmp_path):
    def spoil(name, old, new, at=None):
        write(path := tmp_path / name)
        data = path.read_bytes()
        at = data.index(old) if at is None else at
        path.write_bytes(data[:at] + new + data[at + len(old) :])

    spoil("little.ply", b"vertex 300", b"vertex 3000000000000")
    spoil("big_lists.ply", b"face 1", b"face 3000000000000")
    spoil("scan.ptx", b"20", b"200000000000000")
    spoil("text.ply", b"vertex 300", b"vertex 3000000000000")
    spoil("binary.pcd", b"COUNT 1", b"COUNT 1000000000")
    spoil("scan.pts", b"100", b"100000000000000")
    spoil("table.npy", b"(300, 4), }" + b" " * 9, b"(300000000000, 4), }")
    spoil("scan.las", b"four", struct.pack("<I", 2**32 - 1), 100)  # variable-length records
    spoil("scan.laz", b"four", struct.pack("<I", 2**32 - 1), 107)  # points
    spoil("new.las", b"8  bytes", struct.pack("<Q", 2**50), 247)
    (tmp_path / "line.xyz").write_text("1.5 " * 5_000_000)
    (tmp_path / "wide.xyz").write_text(("1.5 " * 100_000 + "\n") * 3)
    (tmp_path / "deep.gkf").write_text("<gama-local>" + "<network>" * 1_000_000)
    (tmp_path / "band.gkf").write_text(
        GAMA.replace('dim="2" band="1"', 'dim="900000" band="899999"')
    )
    laughs = "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(12))
    (tmp_path / "laughs.gkf").write_text(f'<!DOCTYPE a [<!ENTITY e0 "x">{laughs}]><a>&e12;</a>')
    with (tmp_path / "huge.gkf").open("wb") as file:
        file.truncate(3 << 30)
    code = f"""if True:
        import pathlib, resource, numpy as np, scipy.sparse, cofactor as cf, laspy, pypcd4
        fit = cf.gauss_markov(scipy.sparse.eye_array(90_000, format="csr"), np.ones(90_000))
        tries = [fit.cofactor.toarray, fit.residual_cofactor.toarray]
        tries += [lambda: fit.cofactor.block(np.arange(90_000))]
        for path in sorted(pathlib.Path({str(tmp_path)!r}).iterdir()):
            read = cf.read_network if path.suffix == ".gkf" else cf.read_points
            tries.append(lambda read=read, path=path: read(path))
        cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + (1 << 29)
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        resource.setrlimit(resource.RLIMIT_CPU, (int(sum(resource.getrusage(0)[:2])) + 20,) * 2)
        for attempt in tries:
            try:
                attempt()
            except cf.InputError as error:
                print(error)
    """
    done = run_python("-c", code)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    assert all("90000 by 90000" in line and "64.8 GB" in line for line in lines[:3])
    assert [line.split(":")[0].split(",")[0] for line in lines[3:]] == sorted(
        map(str, tmp_path.iterdir())
    )
    assert "MemoryError" not in done.stdout
