"""The map of a network as SVG in a page. It is whole as it stands; `zoomable_map.js` moves it.

The ground, which is the lines and the dots, grows with the zoom. Marks, which are symbols, ellipses
and names, keep their size. Each mark states the zoom from which it has room.

Places are in pixels of the whole map, from its upper left corner, with y downwards.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cofactor.arrays import Floats, Indices
from cofactor.display.tables import markup
from cofactor.plot import canvas
from cofactor.plot.network_map import NetworkMap, clearances

# Sizes in pixels.
_WIDTH = 960
_LEAST_HEIGHT = 380
_HEIGHT_FOR_FEW = 560  # points, which need no more
_MOST_HEIGHT = 800  # still fits a window, and a printed page below the verdict
_MARGIN = np.array([110, 55])  # around the points, for their names and ellipses
_KEY_HEIGHT = 64
_LONGEST_BAR = 150  # a round length is at least 0.4 of that.
_ELLIPSE = 24  # the typical major semi-axis
_SYMBOL_ROOM = 14
_LETTER = np.array([7.5, 15])  # the room for one letter of a name

_MARKED_UP_TO = 30_000  # points, the most important ones; more marks would make the page slow
_FAINT_FROM = 3000  # points, whose full dots would run together
_DEEPEST_ZOOM = 1000  # Places have three decimals, which at this zoom are good to half a pixel.

_FIXED = '<path class="fixed" d="M0-7l6 11h-12z"/>'
_RING = '<circle r="6"/>'
_DATUM = '<path class="datum" d="M0-5l4.5 8h-9z"/>'
_NORTH = '<path class="fixed" d="M0 0l6 24-6-6-6 6z"/><text y="38" text-anchor="middle">N</text>'
_CONTROLS = """<form hidden>
<button type="button" name="in" aria-label="Zoom in">+</button>
<button type="button" name="out" aria-label="Zoom out">−</button>
<button type="button" name="whole">Whole network</button>
<input name="point" type="search" placeholder="Find a point" aria-label="Find a point">
</form>"""


class _Paper(NamedTuple):
    """Where the points are drawn. A coordinate is `corner` + `step` × its place."""

    places: Floats
    size: Floats
    corner: Floats
    step: Floats


class _Marks(NamedTuple):
    """Marks of one kind: their points, the zoom from which each shows, and the SVG of each."""

    points: Indices
    zooms: Floats
    drawings: list[str]


def map_figure(network: NetworkMap) -> str:
    """The map with its key, its hidden controls and its caption."""
    paper = _paper(network)
    order = network.by_importance()
    marked = order[:_MARKED_UP_TO]
    magnified = _ELLIPSE / (canvas.typical(network.ellipses.semi_axes[:, 0]) or np.inf)
    layers = [
        _ellipses(network, paper, marked[network.adjusted[marked]], magnified),
        _symbols(network, paper, marked[(network.fixed | network.datum)[marked]]),
        _rings(paper, marked[network.flagged[marked]]),
        _names(network, paper, marked),
    ]
    thinned = any((layer.zooms > 1).any() for layer in layers)
    places = np.array([f"{x:.3f} {y:.3f}" for x, y in paper.places.tolist()], object)
    width, height = paper.size
    return "\n".join(
        [
            f'<figure id="map">{_CONTROLS}',
            f'<svg viewBox="0 0 {width:g} {height + _KEY_HEIGHT:g}" {_for_script(paper)}',
            'role="img" aria-label="Map of the network">',
            f'<svg width="{width:g}" height="{height:g}"><g class="grid">{_grid(paper)}</g>',
            f'<g class="ground">{_ground(network, places, order)}</g>',
            *(_layer(layer, places) for layer in layers),
            f'<g transform="translate({width - 24:g} 16)">{_NORTH}</g></svg>',
            f'<path d="M.5.5H{width - 0.5:g}V{height:g}H.5z" stroke="#8b949e"/>',
            f'<g transform="translate(0 {height:g})">{_key(network, paper, magnified)}</g></svg>',
            f"<figcaption>{_caption(network, thinned)}</figcaption></figure>",
        ]
    )


def _for_script(paper: _Paper) -> str:
    """The numbers that the script needs, as attributes."""
    numbers: dict[str, Iterable[float]] = {
        "size": paper.size,
        "corner": paper.corner,
        "step": paper.step,
        "letter": _LETTER,
        "deepest": [_DEEPEST_ZOOM],
        "longest": [_LONGEST_BAR],
    }
    return " ".join(f'data-{key}="{" ".join(map(str, row))}"' for key, row in numbers.items())


def _paper(network: NetworkMap) -> _Paper:
    """The largest scale at which all points fit, on a sheet that is no higher than they need."""
    at = network.sheet.at
    low, high = np.nanmin(at, axis=0), np.nanmax(at, axis=0)
    most = _MOST_HEIGHT if len(at) > canvas.NAMED_UP_TO else _HEIGHT_FOR_FEW
    room = np.array([_WIDTH, most]) - 2 * _MARGIN
    pixel = float(((high - low) / room).max()) or 1.0  # its length on the ground
    height = max(np.ceil((high - low)[1] / pixel + 2 * _MARGIN[1]), _LEAST_HEIGHT)
    size = np.array([_WIDTH, height])
    step = pixel * network.sheet.senses * [1, -1]
    corner = (low + high) / 2 - step * size / 2
    return _Paper((at - corner) / step, size, corner, step)


def _zooms(places: Floats, room: Floats | float) -> Floats:
    """The zoom from which each place has this room, wide and high, clear of those before it."""
    return 1 / np.maximum(clearances(places / room), 1 / _DEEPEST_ZOOM)


def _ellipses(network: NetworkMap, paper: _Paper, points: Indices, magnified: float) -> _Marks:
    """All show if they are few. `magnified` is in pixels for a metre."""
    semi_axes = magnified * network.ellipses.semi_axes[points]
    across, down = (network.ellipses.axes[points, 0][:, network.sheet.order] / paper.step).T
    turns = np.degrees(np.arctan2(down, across))
    drawings = [
        f'<ellipse rx="{a:.1f}" ry="{max(b, 0.1):.1f}" transform="rotate({turn:.1f})"/>'
        for (a, b), turn in zip(semi_axes.tolist(), turns.tolist(), strict=True)
    ]
    if len(points) <= canvas.NAMED_UP_TO:
        return _Marks(points, np.zeros(len(points)), drawings)
    room = max(2 * float(np.median(semi_axes.mean(axis=1))), _ELLIPSE)
    return _Marks(points, _zooms(paper.places[points], room), drawings)


def _symbols(network: NetworkMap, paper: _Paper, points: Indices) -> _Marks:
    drawings = [_FIXED if fixed else _DATUM for fixed in network.fixed[points].tolist()]
    return _Marks(points, _zooms(paper.places[points], _SYMBOL_ROOM), drawings)


def _rings(paper: _Paper, points: Indices) -> _Marks:
    """They show the ends of a suspect sight where that is too short to be seen."""
    return _Marks(points, _zooms(paper.places[points], _SYMBOL_ROOM), [_RING] * len(points))


def _names(network: NetworkMap, paper: _Paper, points: Indices) -> _Marks:
    names = [network.names[point] for point in points.tolist()]
    room = _LETTER * [len(canvas.short(max(names, key=len))) + 1, 1]
    places = paper.places[points]
    if len(points) > canvas.NAMED_UP_TO:
        zooms = _zooms(places, room * [1, 1.5])  # The lines are to show between the names.
        return _Marks(points, zooms, [_name(name, (1, 1)) for name in names])
    corners = canvas.free_corners(places * [1, -1], room)
    zooms = np.where([corner is None for corner in corners], np.maximum(_zooms(places, room), 2), 0)
    drawings = [_name(name, corner or (1, 1)) for name, corner in zip(names, corners, strict=True)]
    return _Marks(points, zooms, drawings)


def _name(name: str, corner: canvas.Corner) -> str:
    """A name that is shortened is also given in full, for the script to find."""
    right, up = corner
    short = canvas.short(name)
    whole = "" if short == name else f' data-name="{markup(name)}"'
    beside = 'x="7"' if right > 0 else 'x="-7" text-anchor="end"'
    return f'<text {beside} y="{-6 if up > 0 else 15}"{whole}>{markup(short)}</text>'


def _layer(marks: _Marks, places: Floats) -> str:
    """Those that have no room on the whole map are hidden, until the script shows them."""
    hidden = np.where(marks.zooms > 1, ' display="none"', "")
    columns = places[marks.points], marks.zooms, hidden
    return "".join(
        f'<g data-zoom="{zoom:.3g}" transform="translate({place})"{hide}>{drawing}</g>\n'
        for place, zoom, hide, drawing in zip(
            *(column.tolist() for column in columns), marks.drawings, strict=True
        )
    )


def _ground(network: NetworkMap, places: Floats, points: Indices) -> str:
    """The lines, and a dot for each point: a line of no length, with round ends."""
    has_place = np.isin(np.arange(len(places)), points)

    def path(style: str, ends: Indices) -> str:
        pairs = places[ends[has_place[ends].all(axis=1)]].tolist()
        return f'<path class="{style}" d="{"".join(f"M{a} {b}" for a, b in pairs)}"/>'

    dots = "".join(f"M{place}h0" for place in places[points].tolist())
    return "\n".join(
        [
            "" if network.lines is None else path("observed", network.lines),
            f'<path class="dot{" faint" * (len(points) > _FAINT_FROM)}" d="{dots}"/>',
            path("suspect", network.suspects),
        ]
    )


def _grid(paper: _Paper) -> str:
    """Lines at round coordinates, two scale bars apart. The script draws them again alike."""
    spacing = 2 * canvas.round_below(_LONGEST_BAR * abs(paper.step[0]))
    width, height = paper.size
    parts = []
    for axis in 0, 1:
        ends = paper.corner[axis] + paper.step[axis] * np.array([0, paper.size[axis]])
        for value in spacing * np.arange(np.ceil(ends.min() / spacing), ends.max() / spacing):
            at = (value - paper.corner[axis]) / paper.step[axis]
            line = f"M0 {at:.1f}H{width:g}" if axis else f"M{at:.1f} 0V{height:g}"
            x, y = (4, at - 3) if axis else (at + 3, height - 5)
            label = f"{value:z.12g}"
            # A number that is cut off would read as another.
            if (
                (_LETTER[1] < y < height - _LETTER[1])
                if axis
                else (x + _LETTER[0] * len(label) < width)
            ):
                parts.append(f'<path d="{line}"/><text x="{x:.1f}" y="{y:.1f}">{label}</text>')
    return "".join(parts)


def _key(network: NetworkMap, paper: _Paper, magnified: float) -> str:
    """The symbols that occur, and below them a bar for the ground and one for the ellipses."""
    entries = [
        (network.fixed.any(), _FIXED, "fixed point"),
        (network.datum.any(), _DATUM, "datum point"),
        (True, '<path class="dot" d="M0 0h0"/>', "adjusted point"),
        (network.lines is not None, '<path class="observed" d="M-10 0h20"/>', "observed"),
        (len(network.suspects), f'<path class="suspect" d="M-12 0H0"/>{_RING}', "suspect"),
        (magnified, '<ellipse rx="11" ry="6"/>', network.ellipse_name),
    ]
    parts = []
    x = 14.0
    for occurs, drawing, label in entries:
        if occurs:
            parts.append(f'<g transform="translate({x:g} 18)">{drawing}')
            parts.append(f'<text x="16" y="4">{label}</text></g>')
            x += 44 + _LETTER[0] * len(label)

    pixel = abs(paper.step[0])
    length = canvas.round_below(_LONGEST_BAR * pixel)
    parts.append(
        _bar("bar", 4, length / pixel, length, f"{network.notation.length.name} on the ground")
    )
    if magnified:
        unit = network.notation.small_length
        pixel = 1 / (magnified * unit.size)
        length = canvas.round_below(_LONGEST_BAR / 2 * pixel)
        meaning = f"{unit.name} of an ellipse"
        parts.append(_bar("bar magnified", _WIDTH / 3, length / pixel, length, meaning))
    return "".join(parts)


def _bar(style: str, x: float, pixels: float, length: float, meaning: str) -> str:
    return (
        f'<g transform="translate({x:g} 50)"><path class="{style}" d="M0-6v6H{pixels:.1f}v-6"/>'
        f'<text x="{pixels + 8:.1f}"><tspan>{length:.12g}</tspan> {meaning}</text></g>'
    )


def _caption(network: NetworkMap, thinned: bool) -> str:
    across, up = map(markup, network.sheet.labels)
    sentences = [f"The network and its precision. The grid is {across} and {up}."]
    if thinned:
        sentences.append("Names and ellipses show where there is room.")
    if len(network.names) > _MARKED_UP_TO:
        sentences.append(f"Only {_MARKED_UP_TO} points have them.")
    if network.lines is None:
        sentences.append("The observed lines are too many to draw.")
    hint = '<span class="hint" hidden>Scroll or double-click to zoom, and drag to pan.</span>'
    return " ".join([*sentences, hint])
