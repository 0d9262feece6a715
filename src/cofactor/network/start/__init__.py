"""Starting coordinates for the points that have none.

Positions are complex numbers x + iy, so that a turn and a change of scale are one product. Heights
are found by the same code, on the real axis. The modules build on one another in this order:

- `links` turns observations into rays, ranges and offsets between points.
- `loci` finds where most lines of position meet, and grades how well that place is known.
- `placement` gives one point or orientation its value from those that are known. This covers polar
  points, intersections, resections, free stations, levelling and vectors alike.
- `growth` places one after another, the best known first.
- `frames` takes over where that gets stuck, as on a traverse with no orientation. It grows a local
  frame, and fits it to the main one.
- `closing` spreads the misclosure of a long traverse over its legs.
- `search` repeats all this if a blunder has led it astray.
- `scans` places what instruments have seen in their own axes.
- `stages` takes turns between those two, and brings a network on the curved Earth to a map first.
"""
