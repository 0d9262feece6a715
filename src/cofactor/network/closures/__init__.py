"""Closures of loops and traverses, which check the observations before any adjustment."""
