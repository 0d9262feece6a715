import numpy as np
import pytest
import scipy.linalg

import cofactor as cf
from benchmarks.measure import peak_memory
from cofactor.estimators import subspaces
from tests.helpers import close, levelling_grid, pinv


@pytest.mark.parametrize(
    ("n", "u", "rank"), [(9, 5, 5), (9, 5, 3), (4, 7, 4), (4, 7, 2), (5, 5, 5)]
)
def test_all_parts_equal_those_of_a_dense_svd(n, u, rank, form, rng, monkeypatch):
    monkeypatch.setattr(subspaces, "_SMALL_UP_TO", 0)
    A = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, u))
    spaces, values, inverse = cf.Subspaces(form(A)), scipy.linalg.svdvals(A), pinv(A)
    assert (spaces.rank, spaces.defect) == (rank, u - rank)
    close(spaces.singular_values, values)
    close(spaces.condition, values[0] / values[rank - 1], 1e-6)
    close(spaces.pseudoinverse.toarray(), inverse)
    close(spaces.pseudoinverse.T @ np.ones(u), inverse.sum(axis=0))
    close(spaces.hat.toarray(), A @ inverse)
    close(spaces.residual_projector.diagonal(), 1 - (A @ inverse).diagonal())
    for basis, projector in (
        (spaces.column_space.toarray(), A @ inverse),
        (spaces.left_null_space.toarray(), np.eye(n) - A @ inverse),
        (spaces.row_space.toarray(), inverse @ A),
        (spaces.null_space, np.eye(u) - inverse @ A),
    ):
        close(basis.T @ basis, np.eye(round(projector.trace())))
        close(basis @ basis.T, projector)


def test_a_large_sparse_matrix_is_never_made_dense(backend, rng):
    A = levelling_grid(100)
    l = rng.normal(size=A.shape[0])

    def use():
        spaces = cf.Subspaces(A)
        assert spaces.rank == 9999
        # The grid's spectrum is known. The eigenvalues are iterated to 1e-6.
        close(spaces.condition, np.sqrt(2) / np.tan(np.pi / 200), 1e-6)
        close(A @ (spaces.pseudoinverse @ l), spaces.hat @ l)
        close(spaces.column_space @ (spaces.column_space.T @ l), spaces.hat @ l)
        close(A.T @ (spaces.residual_projector @ l), np.zeros(10_000))
        with pytest.raises(cf.InputError, match=r"1\.58 GB"):
            spaces.singular_values  # noqa: B018

    assert peak_memory(use) < 8 * A.shape[1] ** 2 / 5
