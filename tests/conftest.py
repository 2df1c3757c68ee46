import os

# The suite runs one process on each core, and its matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["superlu", "cholmod"])
def backend(request, monkeypatch):
    """Run a test with each sparse Cholesky factorisation."""
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    monkeypatch.setenv("HILBERT_CHOLMOD", str(int(request.param == "cholmod")))
    return request.param


@pytest.fixture
def without_numba(monkeypatch):
    """For tests that count memory, which the import would disturb."""
    monkeypatch.setenv("HILBERT_FAST", "0")
