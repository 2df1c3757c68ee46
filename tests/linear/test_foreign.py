"""SciPy's and PyLops's operators as they really behave, and ours in their solvers."""

import copy
import pickle

import numpy as np
import pylops
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from numpy.testing import assert_allclose
from pylops.optimization import leastsquares, sparsity
from pylops.signalprocessing import FFT

import hilbert as hb

from ..helpers import assert_close, matrix_free, nearest, normal, pylops_free


def test_each_side_of_a_real_fft_has_its_own_field(rng):
    F, signal = FFT(6, real=True), normal(rng, 6)
    for fit in [
        hb.LeastSquares(F.H, signal),
        hb.AffineSet(F.H, signal),
        hb.Composed(hb.Box(signal, signal), F.H),
        hb.Quadratic(F @ F.H, -(F @ signal)),
    ]:
        assert_close(hb.find_zero([fit], np.zeros(4)).x, F @ signal, 1e-6)
    assert hb.project(np.ones(4), [hb.Range(F)]).x.dtype == complex
    x = hb.find_zero([hb.LeastSquares(F, F @ signal), hb.Box(0)], np.zeros(6)).x
    assert_close(x, signal.clip(0), 1e-7)


def test_an_operator_that_misstates_its_dtype():
    B = np.array([[1], [1j]])

    class Own(hb.LinearOperator):
        _matvec, _rmatvec = staticmethod(B.dot), staticmethod(B.conj().T.dot)

    for operator in pylops.FunctionOperator(B.dot, B.conj().T.dot, 2, 1), Own((2, 1)):
        assert_allclose(hb.project([1, 0], [hb.Range(operator)]).x, [0.5, 0.5j])
    noisy = spla.LinearOperator(
        (3, 3), lambda x: np.fft.ifft(np.fft.fft(x) * [1, 0, 0]) + 1e-17j * x, dtype=float
    )
    assert_allclose(x := hb.project([1, 2, 6], [hb.Subspace(noisy)]).x, 3)
    assert x.dtype == float


def test_a_stored_matrix_keeps_its_shapes_and_a_subclass_its_products(rng):
    M = pylops.MatrixMult(A := normal(rng, (6, 4)))
    M.dims, M.dimsd = (2, 2), (3, 2)
    stored = pickle.loads(pickle.dumps(hb.aslinearoperator(M)))
    assert (stored.dims, stored.dimsd, stored.as_matrix().shape) == ((2, 2), (3, 2), (6, 4))

    class MatrixMult(pylops.MatrixMult):
        def _matvec(self, x):
            return super()._matvec(x[::-1])

        def _rmatvec(self, y):
            return super()._rmatvec(y)[::-1]

    x = normal(rng, 4)
    assert_close(hb.Kernel(MatrixMult(A[:2])).project(x), nearest(x, A[:2, ::-1]))
    assert hb.aslinearoperator(type("Named", (pylops.MatrixMult,), {})(A)).as_matrix() is not None


@pytest.mark.parametrize("n", [50, 300])
@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("kind", ["LeastSquares", "Quadratic", "MonotoneLinear", "Forward", "Gram"])
def test_operators_in_single_precision(kind, dtype, n, rng):
    D, b = pylops.FirstDerivative(n, dtype="float32"), normal(rng, n, "f")
    A, x0 = D + 2 * pylops.Identity(n, dtype="float32"), np.zeros(n, dtype)
    dense, rtol = A.todense().astype(float), 1e-4 if dtype == "f" else 1e-6
    if kind == "Gram":
        x = hb.project(b.astype(dtype), [hb.Kernel(np.ones(n), space=hb.Gram(A.H @ A))]).x
        return assert_close(x, nearest(b, np.ones(n), M=dense.T @ dense), rtol)
    term = {
        "LeastSquares": hb.LeastSquares(A, b),
        "Quadratic": hb.Quadratic(A.H @ A, -b @ dense),
        "MonotoneLinear": hb.MonotoneLinear(A.H @ A, -b @ dense),
        "Forward": hb.Forward(hb.LeastSquares(A, b)),
    }[kind]
    assert_close(hb.find_zero([term, hb.Box(0)], x0).x, scipy.optimize.nnls(dense, b)[0], rtol)


@pytest.mark.parametrize("weight", [1, 0.01])
@pytest.mark.parametrize("seed", [0, 2])
def test_the_errors_of_single_precision_grow_with_the_condition(weight, seed):
    rng = np.random.default_rng(seed)
    A, b = normal(rng, (60, 60), "f"), normal(rng, 60)
    single = spla.LinearOperator(A.shape, lambda x: A @ x.astype("f"), lambda y: y.astype("f") @ A)
    terms, A = [hb.LeastSquares(single, b), hb.SquaredDistance(0, weight)], A.astype(float)
    result = hb.find_zero(terms, 0 * b, strict=False)
    assert_close(result.x, np.linalg.solve(A.T @ A + weight * np.eye(60), b @ A), 3 * result.error)
    assert "is accurate only to" in result.message or result.converged
    assert hb.find_zero(terms, 0 * b, rtol=1e-5).converged


def chain(n, shift):
    return sp.diags_array([-1, 2 + shift, -1], offsets=[-1, 0, 1], shape=(n, n), format="csr")


