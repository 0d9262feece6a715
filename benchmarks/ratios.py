"""Prints the tables of docs/performance.md, and draws its plot.

`python -m benchmarks.ratios [PATTERN]` runs the asv benchmarks of the rows that match, each suite
in a process of its own. Without a pattern or `--beside`, it also writes docs/scaling.png.

With `--beside`, each suite runs on another version of the project and on this one, in turns, so
that both meet the same machine. Each version runs its own benchmarks on its own package.
"""

import argparse
import contextlib
import itertools
import json
import re
import statistics
import subprocess
import sys
from typing import NamedTuple

from matplotlib.figure import Figure

from bench_data import structures
from benchmarks import process, scaling, worker
from benchmarks.measure import best_times
from scripts.checkout import ROOT, checkout, environment


class Row(NamedTuple):
    """A row of a table. Its suite measures it in the method `track_` + `benchmark`."""

    benchmark: str
    case: str
    peer: str
    target: str


_WTLS = "total_least_squares"
_MILLION = 1_000_000
# A table's keys are the name of a suite followed by its arguments.
MAIN = {
    ("cylinder.Cylinder", _MILLION): [
        Row("beside_scipy", "cylinder, 1 million points", "SciPy", "≥ 70"),
        Row("extra_memory", "its extra memory", "the input", "< 1"),
    ],
    ("ceres.Cylinder", _MILLION): [Row("speedup", "cylinder, 1 million points", "Ceres", "≥ 30")],
    **{
        ("neighbours.BesideTheCylinder", _MILLION, case): [
            Row("time", f"{name}, 1 million points", "our cylinder", f"≤ {target}")
        ]
        for case, name, target in (
            ("circle", "circle", 1.2),
            ("ellipse", "ellipse", 4),
            ("ellipsoid", "ellipsoid", 4),
            ("paraboloid", "paraboloid", 4),
            ("held radius", "cylinder with a held radius", 1.5),
            ("outlier test", "cylinder with its outlier test", 10),
            ("similarity", "3D similarity with errors on both sides", 5),
        )
    },
    ("neighbours.TextFile", _MILLION): [
        Row("beside_pandas", "`cofactor fit`, 1 million rows", "imports and pandas", "≤ 1.2")
    ],
    ("cylinder.Cylinder", 2402): [Row("beside_scipy", "cylinder, 2,402 points", "SciPy", "≥ 3")],
    ("pipelines.Bandwidth", 10 * _MILLION): [
        Row("beside_a_sum", "cylinder, 10 million points", "`points.sum()`", "≤ 6")
    ],
    ("pipelines.Covariances", _MILLION): [
        Row("beside_numpy", "cylinder, 1 million points with a covariance each", "NumPy", "≥ 20")
    ],
    ("pipelines.Batch", 10_000): [
        Row("beside_scipy", "10,000 cylinders of 200 points", "a SciPy loop", "≥ 40")
    ],
    ("clutter.Held", 10_000): [
        Row("beside_plain", "the same with a held radius", "the plain batch", "≤ 3")
    ],
    ("joint.Tower", 4 * _MILLION): [
        Row(
            "beside_plain",
            "cylinder, 4 million points in four scans with uncertain poses",
            "the merged cloud's fit",
            "",
        )
    ],
    ("clutter.StemsBesideScikitImage", 389): [
        Row("speedup", "robust circles on 389 stem slices", "scikit-image", "≥ 25")
    ],
    ("clutter.Stems", 389): [Row("beside_plain", "the same", "the plain batch", "≤ 20")],
    ("clutter.Cylinder", _MILLION): [
        Row(
            "beside_plain",
            "robust cylinder, 1 million points, 30 % clutter",
            "the plain fit",
            "≤ 12",
        )
    ],
    ("clutter.RoomBesideOpen3d", "plane"): [
        Row("speedup", "the planes of a room", "Open3D", "≥ 1")
    ],
    ("registration.PlanesBesideOpen3d", _MILLION): [
        Row("speedup", "local planes, 1 million points", "Open3D", "≥ 3")
    ],
    ("registration.PlanesBesideSearch", _MILLION): [
        Row("speedup", "the same", "SciPy's neighbour search alone", "")
    ],
    ("registration.PairBesideSmallGicp", 0.05): [
        Row("speedup", "two real scans registered, on a 5 cm grid", "small_gicp", "≥ 1")
    ],
    ("registration.PairBesideOpen3d", "street"): [
        Row("speedup", "the same with all points", "Open3D", "≥ 3")
    ],
    **{
        ("registration.TenTimesTheScans", rooms): [
            Row("time", f"a ring of {10 * rooms} scans", "a tenth of them", "≤ 13")
        ]
        for rooms in (5, 20)
    },
    ("registration.Memory", 50): [Row("resident", "50 scans of 1 million points", "", "< 6,000")],
    ("pipelines.Stream", 100 * _MILLION): [
        Row("resident_streamed", "cylinder, 100 million points, streamed", "", "< 500"),
        Row("resident_mapped", "the same, memory-mapped", "", "< 500"),
    ],
    ("pipelines.Text", _MILLION): [
        Row("beside_loadtxt", "reading 1 million rows", "`np.loadtxt`", "")
    ],
    **{
        ("book_reading.Reading", 240_000, form): [
            Row("beside_pandas", f"reading CSV, 240,000 observations, {form}", "pandas", "≤ 3")
        ]
        for form in ("typed rows", "field book")
    },
    **{
        ("gama_reading.Gama", 240_000, angles): [
            Row(
                "beside_expat",
                f"reading Gama's XML, 240,000 observations, {angles}",
                "Expat",
                "≤ 2",
            )
        ]
        for angles in ("gon", "dms")
    },
    (f"{_WTLS}.BesideNumpy", _MILLION): [
        Row("speedup", "element-wise WTLS, 1 million rows, u = 5", "NumPy", "≥ 10"),
        Row("extra_memory", "its extra memory", "the input", "≤ 2"),
    ],
    (f"{_WTLS}.BesideOdrpack", 100_000): [Row("speedup", "WTLS, 100,000 rows", "odrpack", "≥ 100")],
    **{
        (f"{_WTLS}.TenTimesTheRows", _MILLION, case): [
            Row("time", f"{name}, 1 million rows", "a tenth of them", "≤ 12"),
            Row("memory", "its memory", "the same", "≤ 12"),
        ]
        for case, name in (("banded", "banded Kronecker WTLS"), ("similarity", "3D similarity"))
    },
    **{
        ("implicit.Ellipse", 100_000, way): [
            Row("beside_odrpack", f"implicit model, 100,000 points, {way}", "odrpack", "≥ 20")
        ]
        for way in ("numerical", "analytic")
    },
    ("sparse_network.Fixed", 100_000): [
        Row("beside_bare_cholmod", "`gauss_markov`, 300,000 unknowns", "bare CHOLMOD", "≤ 3")
    ],
    ("sparse_network.Free", 100_000, "found"): [
        Row("beside_fixed", "the same as a free network", "the fixed one", "≤ 1.3")
    ],
    ("ceres.Network", 100): [
        Row("speedup", "plane network, 100 points", "Ceres with its covariance", "≥ 1.5")
    ],
    ("ceres.Network", 10_000): [
        Row("speedup", "plane network, 10,000 points", "Ceres, coordinates only", "≥ 3")
    ],
    ("network.Plane", 100_000): [
        Row("beside_bare_cholmod", "plane network, 100,000 points", "bare CHOLMOD", "≤ 2.5"),
        Row("beside_coordinates_by_hand", "the same", "coordinates only, by hand", ""),
        Row("resident_memory", "its memory", "", "< 3"),
    ],
    ("network.National", _MILLION): [
        Row("beside_a_tenth", "plane network, 1 million points", "100,000 points", "≤ 25"),
        Row("resident_memory", "its memory", "", "< 8"),
    ],
    ("blocking.TwoWorkers", _MILLION): [
        Row("beside_one_piece", "the same in 16 blocks, on two workers", "one piece", "≤ 1.5"),
        Row("worker_memory", "the memory of a worker", "", ""),
        Row("bytes_sent", "the bytes sent", "", ""),
    ],
    ("earth.Ellipsoid", 100_000): [
        Row("beside_flat", "mixed network on the ellipsoid, 100,000 points", "a flat one", "≤ 1.3"),
        Row("beside_bare_cholmod", "the same", "bare CHOLMOD", "≤ 2.5"),
    ],
    ("network.Railway", "text"): [
        Row("beside_five_points", "`cofactor adjust`, 833 points", "five points", "≤ 2")
    ],
    **{
        ("whole_command.Adjust", 240_000, output): [
            Row(
                "beside_imports_and_adjustment",
                f"`cofactor adjust --{output}`, 240,000 observations",
                "imports and the adjustment",
                "≤ 3.5",
            )
        ]
        for output in ("json", "csv", "report")
    },
    ("solving_again.Prepared", 100_000): [
        Row("new_observations", "prepared, 300,000 unknowns: a new l", "a CHOLMOD solve", "≤ 3"),
        Row("new_weights", "the same: new weights", "a numeric factorisation", "≤ 1.5"),
    ],
    **{
        ("solving_again.Epoch", 20_000, given): [
            Row(
                "beside_afresh",
                f"a new epoch, 20,000 points, approximations {given}",
                "`adjust`",
                "",
            )
        ]
        for given in ("given", "lacking")
    },
    ("small_problems.TotalBatch", 2_000): [
        Row("beside_numpy", "2,000 WTLS problems of 30 × 3", "a stacked SVD", "≤ 1")
    ],
    **{
        ("small_problems.SimilarityBatch", 10_000, errors): [
            Row(
                "beside_numpy",
                f"10,000 similarities of 10 points, errors in {errors}",
                "a stacked Umeyama",
                "≤ 1",
            )
        ]
        for errors in ("target", "both")
    },
    **{
        ("small_problems.Single", 100, name): [
            Row("beside_numpy", f"one `{name}` of 100 rows", "NumPy", "≤ 3")
        ]
        for name in ("gauss_markov", "wtls")
    },
    ("intervals.Levelling", 500): [
        Row("speedup", "bounds of 500 heights", "`linprog` calls", "≥ 5")
    ],
    ("process.Tower", "warm"): [Row("beside_imports", "`cofactor fit`, warm", "imports", "≤ 2")],
    ("process.Tower", "first"): [Row("beside_imports", "`cofactor fit`, first", "imports", "≤ 15")],
    **{
        ("process.BusyCore", case): [Row("slowdown", f"one core busy: {case}", "idle", "≤ 2.5")]
        for case in process.BusyCore.params
    },
}
# The textbook form is not the fastest way to its answer: it multiplies dense Kronecker products of
# diagonal matrices.
SLOW_PEERS = {
    (f"{_WTLS}.BesideTextbook", rows): [
        Row("speedup", f"WTLS, {rows:,} rows", "the dense textbook form", ""),
        Row("memory", "its memory", "the same", ""),
    ]
    for rows in (125, 500, 2000)
}
STRUCTURES = {
    ("structures.TenTimesTheSize", size, case): [
        Row("time", f"{case}, {size:,}", "a tenth of it", "≤ 13"),
        Row("memory", "its memory", "the same", "≤ 13"),
    ]
    for case in structures.CASES
    for size in (200_000, _MILLION)
}
TABLES = {"Ratios": MAIN, "Structure": STRUCTURES, "Beside slower formulations": SLOW_PEERS}


