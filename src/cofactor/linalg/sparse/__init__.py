"""Sparse products, the Cholesky factor, its selected inverse, and rank defects."""
