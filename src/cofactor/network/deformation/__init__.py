"""Deformation analysis between two epochs."""
