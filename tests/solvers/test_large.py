"""Named schemes on problems too large for a whole Krylov basis, and inexact inner solves."""

import gc
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsqr, spsolve

import hilbert as hb
from examples.benchmarks.workloads import random_blocks
from hilbert.krylov import gmres

from ..helpers import (
    CLASSES,
    GRAPHS,
    SCHEMES,
    SPLITTINGS,
    Counted,
    assert_close,
    matrix_free,
    nearest,
    normal,
    peak_bytes,
    positive_definite,
)
from ..random_problems import trial


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(gmres, "_BASIS_ENTRIES", 0)


class Consensus(hb.Scheme):
    name, relaxation = "consensus", 0.5

    def evaluate(self, z, J, step):
        mean = z.mean(axis=0)
        x = [resolve(2 * mean - part, step) for resolve, part in zip(J, z, strict=True)]
        return [mean], 2 * (np.array(x) - mean)

    def lift_weights(self):
        return np.ones(len(self.operators))


class Shaped(Consensus):
    def evaluate(self, z, J, step):
        return super().evaluate(z.reshape(-1, 3, 4), J, step)


@pytest.mark.parametrize("method", [*SCHEMES, *GRAPHS, Consensus, Shaped])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("count", [2, 4])
def test_any_scheme_gets_its_adjoint_or_else_gmres(method, dtype, count, as_if_large, rng):
    M, A, x0 = positive_definite(rng, 12), normal(rng, (8, 12), dtype), normal(rng, (3, 4), dtype)
    sets = [hb.AffineSet(rows, 1, space=hb.Gram(M)) for rows in np.split(A, count)]
    result = hb.project(x0, sets, method=method)
    assert result.method.endswith("+gmres" if method in ("pocs", Shaped) else "+lsqr")
    assert_close(result.x, nearest(x0, A, 1, M), 1e-7)


@pytest.mark.parametrize("Scheme", CLASSES)
def test_the_governing_limit_is_that_of_the_plain_iteration(Scheme, as_if_large, rng):
    A, x0 = normal(rng, (4, 6)), normal(rng, 6)
    sets = [hb.Kernel(A[:2]), hb.Kernel(A[1:3]), hb.Kernel(A[[0, 3]])]
    z0, P = Scheme(sets).lift(x0), hb.analysis.fixed_point_projector(Scheme(sets))
    assert_close(hb.project(x0, sets, method=Scheme).z.ravel(), P @ z0.ravel(), 1e-7)


@pytest.mark.parametrize("first", [0, 25])
@pytest.mark.slow
def test_random_problems(first, as_if_large):
    for seed in range(first, first + 25):
        status, error_over_promise, _, recipe = trial(seed)
        assert status != "infeasible", recipe
        assert status != "converged" or error_over_promise <= 1, recipe


@pytest.mark.parametrize("method", SCHEMES)
@pytest.mark.parametrize("form", [np.asarray, matrix_free])
def test_a_gap_is_still_found(method, form, as_if_large, rng):
    A = normal(rng, (4, 9))
    sets = [hb.AffineSet(form(A[:2]), 1), hb.Kernel(form(A[1:3])), hb.Kernel(form(A[3:]))]
    assert hb.project(normal(rng, 9), sets, method=method, strict=False).status == "infeasible"


@pytest.mark.usefixtures("without_numba")
@pytest.mark.parametrize("method", SPLITTINGS)
def test_memory_is_a_few_vectors(method, rng):
    x0 = normal(rng, (200, 200))
    sets = [
        hb.Subspace(lambda x, f=f: (x + f(x)) / 2) for f in (np.flipud, np.fliplr, np.transpose)
    ]
    assert peak_bytes(lambda: hb.project(x0, sets, method=method)) <= 35 * x0.nbytes


@pytest.mark.usefixtures("without_numba")
@pytest.mark.parametrize("method", ["auto", *SPLITTINGS])
@pytest.mark.parametrize("max_iterations", [3, 1000])
def test_a_solve_frees_its_vectors_without_the_garbage_collector(method, max_iterations, rng):
    x0 = normal(rng, 20_000)
    operators = [hb.SquaredDistance(x0), hb.L1(0.1), hb.Box(-1, 1)]
    gc.disable()
    tracemalloc.start()
    try:
        hb.find_zero(operators, x0, method=method, max_iterations=max_iterations, strict=False)
        held = tracemalloc.get_traced_memory()[0]
        gc.collect()
        assert held - tracemalloc.get_traced_memory()[0] < x0.nbytes
    finally:
        tracemalloc.stop()
        gc.enable()


def counted(A):
    forward, backward = Counted(A.dot), Counted(A.T.dot)
    return LinearOperator(A.shape, forward, backward, dtype=float), (forward, backward)


@pytest.mark.parametrize("method", SCHEMES)
def test_inner_solves_take_few_products(method, rng):
    blocks, x0, products = random_blocks(5000, rng), normal(rng, 5000), {}
    A = sp.vstack(blocks)
    exact = x0 - lsqr(A, A @ x0, atol=0, btol=1e-13, iter_lim=10**5)[0]
    for name in ("auto", method):
        maps, counters = zip(*map(counted, blocks), strict=True)
        assert_close(hb.project(x0, list(map(hb.Kernel, maps)), method=name).x, exact, 1e-7)
        products[name] = sum(counter.calls for pair in counters for counter in pair)
    assert products[method] <= 15 * products["auto"]


