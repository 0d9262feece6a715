"""Targets and control points as links between scans."""
