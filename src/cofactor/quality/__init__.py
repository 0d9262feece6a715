"""Statistical tests, reliability and confidence regions, as functions of arrays."""
