"""One simulated survey, and a typist who writes it down in randomly chosen forms."""

import csv
import io
import itertools

import numpy as np

import cofactor as cf
from tests.io.test_workbook import SAVERS

SECOND = np.radians(1 / 3600)
TRUTH = {
    "A": (5000.0, 10000.0, 100.0),
    "B": (5655.12, 10412.35, 104.35),
    "007": (5310.0, 9420.0, 91.2),
    "E": (5420.0, 9950.0, 131.0),
    "P": (5120.0, 9660.0, 87.0),
    "N": (5790.0, 9810.0, 109.0),
}
CONTROL = "A", "B", "007"
SIGHTS = {"A": ("B", "E", "P"), "E": ("A", "N", "007", "P"), "N": ("B", "E", "007")}
LEVEL_LINE = "A", "E", "N", "007", "P", "A"
SIGMA_ANGLE, SIGMA_LENGTH, SIGMA_LEVEL = 2 * SECOND, 0.002, 0.001
COLLIMATION, INDEX = 12 * SECOND, -9 * SECOND
FEET = {"m": 1.0, "ft": 0.3048, "us ft": 1200 / 3937}


def _observed():
    """The sights, which are free of the instrument's errors; the levelled legs; an azimuth."""
    rng = np.random.default_rng(16)
    sights = []
    for station, targets in SIGHTS.items():
        hi = round(rng.uniform(1.3, 1.7), 3)
        ht = dict(zip(targets, rng.uniform(1.2, 2.0, 4).round(3), strict=False))
        for turn in 1, 2:
            zero = rng.uniform(0, 2 * np.pi)
            for face, order in (1, targets), (2, targets[::-1]):
                for target in order:
                    e, n, u = np.subtract(TRUTH[target], TRUTH[station])
                    u += ht[target] - hi
                    exact = np.arctan2(e, n) - zero, np.arctan2(np.hypot(e, n), u)
                    angles = rng.normal(exact, SIGMA_ANGLE)
                    slope = rng.normal(np.linalg.norm([e, n, u]), SIGMA_LENGTH)
                    sights.append((station, hi, turn, target, ht[target], face, *angles, slope))
    legs = [
        (a, b, rng.normal(TRUTH[b][2] - TRUTH[a][2], SIGMA_LEVEL))
        for a, b in itertools.pairwise(LEVEL_LINE)
    ]
    east, north, _ = np.subtract(TRUTH["P"], TRUTH["N"])
    return sights, legs, rng.normal(np.arctan2(east, north) % (2 * np.pi), SIGMA_ANGLE)


OBSERVED_SIGHTS, LEGS, AZIMUTH = _observed()


def expected():
    """The coordinates by name, from a network that no reader has had a part in."""
    net = cf.Network()
    for name, (x, y, z) in TRUTH.items():
        net.add_points(name, x=x, y=y, z=z, fixed=name in CONTROL)
    for station, hi, turn, target, ht, _, direction, zenith, slope in OBSERVED_SIGHTS:
        net.add_observations(
            ["direction", "zenith_angle", "slope_distance"],
            station,
            target,
            [direction, zenith, slope],
            sigma=[SIGMA_ANGLE, SIGMA_ANGLE, SIGMA_LENGTH],
            instrument_height=hi,
            target_height=ht,
            setup=turn,
        )
    net.add_observations("height_difference", *zip(*LEGS, strict=True), sigma=SIGMA_LEVEL)
    net.add_observations("azimuth", "N", "P", AZIMUTH, sigma=SIGMA_ANGLE)
    result = net.adjust()
    return dict(zip(result.names, result.coordinates, strict=True))


