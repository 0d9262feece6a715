"""Robust estimation: weight functions, IRLS, and a start by least median of squares."""
