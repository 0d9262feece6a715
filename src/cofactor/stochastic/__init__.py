"""Covariance matrices that keep their structure. Any of them can be passed as `cov`."""

from cofactor.stochastic.base import Covariance
from cofactor.stochastic.block_diagonal import BlockDiagonal
from cofactor.stochastic.dense import Dense
from cofactor.stochastic.diagonal import Diagonal
from cofactor.stochastic.kronecker import Kronecker
from cofactor.stochastic.low_rank import SparsePlusLowRank
from cofactor.stochastic.propagated import Propagated
from cofactor.stochastic.sparse import Sparse

__all__ = [
    "BlockDiagonal",
    "Covariance",
    "Dense",
    "Diagonal",
    "Kronecker",
    "Propagated",
    "Sparse",
    "SparsePlusLowRank",
]
