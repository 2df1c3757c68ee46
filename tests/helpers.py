"""Independent answers and small builders that several test files share."""

import os
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pylops
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import hilbert as hb
from hilbert.linsolve import cost
from hilbert.numerics import matrices
from hilbert.solvers.optimality import test

ROOT = Path(__file__).parent.parent
SPLITTINGS = ["ryu", "malitsky-tam", "campoy"]
SCHEMES = [*SPLITTINGS, "pocs"]
METHODS = ["auto", *SCHEMES]
GRAPHS = ["complete", "ring", "star", "sequential"]
CLASSES = [hb.Ryu, hb.MalitskyTam, hb.Campoy, hb.POCS]
# The sizes up to which a problem gets a dense F′, stored operators, and a factor at any time.
SHORTCUTS = [(test, "_LARGEST_DENSE"), (matrices, "SMALL"), (cost, "_NEGLIGIBLE_FLOPS")]


def matrix_free(A):
    A = A if sp.issparse(A) else np.asarray(A)
    return LinearOperator(
        A.shape, lambda x: A @ x, lambda y: A.conj().T @ y, dtype=np.result_type(A.dtype, "f")
    )


def pylops_free(A):
    free = matrix_free(A)
    return pylops.FunctionOperator(free.matvec, free.rmatvec, *free.shape, dtype=free.dtype)


FORMS = {"dense": np.asarray, "sparse": sp.csr_array, "scipy": matrix_free, "pylops": pylops_free}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
every_method = pytest.mark.parametrize("method", METHODS)
both_speeds = pytest.mark.parametrize("accelerate", [True, False], ids=["fast", "plain"])


def normal(rng, shape, dtype=float):
    sample = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        sample = sample + 1j * rng.standard_normal(shape)
    return sample.astype(dtype)


def positive_definite(rng, n, condition=30.0):
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    M = (Q * np.geomspace(1, condition, n)) @ Q.T
    return (M + M.T) / 2


def nearest(x0, A, b=None, M=None):
    """The projection onto {Ax = b} in the metric M, by a dense SVD."""
    A, x0 = np.atleast_2d(A.toarray() if sp.issparse(A) else A), np.asarray(x0)
    inverse_root = np.eye(x0.size) if M is None else np.linalg.inv(scipy.linalg.cholesky(M))
    residual = A @ x0.ravel() - (0 if b is None else b)
    step = np.linalg.lstsq(A @ inverse_root, residual, rcond=1e-12)[0]
    return x0 - (inverse_root @ step).reshape(x0.shape)


def kernel_projector(A):
    basis = scipy.linalg.null_space(np.atleast_2d(A), rcond=1e-12)
    return basis @ basis.conj().T


def assert_close(actual, expected, rtol=1e-8, scale=None):
    """Compare in norm, relative to `scale` or else to the expected value."""
    assert np.shape(actual) == np.shape(expected)
    size = np.linalg.norm(expected if scale is None else scale)
    assert np.linalg.norm(np.asarray(actual) - expected) <= rtol * size


def data_file(name):
    folder = os.environ.get("HILBERT_DATA")
    if not folder:
        pytest.skip("HILBERT_DATA does not name the folder of public test data")
    return Path(folder) / name


def snippets(page):
    """The Python code of a Markdown page."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S))


class Counted:
    """A callable that counts its calls."""

    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, *arguments, **options):
        self.calls += 1
        return self.function(*arguments, **options)


def slow(*values):
    """Return parameters of a test that runs only with -m slow."""
    return pytest.param(*values, marks=pytest.mark.slow)


def peak_bytes(action):
    """Return the most memory that an action holds at once, in this process."""
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
