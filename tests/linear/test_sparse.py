"""The routes that only matrices too large to be made dense take."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr, splu, spsolve

import hilbert as hb
from examples.benchmarks.workloads import random_blocks
from examples.divergence_free_flow import constraints, true_flow
from hilbert.linsolve import factor
from hilbert.numerics import threads

from ..helpers import Counted, assert_close, matrix_free, nearest, normal

N = 3000


def differences(n=N):
    return sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n), format="csr")


def by_lsqr(x0, A, b=0):
    A = sp.csr_array(A)
    scales = 1 / sp.linalg.norm(A, axis=1)
    step = lsqr(
        sp.diags_array(scales) @ A, scales * (A @ x0 - b), atol=1e-15, btol=1e-15, iter_lim=10**5
    )
    return x0 - step[0]


@pytest.fixture
def factorisations(monkeypatch):
    """Record the order of every sparse factorisation."""
    orders, original = [], factor.splu
    monkeypatch.setenv("HILBERT_CHOLMOD", "0")
    monkeypatch.setattr(
        factor, "splu", lambda A, **o: orders.append(A.shape[0]) or original(A, **o)
    )
    return orders


@pytest.mark.parametrize("dtype", [np.float64, np.complex128, np.float32])
def test_dependent_empty_and_badly_scaled_rows(backend, dtype, rng):
    D = differences(40).astype(dtype) * (1j if dtype == np.complex128 else 1)
    D = sp.block_diag([D] * 75, format="csr")
    A = sp.vstack([D, D[:500] + D[1:501], sp.csr_array((7, N), dtype=dtype)])
    A = (sp.diags_array(2.0 ** rng.integers(-27, 27, A.shape[0])) @ A).astype(dtype)
    x0, expected = normal(rng, N, dtype), lambda x: np.repeat(x.reshape(75, 40).mean(axis=1), 40)
    x = hb.Kernel(A).project(x0)
    assert x.dtype == dtype
    assert_close(x, expected(x0), 1e-5 if dtype == np.float32 else 1e-11, scale=x0)
    assert_close(hb.Range(A.conj().T).project(x0), x0 - x, 1e-5 if dtype == np.float32 else 1e-11)


@pytest.mark.parametrize("angle", [1e-5, 1e-7, 1e-9])
def test_nearly_dependent_rows_among_many(backend, angle, rng):
    pair = np.array([[1, 0, 0], [1, angle, 0]])
    A, x0 = (
        sp.block_diag([differences(), pair, [[1.0, 1], [2, 2]]]),
        np.r_[normal(rng, N), 1, 1, 1, 1, 0],
    )
    assert_close(
        hb.Kernel(A).project(x0), np.r_[np.full(N, x0[:N].mean()), 0, 0, 1, 0.5, -0.5], 1e-6
    )


def test_rows_beyond_precision_are_refused(rng):
    Q = np.linalg.qr(normal(rng, (3, 3)))[0]
    pair = np.array([[1, 0, 0], [1, 3e-12, 0]]) @ Q
    for A in (pair, sp.block_diag([differences(600), pair])):
        with pytest.raises(hb.NotConverged, match="nearly dependent"):
            hb.Kernel(A).project(np.ones(A.shape[1]))


@pytest.mark.parametrize("gap", [1, 1e-4])
def test_inconsistent_rows(backend, gap):
    D = differences()
    with pytest.raises(hb.Infeasible):
        hb.AffineSet(sp.vstack([D, D[:1]]), np.r_[np.zeros(N - 1), gap]).project(np.zeros(N))


def test_orthogonal_rows_need_no_factor(factorisations, rng):
    A, x0 = sp.kron(sp.eye_array(1000), [[1.0, 1, 0], [2, -2, 0]]), normal(rng, N)
    assert_close(hb.Kernel(A).project(x0), x0 * np.tile([0, 0, 1], 1000), 1e-14)
    assert factorisations == []


def test_one_stacked_factor_serves_every_point(factorisations, rng):
    matrices, truth = list(constraints(40, rng).values()), true_flow(40)
    sets = hb.Intersection([hb.AffineSet(A, A @ truth) for A in matrices])
    A = sp.vstack(matrices)
    for x0 in normal(rng, (2, truth.size)):
        result = sets.solve(x0)
        assert result.method == "stacked-factor"
        assert_close(result.x, by_lsqr(x0, A, A @ truth), 1e-10)
    hb.project(x0, [sets, hb.Ball(truth, 1.0)])
    order = A.shape[0] - matrices[1].shape[0]  # without the sensors' rows
    assert factorisations[0] == order
    assert factorisations.count(order) == 1  # the optimality test makes one of another order


def test_a_dense_row_is_eliminated_last(backend, rng):
    A = sp.vstack([differences(), np.ones((1, N))])
    assert_close(hb.AffineSet(A, np.r_[np.zeros(N - 1), N]).project(normal(rng, N)), np.ones(N))


@pytest.mark.parametrize(("size", "workers"), [(12_000, 1), (120_000, 3)])
def test_a_random_pattern_is_never_factored(factorisations, monkeypatch, size, workers, rng):
    monkeypatch.setattr(threads, "available", lambda: workers)
    blocks, x0 = random_blocks(size, rng), normal(rng, size)
    result = hb.project(x0, [hb.Kernel(A) for A in blocks])
    assert (result.method, factorisations) == ("stacked-lsqr", [])
    assert_close(result.x, by_lsqr(x0, sp.vstack(blocks)), 1e-8, scale=x0)


@pytest.mark.slow
def test_a_costly_factor_takes_over_from_a_slow_krylov_solve(rng):
    (block,) = random_blocks(30_000, rng, blocks=1)
    A, x0 = (
        sp.block_diag([block[:, :18_000] + block[:, 12_000:], differences()]),
        normal(rng, 21_000),
    )
    result = hb.project(x0, [hb.Kernel(A)], max_iterations=50)
    assert (result.method, result.iterations) == ("stacked-factor", 50)
    assert_close(result.x[-N:], np.full(N, x0[-N:].mean()), scale=x0)


def test_a_factor_that_runs_out_of_memory_falls_back(monkeypatch, rng):
    def exhausted(*arguments, **options):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setenv("HILBERT_CHOLMOD", "0")
    monkeypatch.setattr(factor, "splu", exhausted)
    D, x0 = differences(600), normal(rng, 600)
    result = hb.project(x0, [hb.Kernel(D)])
    assert result.method == "stacked-lsqr"
    assert_close(result.x, np.full(600, x0.mean()), scale=x0)
    assert_close(hb.project(x0, [hb.Kernel(D), hb.Range(np.ones(600))]).x, result.x, scale=x0)
    assert_close(
        hb.Quadratic(D.T @ D).resolve(x0), spsolve((sp.eye_array(600) + D.T @ D).tocsc(), x0)
    )


def test_a_preconditioner_shortens_the_solve(rng):
    D, x0 = differences(), normal(rng, N)
    solve = Counted(splu((D @ D.T).tocsc()).solve)
    result = hb.project(x0, [hb.Kernel(matrix_free(D), preconditioner=solve)])
    assert_close(result.x, np.full(N, x0.mean()), scale=x0)
    assert result.iterations <= 3 < solve.calls


def test_a_bad_preconditioner_is_never_believed(rng):
    A, x0 = matrix_free(normal(rng, (4, 9))), normal(rng, 9)
    with pytest.raises(ValueError, match="positive definite"):
        hb.Kernel(A, preconditioner=lambda r: -r).project(x0)
    with pytest.raises(hb.NotConverged):
        hb.Kernel(A, preconditioner=np.diag([1.0, 1, 1, 0])).project(x0)


def test_an_inner_failure_fails_the_outer_solve(rng):
    sets = [hb.Kernel(np.ones(N)), hb.Kernel(matrix_free(differences()), max_iterations=5)]
    with pytest.raises(hb.NotConverged, match=r"sets\[1\].*preconditioner") as caught:
        hb.project(normal(rng, N), sets, method="campoy")
    assert caught.value.result.status == "inner_failure"


def test_a_loose_inner_solve_is_not_called_accurate(rng):
    A, B = normal(rng, (2, 30, 100))
    sets = [hb.Kernel(matrix_free(A), rtol=1e-3), hb.Kernel(B)]
    assert not hb.project(normal(rng, 100), sets, method="ryu", strict=False).converged


@pytest.mark.parametrize("seed", range(20))
def test_rows_of_rounding_errors_are_not_constraints(seed):
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(normal(rng, (6, 6)))[0]
    mask = np.array([1.0, 1, 0, 0, 0, 0])

    def apply(x):  # diag(mask), with rounding errors in its zero rows
        return Q @ (Q.T @ (x * (1 + mask))) - x

    A, x0 = sp.linalg.LinearOperator((6, 6), apply, apply, dtype=float), normal(rng, 6)
    assert_close(hb.Kernel(A).project(x0), x0 * (1 - mask))


@pytest.mark.parametrize("spread", [1, 1e-5], ids=["iterating wins", "the factor wins"])
def test_a_well_connected_matrix_of_medium_size(spread, rng):
    A = sp.csr_array(normal(rng, (500, 1000)) * (rng.random((500, 1000)) < 0.006))
    A = sp.vstack([A[:250], A[:250] + spread * A[250:]], format="csr")
    x0, C = normal(rng, 1000), hb.Kernel(A)
    exact = nearest(x0, A)
    for _ in range(2):
        assert_close(hb.project(x0, [C]).x, exact, 1e-6, x0)


def test_a_few_nearly_dependent_rows_are_not_missed(rng):
    A = sp.csr_array(normal(rng, (700, 1500)) * (rng.random((700, 1500)) < 0.005))
    B = sp.vstack([A[:-5], A[:5] + 1e-9 * A[-5:]], format="csr")
    x0 = normal(rng, 1500)
    assert_close(hb.project(x0, [hb.Kernel(B)]).x, nearest(x0, A), 1e-6, x0)
