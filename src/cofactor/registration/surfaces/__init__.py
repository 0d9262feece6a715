"""Overlapping surfaces as links between scans: iterative closest points, point to plane."""
