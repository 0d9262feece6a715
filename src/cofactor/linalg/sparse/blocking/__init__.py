"""Helmert blocking: a sparse factor whose parts lie on Dask's workers.

`dissection.py` cuts the unknowns into a tree of parts. `region.py` eliminates those of a leaf, and
`junction.py` those of any other part. `factor.py` runs them up and down the tree, as task graphs
that `scheduler.py` hands to Dask.
"""