class Typist:
    """Chooses a form for each thing. `chosen` has the choices, for the message of a failure."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.chosen = {}
        self.options = {}
        self.length_unit = self.choose("length unit", *FEET)
        self.angle_form = self.choose("angles", "gon", "deg", "ddd.mmss", "d-m-s", "d°m′s″")
        self.units_in = self.choose("units in", "setting", "header", "row", "option")
        self.scale = self.choose("scale", 1.0, 0.9996)
        self.prism = self.choose("prism", 0.0, -0.03)

    def choose(self, what, *choices):
        self.chosen[what] = choice = choices[self.rng.integers(len(choices))]
        return choice

    def length(self, metres):
        return round(float(metres) / FEET[self.length_unit], 8)

    def angle(self, radians):
        radians %= 2 * np.pi
        if self.angle_form in ("gon", "deg"):
            return round(float(radians / np.pi * (200 if self.angle_form == "gon" else 180)), 9)
        minutes, seconds = divmod(round(radians / SECOND, 5), 60)
        degrees, minutes = divmod(int(minutes), 60)
        if self.angle_form == "ddd.mmss":
            return float(f"{degrees}.{minutes:02}{seconds * 1e5:07.0f}")
        form = "{}-{:02}-{:08.5f}" if self.angle_form == "d-m-s" else "{}°{:02}'{:08.5f}\""
        return form.format(degrees, minutes, seconds)

    def table(self, header, rows):
        """`header` has a name and "length", "angle" or None for each column."""
        angle_unit = self.angle_form if "'" not in str(self.angle(1)) else "dms"
        units = {"length": self.length_unit, "angle": angle_unit, None: ""}
        names = [name for name, _ in header]
        if self.units_in == "header":
            names = [f"{name} [{units[kind]}]" if kind else name for name, kind in header]
        below = [[units[kind] for _, kind in header]] if self.units_in == "row" else []
        return [names, *below, *rows, []]

    def settings(self):
        rows = [
            [self.choose("sigma direction", "sigma direction", "Sigma Hz"), '2"'],
            [self.choose("sigma zenith", "sigma zenith", "sigma V"), "2 arcsec"],
            ["sigma azimuth", 2, "sec"],
            [
                self.choose("sigma slope", "sigma slope distance", "sigma SD", "sigma distance"),
                "2 mm",
            ],
            ["sigma dh [mm]", 1],
        ]
        rows += [["scale factor", self.scale]] if self.scale != 1 else []
        rows += [["Prism constant = -30 mm"]] if self.prism else []
        angle_unit = self.angle_form if self.angle_form in ("gon", "deg", "ddd.mmss") else "dms"
        if self.units_in == "setting":
            spelled = {"m": "metres", "ft": "feet", "us ft": "US survey feet"}[self.length_unit]
            rows += [["angle unit", angle_unit]]
            rows += [
                self.choose("unit row", ["length unit", self.length_unit], [f"Units: {spelled}"])
            ]
        if self.units_in == "option":
            self.options |= {"angle_unit": angle_unit, "length_unit": self.length_unit}
        return [*rows, []]

    def points(self, is_control_list):
        order = self.choose("axis order", (0, 1, 2), (1, 0, 2))
        names = self.choose("axis names", "ENH", ("Easting", "Northing", "Elevation"), "ENZ")
        header = [(self.choose("point", "point", "P", "Name"), None)]
        header += [(names[k], "length") for k in order]
        rows = [[name, *(self.length(TRUTH[name][k]) for k in order)] for name in CONTROL]
        if not is_control_list:
            new = [[name, "", "", "", "no"] for name in TRUTH if name not in CONTROL]
            return self.table([*header, ("fixed", None)], [[*row, "yes"] for row in rows] + new)
        rows = [[*row, "IRON ROD"] for row in rows]
        if self.units_in in ("setting", "option") and self.choose("headerless", True, False):
            self.options["axes"] = "ne" if order[0] else "en"
            return rows
        return self.table([*header, ("Description", None)], rows)

    def _as_read(self, face, direction, zenith, slope):
        """What the instrument shows: on the ground, with its errors, and in this face."""
        run, rise = slope * np.sin(zenith) / self.scale, slope * np.cos(zenith)
        zenith = np.arctan2(run, rise)
        sign = 1 if face == 1 else -1
        direction += sign * COLLIMATION / np.sin(zenith) + np.pi * (face - 1)
        slope = np.hypot(run, rise) - self.prism
        return self.angle(direction), self.angle(sign * zenith + INDEX), self.length(slope)

    def sights(self):
        names = self.choose(
            "columns",
            ("from", "instrument height", "to", "target height", "direction", "zenith", "slope"),
            ("Station", "HI", "Target", "HT", "Hz", "V", "SD"),
            ("At", "IH", "Target ID", "TH", "HA", "VA", "Slope Dist"),
            ("Stn", "Inst Ht", "Point", "HR", "Horizontal Angle", "ZA", "SD"),
        )
        kinds = None, "length", None, "length", "angle", "angle", "length"
        header = list(zip(names, kinds, strict=True))
        faces = self.choose("faces", None, (1, 2), ("L", "R"), ("I", "II"))
        rounds = self.choose("rounds", None, "set", "Round")
        is_once = self.choose("station once", True, False)
        has_remarks = self.choose("remarks", True, False)
        rows = []
        last = None
        for station, hi, turn, target, ht, face, *values in OBSERVED_SIGHTS:
            at = ["", ""] if is_once and station == last else [station, self.length(hi)]
            last = station
            rows.append([*at, target, self.length(ht), *self._as_read(face, *values)])
            rows[-1] += [faces[face - 1]] if faces else []
            rows[-1] += [turn] if rounds else []
            rows[-1] += ['prism "low",\nchecked'] if has_remarks and face == 2 else []
        header += [(name, None) for name in (faces and "Face", rounds, "Remarks") if name]
        return self.table(header, rows)

    def levels(self):
        form = self.choose("levelling", "dh", "legs", "level book")
        if form == "dh":
            header = [("from", None), ("to", None), ("dh", "length")]
            return self.table(header, [[a, b, self.length(dh)] for a, b, dh in LEGS])
        backs = self.rng.uniform(0.5, 2.5, len(LEGS))
        staff = [
            (self.length(b), self.length(b - leg[2])) for b, leg in zip(backs, LEGS, strict=True)
        ]
        readings = [("BS", "length"), ("FS", "length")]
        if form == "legs":
            rows = [[a, b, *read] for (a, b, _), read in zip(LEGS, staff, strict=True)]
            return self.table([("from", None), ("to", None), *readings], rows)
        back, fore = zip(*staff, strict=True)
        rows = [list(row) for row in zip(LEVEL_LINE, [*back, ""], ["", *fore], strict=True)]
        return self.table([("Station", None), *readings], rows)

    def azimuth(self):
        value = self.angle(AZIMUTH)
        if self.choose("quadrant", True, False):
            value = f"S {self.angle(AZIMUTH - np.pi)} W"
        return self.table([("from", None), ("to", None), ("bearing", "angle")], [["N", "P", value]])

    def write(self, folder):
        """The paths and the keywords for `read_network`."""
        is_control_list = self.choose("control list", True, False)
        parts = {"settings": self.settings(), "points": self.points(is_control_list)}
        parts |= {"sights": self.sights(), "levels": self.levels(), "azimuth": self.azimuth()}
        form = self.choose("files", ",", ";", "\t", "xlsx", "ods")
        if is_control_list:
            self.options["control_points"] = _save(
                folder / "control", form, {"": parts.pop("points")}
            )
        if self.choose("joined", True, False):
            rows = [["Job 17, Mill Farm"], [], *(row for part in parts.values() for row in part)]
            return [_save(folder / "book", form, {"book": rows})], self.options
        shuffled = {name: parts[name] for name in self.rng.permutation(list(parts)).tolist()}
        if form in SAVERS:
            return [_save(folder / "book", form, shuffled)], self.options
        return [
            _save(folder / name, form, {name: rows}) for name, rows in shuffled.items()
        ], self.options


def _save(stem, form, sheets):
    if form in SAVERS:
        return SAVERS[form](
            stem.with_suffix(f".{form}"), **{n or "list": r for n, r in sheets.items()}
        )
    (rows,) = sheets.values()
    if form == ";":
        rows = [[_with_comma(str(cell)) for cell in row] for row in rows]
    text = io.StringIO()
    csv.writer(text, delimiter=form).writerows(rows)
    stem.with_suffix(".csv").write_text(text.getvalue(), encoding="utf-8-sig", newline="")
    return stem.with_suffix(".csv")


def _with_comma(cell):
    return cell if "ddd" in cell else cell.replace(".", ",")