def measure_version(root, key, rows):
    """Run a suite on the project at `root`. Returns the value and the unit by benchmark."""
    name, *arguments = key
    request = {"name": name, "arguments": arguments, "benchmarks": [row.benchmark for row in rows]}
    # -P keeps the worker's own folder off the path.
    command = [sys.executable, "-P", worker.__file__, root, json.dumps(request)]
    printed = subprocess.check_output(command, cwd=root, env=environment(root))
    return json.loads(printed.splitlines()[-1])


def cell(row, runs):
    """The median of a row over the `runs` of one version, with its unit and any spread."""
    if row.benchmark not in runs[0]:
        return "not measured"
    values, units = zip(*(run[row.benchmark] for run in runs), strict=True)
    median, least, most = (_three_digits(of(values)) for of in (statistics.median, min, max))
    return f"{median} {units[0]}" + (f" ({least} to {most})" if least != most else "")


def _three_digits(value):
    return f"{float(f'{value:.3g}'):,.12g}"


def matching(suites, pattern):
    """The suites in whose name, arguments or rows the regular expression is found."""
    return {
        key: rows
        for key, rows in suites.items()
        if re.search(pattern, " ".join(map(str, itertools.chain(key, *rows))))
    }


def print_table(heading, suites, versions, repeat):
    """`versions` gives the root of a project for the title of each measured column."""
    titles = ["case", "beside", *versions, "target"]
    print(f"## {heading}\n")
    _print_cells(titles)
    print("|" + "---|" * len(titles), flush=True)
    order = list(versions)
    for key, rows in suites.items():
        runs = {title: [] for title in versions}
        for _ in range(repeat):
            for title in order:
                runs[title].append(measure_version(versions[title], key, rows))
            order.reverse()  # so that a drift of the machine favours neither
        for row in rows:
            measured = [cell(row, runs[title]) for title in versions]
            _print_cells([row.case, row.peer, *measured, row.target])
    print()


