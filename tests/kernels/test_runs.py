"""Whole solves on long vectors."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import hilbert as hb
from hilbert.linsolve import pardiso

from ..helpers import METHODS, ROOT, SPLITTINGS, assert_close, normal

SIZE = 40_000


def clipped_shrinkage(y):
    return [hb.Box(-1, 1), hb.L1(0.1), hb.SquaredDistance(y)], (y - y.clip(-0.1, 0.1)).clip(-1, 1)


@pytest.mark.usefixtures("any_form")
@pytest.mark.parametrize("method", METHODS[:-1])
@pytest.mark.parametrize("accelerate", [True, False])
def test_pointwise_terms(method, accelerate, rng):
    terms, exact = clipped_shrinkage(normal(rng, SIZE))
    x = hb.find_zero(terms, np.zeros(SIZE), method=method, accelerate=accelerate).x
    assert_close(x, exact, 1e-7)


@pytest.mark.usefixtures("any_form")
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_smoothing_an_image(dtype, rng):
    y = normal(rng, (130, 140), dtype)
    D = pylops.Gradient(y.shape, kind="forward", dtype=dtype)
    x = hb.find_zero([hb.SquaredDistance(y), hb.Composed(hb.SquaredDistance(0), D)], y).x
    assert x.dtype == dtype
    assert_close(x + D.H @ (D @ x), y, 1e-3 if dtype == "f" else 1e-6)


@pytest.mark.usefixtures("without_numba")
@pytest.mark.parametrize("method", SPLITTINGS)
def test_iterations_take_no_new_memory(method, rng):
    x0, growth = normal(rng, 10 * SIZE), []

    def clip(x, step):
        now, peak = tracemalloc.get_traced_memory()
        growth.append(peak - now)
        tracemalloc.reset_peak()
        return x.clip(-1, 1, out=x)

    terms = [clip, hb.L1(0.1), hb.SquaredDistance(x0)]
    tracemalloc.start()
    try:
        hb.find_zero(terms, x0, method=method, accelerate=False, max_iterations=15, strict=False)
    finally:
        tracemalloc.stop()
    assert np.median(growth) < x0.nbytes / 4


@pytest.mark.parametrize("weak", [1e-4, 1e-9])
def test_a_term_that_has_had_no_effect_is_noticed(weak, rng):
    """In half of the entries only a weak term acts, so a plain scheme hardly moves them."""
    y = normal(rng, SIZE)
    weights = np.where(np.arange(SIZE) % 2, 1.0, weak)
    terms = [hb.Box(-9, 9), lambda x, step: (x + step * weights * y) / (1 + step * weights)]
    result = hb.find_zero(terms, 0 * y, method="ryu", max_iterations=150, strict=False)
    assert not result.converged or np.linalg.norm(result.x - y) <= 1e-6 * np.linalg.norm(y)


def test_only_a_long_run_loads_numba():
    pytest.importorskip("numba")
    program = """
import os, sys, numpy as np, hilbert as hb
os.environ.pop("HILBERT_FAST", None)
x0 = np.linspace(-9, 9, 10**5)
hb.project(x0, [hb.Ball()])
hb.project(x0[::999], [hb.Ball(), hb.Box(0)])
assert "numba" not in sys.modules
hb.project(x0, [hb.Ball(), hb.Box(0)], method="ryu", rtol=0, max_iterations=40, strict=False)
assert "numba" in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_a_small_dense_problem_builds_no_sparse_matrix(monkeypatch, rng):
    A, x0 = normal(rng, (4, 10)), normal(rng, 10)
    expected = hb.project(x0, [hb.Polyhedron(sp.csr_array(A), upper=-1), hb.Box(-3, 3)]).x
    monkeypatch.setattr(sp.csr_array, "__init__", None)
    sets = [hb.Polyhedron(A, upper=-1), hb.Box(-3, 3)]
    assert_allclose(hb.project(x0, sets).x, expected, atol=1e-8)
    assert_allclose(hb.find_zero([hb.Quadratic(np.eye(10), -x0), *sets], x0).x, expected, atol=1e-8)


@pytest.mark.parametrize("kind", pardiso.Kind)
def test_pardiso_with_changing_patterns(kind, rng):
    if not pardiso.is_available():
        pytest.skip("needs the extra `fast`")
    unused, solves = [], []
    for density in 0.05, 0.1, 0.0, 0.1:
        A = sp.csr_array(normal(rng, (40, 40)) * (rng.random((40, 40)) < density))
        A = A if kind is kind.GENERAL else A + A.T
        signs = np.repeat([1, -1 if kind is kind.SYMMETRIC else 1], 20)
        A = sp.csr_array(A + sp.diags_array(20.0 * signs))
        solves = [*solves[-1:], (A, pardiso.Factor(A, kind, density > 0.07, unused))]
        for matrix, solve in solves:
            b = normal(rng, (40, 2))
            assert_close(matrix @ solve(b), b, 1e-13)
    with pytest.raises(np.linalg.LinAlgError):
        pardiso.Factor(-sp.eye_array(5, format="csr"), kind.DEFINITE, False, [])