def operators(kind, form):
    n = 150
    K = sp.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    c = np.sin(np.arange(n) / 7)
    return {
        "Quadratic": lambda: hb.Quadratic(form(K), c),
        "LeastSquares": lambda: hb.LeastSquares(form(K + sp.eye_array(n)), c),
        "MonotoneLinear": lambda: hb.MonotoneLinear(form(K + sp.triu(K) - sp.tril(K)), c),
        "AffineSet": lambda: hb.calculus.add_identity(hb.AffineSet(form(K[::3]), 0.01), 1, c),
        "Range": lambda: hb.calculus.add_identity(hb.Range(form(K[:, ::2])), 1, c),
    }[kind]()


@pytest.mark.parametrize(
    "kind", ["Quadratic", "LeastSquares", "MonotoneLinear", "AffineSet", "Range"]
)
def test_the_state_of_an_inner_solve_belongs_to_the_run(kind):
    counters = []

    def form(A):
        free, pair = counted(A)
        counters.extend(pair)
        return free

    def products(**options):
        before = sum(counter.calls for counter in counters)
        result = hb.find_zero([A, hb.Box(-0.3, 0.3)], np.zeros(150), method="ryu", **options)
        return result, (sum(counter.calls for counter in counters) - before) / result.iterations

    A, stored, x = operators(kind, form), operators(kind, sp.csr_array), np.cos(np.arange(150))
    (first, rough), (second, _) = products(), products()
    assert_close(first.x, hb.find_zero([stored, hb.Box(-0.3, 0.3)], 0 * x, rtol=1e-10).x, 1e-6)
    assert first.history.tolist() == second.history.tolist()
    assert_close(A.resolve(x), stored.resolve(x), 1e-10)

    options = {"accelerate": False, "max_iterations": 9, "strict": False, "step": first.step}
    plain, exact = products(**options)
    same = hb.find_zero([stored, hb.Box(-0.3, 0.3)], 0 * x, method="ryu", **options)
    assert_close(plain.z, same.z, 1e-10)
    assert rough < exact


def test_too_small_an_estimate_of_a_norm_is_corrected(monkeypatch, rng):
    monkeypatch.setattr("hilbert.schemes.chambolle_pock._RAISED", 1.0)
    monkeypatch.setattr("hilbert.schemes.chambolle_pock._SHORT", 1)
    Q = np.linalg.qr(normal(rng, (40, 40)))[0]
    L, y = Q * np.r_[3, np.ones(39)] @ Q.T, normal(rng, 40)
    terms = [hb.LeastSquares(np.eye(40), y), hb.Composed(lambda v, t: v / (1 + t), matrix_free(L))]
    assert_close(hb.find_zero(terms, y).x, np.linalg.solve(np.eye(40) + L @ L, y), 1e-7)


@pytest.mark.parametrize("dtype", [float, complex])
def test_rows_that_fix_an_unknown(dtype, backend, rng):
    n = 6000
    R = sp.diags_array([1.0, -3.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")[::2]
    E = sp.diags_array(normal(rng, n, dtype), format="csr")[1::10]
    A, x0, inside = sp.vstack([R, E], format="csr"), normal(rng, n, dtype), normal(rng, n, dtype)
    v = spsolve(sp.csc_array(A @ A.conj().T), A @ (x0 - inside))
    again = sp.vstack([2 * E[:9], R[0:1] + E[0:1]])  # depends on the others
    sets = [hb.AffineSet(rows, rows @ inside) for rows in (E, R, again)]
    result = hb.project(x0, sets, duals=True)
    assert result.method == "stacked-factor"
    assert_close(result.x, x0 - A.conj().T @ v, 1e-10)
    assert_close(sum(result.duals), x0 - result.x)
    sets[2] = hb.AffineSet(again, again @ inside + 1e-3)
    assert hb.project(x0, sets, strict=False).status == "infeasible"


@pytest.mark.parametrize(("angle", "count", "rtol"), [(1e-8, 1, 1e-8), (1e-5, 20, 1e-4)])
def test_a_small_angle_among_many_large_ones(angle, count, rtol, rng):
    angles, x0 = np.linspace(0.3, 1.5, 2000), normal(rng, (2000, 3))
    angles[:count] = angle
    tilted = sp.block_diag(
        [sp.coo_array([[np.cos(t), np.sin(t), 0]]) for t in angles], format="csr"
    )
    sets = [hb.Kernel(sp.kron(sp.eye_array(2000), sp.coo_array([[1.0, 0, 0]]))), hb.Kernel(tilted)]
    result = hb.project(x0, sets, method="ryu", rtol=rtol)
    assert_close(result.x, x0 * [0, 0, 1], 100 * rtol, scale=x0)


def test_rough_inner_solves_do_not_hold_back_a_slow_run(rng):
    x, shift = np.maximum(normal(rng, 600), 0), sp.eye_array(600, k=1, format="csr")
    part = sp.diags_array(1.0 * (np.arange(600) < 30)) @ shift
    M = sp.eye_array(600) + 100 * (part - part.T)
    terms = [hb.MonotoneLinear(matrix_free(M), (x == 0) / 2 - M @ x), hb.Box(0)]
    assert_close(hb.find_zero(terms, 0 * x, max_iterations=400).x, x, 1e-6)


def test_an_easy_large_problem_keeps_its_acceleration(rng):
    y = normal(rng, 60_000)
    L = matrix_free(sp.diags_array(np.r_[1.3, np.ones(y.size - 1)]))
    result = hb.find_zero([hb.Quadratic(sp.eye_array(y.size), -y), hb.Composed(hb.L1(9), L)], y)
    assert np.abs(result.x).max() < 1e-6
    assert result.iterations <= 40
