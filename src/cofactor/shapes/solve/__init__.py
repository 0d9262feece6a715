"""From the points to the solution: starts, RANSAC, constraints and the descent."""
