"""Seeded generators of simulated data for tests, benchmarks and examples."""
