"""The SuiteSparse matrices and the Maros–Mészáros problems."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

import hilbert as hb
from examples.benchmarks.programs import OPTIMA, load
from examples.matrix_market import SPARSE_ARRAY

from .helpers import SCHEMES, assert_close, data_file, nearest, normal

MATRICES = [
    "494_bus.mtx", "GD06_theory.mtx", "ash219.mtx", "illc1033.mtx.gz", "lp_afiro.mtx",
    "lp_e226.mtx", "lp_ken_11.mtx", "lp_share1b.mtx", "mk12-b2.mtx", "n3c4-b4.mtx", "young1c.mtx",
]  # fmt: skip


def read(name):
    return sp.csr_array(scipy.io.mmread(data_file(f"matrices/{name}"), **SPARSE_ARRAY))


@pytest.mark.parametrize("name", MATRICES)
def test_three_row_blocks(name, rng):
    A = read(name)
    A = A if A.shape[0] <= A.shape[1] else A.T.tocsr()
    x0 = normal(rng, A.shape[1], np.result_type(A.dtype, float))
    if min(A.shape) < 1000:
        exact = nearest(x0, A)
    else:
        exact = x0 - lsqr(A.astype(float), A @ x0, atol=1e-15, btol=1e-15, iter_lim=10**5)[0]
    sets = [hb.Kernel(A[rows]) for rows in np.array_split(np.arange(A.shape[0]), 3)]
    assert_close(hb.project(x0, sets).x, exact, 1e-8, scale=x0)
    for method in SCHEMES:
        for accelerate, limit in [(True, 1000), (False, 100)]:
            options = {"method": method, "accelerate": accelerate, "max_iterations": limit}
            result = hb.project(x0, sets, strict=False, **options)
            assert result.converged or not accelerate or method == "pocs"
            if result.converged:
                assert_close(result.x, exact, 1e-6, scale=x0)


@pytest.mark.parametrize("name", ["ash219.mtx", "illc1033.mtx.gz"])
def test_ranges_of_overlapping_column_blocks(name, rng):
    B = read(name).tocsc()
    thirds = np.array_split(np.arange(10, B.shape[1]), 3)
    x0, shared = rng.standard_normal(B.shape[0]), scipy.linalg.orth(B[:, :10].toarray())
    x = hb.project(x0, [hb.Range(B[:, np.r_[:10, third]]) for third in thirds]).x
    assert_close(x, shared @ (shared.T @ x0), 1e-8, scale=x0)


def test_power_network_as_a_gram_matrix(rng):
    M = read("494_bus.mtx")
    A, x0, space = rng.standard_normal((60, 494)), rng.standard_normal(494), hb.Gram(M)
    x = hb.project(x0, [hb.Kernel(block, space=space) for block in np.split(A, 3)]).x
    assert space.norm(x - nearest(x0, A, M=M.toarray())) <= 1e-8 * space.norm(x0)


def test_aug2dc_is_a_projection():
    qp = load(data_file("qp"), "AUG2DC")
    blocks = np.array_split(np.arange(qp.low.size), 3)
    x = hb.project(
        np.ones(qp.q.size), [hb.AffineSet(qp.A[rows], qp.low[rows]) for rows in blocks]
    ).x
    assert qp.objective(x) == pytest.approx(
        OPTIMA["AUG2DC"], rel=5e-8
    )  # eight digits are published


@pytest.mark.parametrize("name", OPTIMA)
def test_quadratic_programs_reach_their_published_optima(name):
    qp = load(data_file("qp"), name)
    x = hb.find_zero(qp.operators(), np.zeros(qp.q.size)).x
    assert qp.objective(x) == pytest.approx(OPTIMA[name], rel=1e-6)
    assert qp.violation(x) <= 1e-6
