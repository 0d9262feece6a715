"""A shape's pose, its fields in the caller's axes, and coordinates on its surface."""
