"""A cluster of Dask's on this machine's loopback, for tests and benchmarks."""

import contextlib
import logging

import distributed


@contextlib.contextmanager
def two_workers(memory_limit="2GB"):
    """The client of two processes with a thread each, which is Dask's scheduler in the block."""
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=memory_limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
    )
    with cluster, distributed.Client(cluster) as client:
        yield client
