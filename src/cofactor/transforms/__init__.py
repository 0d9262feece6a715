"""Rigid, similarity and affine transformations between two sets of coordinates."""
