"""Many scans in one adjustment: their poses, from surfaces, targets and control points."""
