"""asv benchmarks. Each ratio is taken in one process, after a check that the answers agree."""
