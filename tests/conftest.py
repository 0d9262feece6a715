"""Fixtures. With CI set, what would be skipped for lack of data or of CHOLMOD fails instead."""

import os

import numpy as np
import pytest

from cofactor.cli import main
from cofactor.linalg.sparse.backends.cholmod import why_unavailable
from cofactor.linalg.sparse.factor import BACKEND_VARIABLE
from tests.reference_data import REFERENCE

collect_ignore = ["releases"]  # test_releases.py runs what is frozen there


def lacking(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture
def reference():
    if not REFERENCE.is_dir():
        lacking("the reference data are not at ../shared/reference")
    return REFERENCE


@pytest.fixture
def cholmod(monkeypatch):
    if why_unavailable():
        lacking(f"CHOLMOD is missing: {why_unavailable()}")
    monkeypatch.setenv(BACKEND_VARIABLE, "cholmod")


@pytest.fixture(params=["cholmod", "scipy"])
def backend(request, monkeypatch):
    if request.param == "cholmod":
        request.getfixturevalue("cholmod")
    monkeypatch.setenv(BACKEND_VARIABLE, request.param)
    return request.param


@pytest.fixture(params=["dense", "cholmod", "scipy"])
def form(request, monkeypatch):
    """Turns a design matrix into the form that takes one of the three paths."""
    import scipy.sparse

    from cofactor.engine.linear import step

    if request.param == "dense":
        return lambda A: A.toarray() if scipy.sparse.issparse(A) else np.asarray(A, float)
    if request.param == "cholmod":
        request.getfixturevalue("cholmod")
    monkeypatch.setenv(BACKEND_VARIABLE, request.param)
    monkeypatch.setattr(step, "_RESCUE_UP_TO", 0)  # QR must not cover for the sparse path
    return lambda A: scipy.sparse.csr_array(A if scipy.sparse.issparse(A) else np.array(A, float))


@pytest.fixture
def rng():
    return np.random.default_rng(20261220)


@pytest.fixture
def run(capsys):
    """The command line: its status, standard output and standard error."""

    def run(*arguments):
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
