import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve

import hilbert as hb
from examples.finite_elements import discretise, projection_error, ryu_iterations, saddle_point
from hilbert.linsolve import factor

from ..helpers import (
    METHODS,
    assert_close,
    every_form,
    every_method,
    matrix_free,
    nearest,
    normal,
    positive_definite,
)


class OwnSpace(hb.Space):
    def __init__(self, M):
        self.M = M

    def inner(self, x, y):
        return np.vdot(x, self.M @ y).real


GRAMS = {
    "dense": hb.Gram,
    "sparse": lambda M: hb.Gram(sp.csr_array(M)),
    "free": lambda M: hb.Gram(matrix_free(M)),
    "solver": lambda M: hb.Gram(matrix_free(M), solver=lambda b: np.linalg.solve(M, b)),
    "subclass": OwnSpace,
}


@every_method
@pytest.mark.parametrize("make", GRAMS.values(), ids=GRAMS)
@pytest.mark.parametrize("dtype", [float, complex])
def test_every_kind_of_set_in_a_metric(method, make, dtype, rng):
    M, (A, C, D) = positive_definite(rng, 9), normal(rng, (3, 2, 9), dtype)
    space, x0, inside = make(M), normal(rng, 9, dtype), normal(rng, 9, dtype)
    P = np.column_stack([nearest(e, D, M=M) for e in np.eye(9)])
    sets = [
        hb.AffineSet(matrix_free(A), A @ inside, space=space),
        hb.Range(np.linalg.solve(M, C.conj().T), space=space).complement().translate(inside),
        hb.Subspace(P.dot, space=space).translate(inside),
    ]
    stacked = np.vstack([A, C, D])
    assert_close(hb.project(x0, sets, method=method).x, nearest(x0, stacked, stacked @ inside, M))


def test_complex_metric(rng):
    root, A, x0 = normal(rng, (5, 5), complex), normal(rng, (2, 5)), normal(rng, 5, complex)
    M = root @ root.conj().T + np.eye(5)
    for make in GRAMS.values():
        assert_close(hb.Kernel(A, space=make(M)).project(x0), nearest(x0, A, M=M))


@every_form
@pytest.mark.parametrize(
    "M",
    [
        [[1, 2], [2, 1]],
        [[2, 1], [0, 2]],
        [[1, 1], [1, 1]],
        [[1, 0], [0, -1]],
        [[1, 0, 0], [0, 1, 0]],
    ],
)
def test_a_metric_must_be_positive_definite(form, M):
    with pytest.raises(ValueError, match=r"positive definite|square"):
        hb.Gram(form(np.array(M, dtype=float)))


def test_large_singular_and_indefinite_metrics_are_refused(backend):
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(2999, 3000))
    for shift in (0, -1e-5):
        with pytest.raises(ValueError, match="positive definite"):
            hb.Gram(D.T @ D + shift * sp.eye_array(3000))


def test_bad_weights_and_solvers():
    for w in ([1, 0], [1, -1], [1, np.nan], [1, 1j]):
        with pytest.raises(ValueError, match="w "):
            hb.Weighted(w)
    with pytest.raises(ValueError, match="solver"):
        hb.Gram([[2, 1], [1, 2]], solver=lambda b: b / 2)


def test_one_problem_has_one_space():
    weighted = hb.Weighted([1, 2])
    for other in (hb.Box(0, 1), hb.Box(0, 1, space=hb.Weighted([2, 1])), lambda x, step: x):
        with pytest.raises(ValueError, match=r"operators\[1\].*another space"):
            hb.find_zero([hb.L1(1, space=weighted), other], [0, 0])
    equal = [hb.Box(0, 1, space=weighted), hb.Box(1, 2, space=hb.Weighted([1, 2]))]
    assert_close(hb.project([0, 0], equal).x, [1, 1], 1e-7)


def test_a_diagonal_gram_matrix_is_a_weight():
    assert_close(hb.L1(1, space=hb.Gram(sp.diags_array([1.0, 4]))).resolve([2, 2]), [1, 1.75])


@pytest.mark.parametrize("norm", ["L2", "H1"])
@pytest.mark.parametrize("method", METHODS)
def test_finite_elements_match_a_saddle_point_solve(norm, method):
    problem = discretise(32)
    M, space = problem.metrics[norm], hb.Gram(problem.metrics[norm])
    x = hb.project(problem.function, problem.sets(space), method=method).x
    exact = saddle_point(M, problem)
    assert space.norm(x - exact) <= 1e-8 * space.norm(exact)


def test_large_sparse_sets_in_a_gram_metric(backend, rng):
    n = 2500
    M = sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    A = sp.diags_array([1.0, -2, 0.5], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")[::2]
    x0, space, solve = normal(rng, n), hb.Gram(M), splu(M).solve
    exact = spsolve(
        sp.block_array([[M, A.T], [A, None]], format="csc"), np.r_[M @ x0, np.zeros(A.shape[0])]
    )
    assert_close(hb.Kernel(sp.vstack([A, A[:9]]), space=space).project(x0), exact[:n], 1e-10)
    spanned = A.T @ spsolve((A @ M @ A.T).tocsc(), A @ (M @ x0))
    for metric in (space, hb.Gram(matrix_free(M), solver=solve)):
        assert_close(hb.Range(A.T, space=metric).project(x0), spanned, 1e-10)


def test_the_metric_is_factored_once(monkeypatch):
    problem, orders = discretise(32), []
    monkeypatch.setattr(factor, "splu", lambda A, **o: orders.append(A.shape[0]) or splu(A, **o))
    hb.project(problem.function, problem.sets(hb.Gram(problem.metrics["H1"])), method="ryu")
    assert orders.count(problem.function.size) == 1


@pytest.mark.parametrize(("norm", "order"), [("L2", 2), ("H1", 1)])
def test_projections_converge_at_the_order_of_the_element(norm, order):
    errors = [projection_error(cells, norm) for cells in (8, 16, 32, 64, 128)]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([order] * 4, abs=0.15)


@pytest.mark.slow
def test_ryu_needs_no_more_iterations_on_finer_meshes():
    counts = [ryu_iterations(cells) for cells in (8, 16, 32, 64, 128)]
    assert max(counts) < 1.2 * counts[0]