@pytest.mark.parametrize("make", [hb.Quadratic, hb.MonotoneLinear])
def test_semidefinite_or_not_at_any_size_and_scale(make, rng):
    units, R = sp.diags_array(10.0 ** rng.uniform(-3, 3, 600)), normal(rng, (40, 600))
    for P in [
        chain(5000, -1e-4),
        chain(600, -3e-4).toarray(),
        units @ chain(600, -3e-4) @ units,
        np.diag([1e6, -1]).astype("f"),
        np.array([[0, 1], [1, 0]]),
        matrix_free(np.diag([2e9, -1])),
        matrix_free(chain(600, -0.5)),
    ]:
        with pytest.raises(ValueError, match=r"semidefinite|not monotone"):
            make(P)
    single = R.astype("f").T @ R.astype("f")
    for seed, (n, k) in enumerate([(10, 9), (40, 38), (100, 95)] * 4):
        Q = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, k)))[0].astype("f")
        make(np.eye(n, dtype="f") - Q @ Q.T)
    with pytest.raises(ValueError, match=r"semidefinite|not monotone"):
        make(pylops.Conj(2)).resolve([1j, 1])
    for P in chain(5000, -3e-7), units @ R.T @ R @ units, single, single.astype(float), 0 * single:
        assert make(P).resolve(np.zeros(P.shape[0])).shape == P.shape[:1]


def test_a_flat_stack_of_derivatives_is_not_silently_one_group(rng):
    G = pylops.Gradient((3, 4))
    for L in G.tosparse(), G.todense(), matrix_free(G.todense()):
        with pytest.warns(UserWarning, match=r"one group.*shape="):
            hb.Composed(hb.calculus.scale(hb.L21(), 2), L)
        hb.Composed(hb.L21(), L, shape=(24,))
    hb.Composed(hb.L21(), G), hb.Composed(hb.L21(), normal(rng, (5, 3)))


EYE = pylops.Identity(6)
SOLVERS = {
    "ista": lambda A, b: sparsity.ista(A, b, alpha=0.01),
    "fista": lambda A, b: sparsity.fista(A, b, eps=0, niter=3000, tol=0),
    "omp": sparsity.omp,
    "irls": sparsity.irls,
    "splitbregman": lambda A, b: sparsity.splitbregman(A, b, [EYE], epsRL1s=[1.0]),
    "regularized": lambda A, b: leastsquares.regularized_inversion(
        A, b, [EYE], Weight=pylops.Identity(9)
    ),
    "normal": lambda A, b: leastsquares.normal_equations_inversion(A, b, [EYE]),
    "preconditioned": lambda A, b: leastsquares.preconditioned_inversion(A, b, EYE),
    "cgls": lambda A, b: pylops.optimization.basic.cgls(A, b),
    "lsmr": spla.lsmr,
    "svds": lambda A, b: [spla.svds(A, 2, return_singular_vectors=False)],
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
def test_their_solvers_take_our_operators(solve, rng):
    A, b = normal(rng, (9, 6)), normal(rng, 9)
    theirs = pylops.FunctionOperator(A.dot, A.T.dot, 9, 6)
    assert_close(solve(ours := hb.aslinearoperator(A), b)[0], solve(theirs, b)[0], 1e-6)
    assert repr(ours).encode("cp1252")


@pytest.mark.parametrize("size", [16, 600])
def test_an_operator_that_rounds_only_in_its_adjoint(size, rng):
    kept = np.arange(0, size, 3)
    b, exact = rng.uniform(0.1, 0.9, kept.size).astype("f"), np.zeros(size)
    exact[kept] = b
    R = pylops.Restriction(size, kept, dtype="float32")
    assert_close(hb.project(np.zeros(size, "f"), [hb.AffineSet(R, b), hb.Box(0, 1)]).x, exact, 1e-4)

    F = pylops.signalprocessing.FFT(size, dtype="complex64", engine="scipy")
    fit = hb.LeastSquares(pylops.Restriction(size, kept, dtype="complex64") @ F, b.astype("F"))
    x = hb.find_zero([fit, hb.SquaredDistance(0)], np.zeros(size, "F")).x
    assert_close(x, np.fft.ifft(exact, norm="ortho") / 2, 1e-4)


@pytest.mark.parametrize("size", [3, 700])
@pytest.mark.parametrize("method", ["auto", "ryu"])
def test_an_operator_may_change_between_solves(size, method, rng):
    w, b = rng.uniform(1, 2, size), normal(rng, size)
    terms = [hb.LeastSquares(pylops.Diagonal(w), b), hb.SquaredDistance(0)]
    for _ in range(2):
        assert_close(hb.find_zero(terms, 0 * b, method=method).x, w * b / (w**2 + 1), 1e-6)
        w[:] = rng.uniform(3, 9, size)


def test_copies_of_copies_work():
    for item in hb.Kernel(np.ones((1, 2))), hb.aslinearoperator(np.ones((1, 2))):
        again = copy.deepcopy(pickle.loads(pickle.dumps(copy.copy(item))))
        C = again if isinstance(again, hb.Kernel) else hb.Kernel(again.T.T)
        assert_close(C.project([3.0, 1]), [1, -1])


def test_real_points_with_an_operator_that_keeps_its_complex_image(rng):
    A, b = normal(rng, (10, 12), complex), normal(rng, 10, complex)
    exact = np.linalg.lstsq(np.vstack([A.real, A.imag]), np.r_[b.real, b.imag], rcond=None)[0]
    fit = hb.LeastSquares(pylops_free(A).toreal(forw=False), b)
    normal_matrix = pylops_free(A.conj().T @ A).toreal(forw=False)
    for term in fit, hb.Quadratic(normal_matrix, -A.conj().T @ b):
        for whole in hb.Box(), hb.Intersection([hb.Box(), hb.Ball(0, 1e3)]):
            assert_close(hb.find_zero([term, whole], np.zeros(12)).x, exact, 1e-6)
    real = hb.Intersection([hb.AffineSet(A[:2], b[:2]), hb.Box()])
    assert hb.project(np.zeros(12), [real]).x.dtype == float
