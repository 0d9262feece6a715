"""The neighbours of points in a cloud: a k-d tree, local planes, and thinning."""
