"""Geodetic networks.

`network` collects points and observations into the columns of `survey`. `adjusting` takes those
through `start`, `screening` and `equations` to a `result`.
"""
