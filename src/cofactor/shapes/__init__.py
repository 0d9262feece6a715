"""Shapes fitted to points. Each shape is one file: its distance, its start and its fields."""
