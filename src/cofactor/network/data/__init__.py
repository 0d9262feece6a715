"""Points and observations as checked columns."""
