"""Geodetic networks.

`network` collects points and observations into the columns of `survey`. `adjusting` takes those
through `start`, `blunders` and `equations` to a `result`.
"""
