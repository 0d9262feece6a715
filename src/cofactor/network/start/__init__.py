"""Starting coordinates for the points that have none.

Observations become `links` in the complex plane. A kernel (`growth`) places one point after another
where its `loci` meet, which covers polar points, intersections, resections, free stations,
levelling and vectors alike. Where that gets stuck, as on a traverse with no orientation, `frames`
grows a local frame and fits it on. `search` repeats all this if a blunder has led it astray.
"""
