"""The points of a fit and their errors."""
