"""The compiled passes over the points, made for each shape from its distance."""
