"""Prints the tables of docs/performance.md, and draws its plot.

`python -m benchmarks.ratios [PATTERN]` runs the asv benchmarks of the rows that match, each suite
in a process of its own. Without a pattern it also writes docs/scaling.png.
"""

import importlib
import itertools
import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor

from matplotlib.figure import Figure

from benchmarks import network, process, scaling
from benchmarks.measure import best_times

_WTLS, _MILLION = "total_least_squares", 1_000_000
# The suite with its arguments; then for each row the benchmark, the case, the peer and the target.
SUITES = {
    ("cylinder.Cylinder", _MILLION): [
        ("beside_scipy", "cylinder, 1 million points", "SciPy", "≥ 60"),
        ("extra_memory", "its extra memory", "the input", "< 1"),
    ],
    ("cylinder.Cylinder", 2402): [("beside_scipy", "cylinder, 2,402 points", "SciPy", "≥ 3")],
    ("pipelines.Bandwidth", 10 * _MILLION): [
        ("beside_a_sum", "cylinder, 10 million points", "`points.sum()`", "≤ 6")
    ],
    ("pipelines.Covariances", _MILLION): [
        ("beside_numpy", "cylinder, 1 million points with a covariance each", "NumPy", "≥ 20")
    ],
    ("pipelines.Batch", 10_000): [
        ("beside_scipy", "10,000 cylinders of 200 points", "a SciPy loop", "≥ 40")
    ],
    ("pipelines.Stream", 100 * _MILLION): [
        ("resident_streamed", "cylinder, 100 million points, streamed", "", "< 500"),
        ("resident_mapped", "the same, memory-mapped", "", "< 500"),
    ],
    ("pipelines.Text", _MILLION): [
        ("beside_loadtxt", "reading 1 million rows", "`np.loadtxt`", "")
    ],
    (f"{_WTLS}.BesideNumpy", _MILLION): [
        ("speedup", "element-wise WTLS, 1 million rows, u = 5", "NumPy", "≥ 10"),
        ("extra_memory", "its extra memory", "the input", "≤ 2"),
    ],
    (f"{_WTLS}.BesideOdrpack", 100_000): [("speedup", "WTLS, 100,000 rows", "odrpack", "≥ 100")],
    **{
        (f"{_WTLS}.BesideTextbook", rows): [
            ("speedup", f"WTLS, {rows:,} rows", "the dense textbook form", ""),
            ("memory", "its memory", "the same", ""),
        ]
        for rows in (125, 500, 2000)
    },
    **{
        (f"{_WTLS}.TenTimesTheRows", _MILLION, case): [
            ("time", f"{name}, 1 million rows", "a tenth of them", "≤ 12"),
            ("memory", "its memory", "the same", "≤ 12"),
        ]
        for case, name in (("banded", "banded Kronecker WTLS"), ("similarity", "3D similarity"))
    },
    **{
        ("implicit.Ellipse", 100_000, way): [
            ("beside_odrpack", f"implicit model, 100,000 points, {way}", "odrpack", "≥ 20")
        ]
        for way in ("numerical", "analytic")
    },
    ("sparse_network.Fixed", 100_000): [
        ("beside_bare_cholmod", "`gauss_markov`, 300,000 unknowns", "bare CHOLMOD", "≤ 3")
    ],
    ("sparse_network.Free", 100_000, "found"): [
        ("beside_fixed", "the same as a free network", "the fixed one", "≤ 1.3")
    ],
    ("network.Plane", 100_000): [
        ("beside_bare_cholmod", "plane network, 100,000 points", "bare CHOLMOD", "≤ 2.5"),
        ("beside_coordinates_by_hand", "the same", "coordinates only, by hand", ""),
        ("resident_memory", "its memory", "", "< 3"),
    ],
    ("network.National", _MILLION): [
        ("beside_a_tenth", "plane network, 1 million points", "100,000 points", "≤ 25"),
        ("resident_memory", "its memory", "", "< 16"),
    ],
    ("network.BesideCeres", 1000): [("speedup", "plane network, 1,000 points", "pyceres", "")],
    ("network.Railway", "text"): [
        ("beside_five_points", "`cofactor adjust`, 833 points", "five points", "≤ 2")
    ],
    ("intervals.Levelling", 500): [("speedup", "bounds of 500 heights", "`linprog` calls", "≥ 5")],
    ("process.Tower", "warm"): [("beside_imports", "`cofactor fit`, warm", "imports", "≤ 2")],
    ("process.Tower", "first"): [("beside_imports", "`cofactor fit`, first", "imports", "≤ 15")],
    **{
        ("process.BusyCore", case): [("slowdown", f"one core busy: {case}", "idle", "≤ 2.5")]
        for case in process.BusyCore.params
    },
}


def suite_of(name):
    module, kind = name.split(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), kind)()


def measured(key, rows):
    suite, arguments, lines = suite_of(key[0]), key[1:], []
    suite.setup(*arguments)
    for name, case, peer, target in rows:
        benchmark = getattr(suite, f"track_{name}")
        value = f"{float(f'{benchmark(*arguments):.3g}'):,.12g} {benchmark.unit}"
        lines.append(f"| {case} | {peer} | {value} | {target} |")
    if hasattr(suite, "teardown"):
        suite.teardown(*arguments)
    return "\n".join(lines)


def draw(path, most=5):
    figure = Figure((9, 6.4), layout="constrained")
    panels = (
        ("Cylinder", scaling.Cylinder, "points", "SciPy, good start"),
        ("Cylinder, a covariance a point", scaling.Covariances, "points", "NumPy, good start"),
        ("Element-wise WTLS", scaling.TotalLeastSquares, "rows", "NumPy"),
        ("Plane network", scaling.Network, "points", "by hand, coordinates only"),
    )
    for ax, (title, suite, what, peer) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        times, sizes = [], suite.params[:most]
        for size in sizes:
            ours, theirs = suite().contestants(size)
            ours()
            times.append(best_times(ours, theirs))
        ax.loglog(sizes, times, "o-", label=["cofactor, with statistics", peer])
        ax.set(title=title, xlabel=what, ylabel="seconds")
        ax.legend(frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    print("| case | beside | measured | target |\n|---|---|---|---|", flush=True)
    for key, rows in SUITES.items():
        if re.search("".join(sys.argv[1:]), " ".join(map(str, itertools.chain(key, *rows)))):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(pool.submit(measured, key, rows).result(), flush=True)
    if not sys.argv[1:]:
        draw(network.ROOT / "docs" / "scaling.png")