def _print_cells(cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def draw(path, most=5):
    """Plot the times of the main paths and of their peers, over the `most` smallest sizes."""
    figure = Figure((9, 6.4), layout="constrained")
    panels = (
        ("Cylinder", scaling.Cylinder, "points", "SciPy, good start"),
        ("Cylinder, a covariance a point", scaling.Covariances, "points", "NumPy, good start"),
        ("Element-wise WTLS", scaling.TotalLeastSquares, "rows", "NumPy"),
        ("Plane network", scaling.Network, "points", "by hand, coordinates only"),
    )
    for ax, (title, suite, what, peer) in zip(figure.subplots(2, 2).flat, panels, strict=True):
        sizes = suite.params[:most]
        times = []
        for size in sizes:
            ours, theirs = suite().contestants(size)
            ours()
            times.append(best_times(ours, theirs))
        ax.loglog(sizes, times, "o-", label=["cofactor, with statistics", peer])
        ax.set(title=title, xlabel=what, ylabel="seconds")
        ax.legend(frameon=False)
    figure.savefig(path, dpi=100)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="a regular expression")
    parser.add_argument("--beside", metavar="COMMIT_OR_FOLDER", help="another version to measure")
    parser.add_argument("--repeat", type=int, default=1, metavar="N", help="the median of N runs")
    options = parser.parse_args(arguments)
    tables = {heading: matching(suites, options.pattern) for heading, suites in TABLES.items()}
    if not any(tables.values()):
        parser.error(f"no row matches {options.pattern!r}")
    if options.repeat < 1:
        parser.error("--repeat must be at least 1")
    with contextlib.ExitStack() as stack:
        if options.beside:
            other = stack.enter_context(checkout(options.beside))
            versions = {f"at {options.beside}": other, "today": ROOT}
        else:
            versions = {"measured": ROOT}
        for heading, suites in tables.items():
            if suites:
                print_table(heading, suites, versions, options.repeat)
    if not options.pattern and not options.beside:
        draw(ROOT / "docs" / "scaling.png")


if __name__ == "__main__":
    main()
