"""A shape in clutter. The modules build on one another in this order:

- `sampling` orders the points by place, and draws subsets near one another.
- `score` weighs a hypothesis against what clutter would give by chance.
- `choice` says when to stop, and which candidate wins.
- `ransac` finds the best hypothesis.
- `consensus` grows that into all of the surface, and gives the scale.
- `reweighting` has the weights of the M-estimate at that scale, and its precision.
- `fitting` takes a single cloud through these. `solve/segments.py` does so for a batch.
"""
