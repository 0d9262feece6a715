"""Comp3D's projects, built through the public interface. FORMAT.md beside them has the format."""

import numpy as np

import cofactor as cf

GON = np.pi / 200
ARCSECOND = np.pi / 648_000

# For each code of a point, its unknown coordinates and the controlled ones among them.
ROLES = {
    **{0: ("xyz", ""), 1: ("xyz", "xyz"), 2: ("xyz", "xy"), 3: ("xyz", "z")},
    **{4: ("z", ""), 5: ("z", "z"), 6: ("xy", ""), 8: ("xy", ""), 7: ("xy", "xy"), 9: ("xy", "xy")},
}
KINDS = {1: "slope_distance", 3: "slope_distance", 4: "height_difference"}
KINDS |= {5: "direction", 7: "direction", 6: "zenith_angle"}


def records(path):
    """The fields of each line, with those of included files in their places."""
    for line in path.read_text("latin-1").splitlines():
        fields = line.partition("*")[0].split()
        if len(fields) == 1 and fields[0].startswith("@"):
            yield from records(path.parent / fields[0][1:])
        elif fields:
            yield fields


def padded(texts, size):
    return [*map(float, texts), *[0.0] * size][:size]


class Project:
    """`answer` is the case's JSON. Its coordinates give the lengths that weights depend on."""

    def __init__(self, folder, answer):
        self.folder, self.answer, self.settings = folder, answer, answer["settings"]
        crs = self.settings["projection"]
        if crs == "local":
            east, north = self.settings["centre_EN"]
            latitude = self.settings["centre_latitude_deg"]
            crs = f"+proj=sterea +lat_0={latitude} +x_0={east} +y_0={north} +ellps=GRS80"
        self.network = cf.Network(earth=cf.Earth(crs, refraction=self.settings["refraction"]))
        self.sets = {}
        listed = {f[1]: f for f in records(folder / self.settings["coordinates_file"])}
        for name in answer["points"]:
            self._add_point(name, listed.get(name))
        for number, fields in enumerate(records(folder / self.settings["observations_file"])):
            code = int(fields[0])
            if code in (11, 12, 19):
                self._add_file(code, number, *fields[1:])
            elif code > 0:
                self._add_sight(code, number, *fields[1:3], *padded(fields[3:], 5))

    def _add_point(self, name, fields):
        code, numbers = (0, [np.nan] * 3) if fields is None else (int(fields[0]), fields[2:])
        x, y, z, *sigma, eta, xi = padded(numbers, 8)
        unknown, controlled = ROLES[code]
        given, sigma = {"x": x, "y": y, "z": z}, dict(zip("xyz", sigma, strict=True))
        fixed = [a for a in "xyz" if a not in unknown or (a in controlled and sigma[a] == 0)]
        self.network.add_points(name, **given, fixed="".join(fixed))
        if weighted := [axis for axis in controlled if sigma[axis] > 0]:
            observed = {axis: given[axis] for axis in weighted}
            self.network.add_coordinates(name, **observed, sigma=[[sigma[a] for a in weighted]])
        used = ARCSECOND * self.settings["deflections_used"]
        self.network.add_geoid(name, 0.0, xi=used * xi, eta=used * eta)

    def _add(self, kind, ends, value, sigma, rel, hi=0.0, ht=0.0, **options):
        points = self.answer["points"]
        if sigma < 0 or not set(ends) <= points.keys():
            return
        sight = np.subtract(*(points[end]["ENh"] for end in ends[::-1])) + np.array([0, 0, ht - hi])
        if kind.endswith(("direction", "angle", "azimuth")):
            value, sigma = GON * value, GON * sigma + rel / np.linalg.norm(sight)
        else:
            sigma += rel * np.linalg.norm(sight)
        heights = {"instrument_height": hi, "target_height": ht}
        self.network.add_observations(kind, *ends, value, sigma=sigma, **heights, **options)

    def _add_sight(self, code, number, station, target, *numbers):
        if code == 7 or (code == 5 and station not in self.sets):
            self.sets[station] = number
        north = "geodetic" if self.settings["azimuth_north"] == "true" else "grid"
        kind = f"{north}_azimuth" if code == 8 else KINDS[code]
        self._add(kind, (station, target), *numbers, setup=self.sets.get(station))

    def _add_file(self, code, number, station, file, *more):
        levelled = more[:1] in (("1",), ("V",))
        factor = float([*more, 1, 1][code != 19]) if len(more) > (code != 19) else 1.0
        for target, *texts in records(self.folder / file[1:]):
            ends, (*values,), rest = (station, target), map(float, texts[:3]), texts[3:]
            if code == 19:
                *upper, ht = padded(rest, 7)
                cov = factor**2 * np.array(upper)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
                heights = {"instrument_height": padded(more, 2)[1], "target_height": ht}
                self.network.add_vectors(*ends, values, cov=cov, **heights)
                continue
            if code == 11:
                kinds = "target_x", "target_y", "target_z"
                *sigmas, rel, ht = padded(rest[:1] * 2 + rest if len(rest) < 3 else rest, 5)
                rels = [rel] * 3
            else:
                kinds = "direction", "zenith_angle", "slope_distance"
                values = -values[0], 100 - values[1], values[2]
                sa, sa_rel, sr, sr_rel, ht = padded(
                    [rest[0], 0, *rest[1:]] if len(rest) < 4 else rest, 5
                )
                sigmas, rels = (sa, sa, sr), (sa_rel, sa_rel, sr_rel)
            for kind, value, sigma, rel in zip(kinds, values, sigmas, rels, strict=True):
                self._add(
                    kind, ends, value, factor * sigma, rel, ht=ht, setup=number, levelled=levelled
                )
