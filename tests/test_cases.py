"""Small cases with known answers, each for a kind of fault, under every method that applies."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import hilbert as hb

from .helpers import (
    SPLITTINGS,
    assert_close,
    both_speeds,
    every_form,
    every_method,
    nearest,
    normal,
)

every_splitting = pytest.mark.parametrize("method", ["auto", *SPLITTINGS])


def whole(n, space=None):
    return hb.Kernel(np.zeros((1, n)), space=space)


@every_form
@every_method
@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
@pytest.mark.parametrize("rows", [(1, 1), (1e8, 1e-8)])
class TestScaled:
    def test_dependent_rows(self, form, method, scale, rows):
        A, b = np.diag(rows) @ [[1.0, 1], [2, 2]], np.diag(rows) @ [1.0, 2] * scale
        x = hb.project([0, 0], [hb.AffineSet(form(A), b), whole(2)], method=method).x
        assert_close(x, np.array([0.5, 0.5]) * scale)

    def test_inconsistent_rows(self, form, method, scale, rows):
        A, b = np.diag(rows) @ [[1.0, 1], [2, 2]], np.diag(rows) @ [1.0, 3] * scale
        with pytest.raises(hb.Infeasible, match=r"sets\[1\]") as caught:
            hb.project([0, 0], [whole(2), hb.AffineSet(form(A), b)], method=method)
        assert caught.value.result.status == "infeasible"

    def test_dependent_kernel(self, form, method, scale, rows):
        kernel = hb.Kernel(form(np.diag(rows) @ [[1.0, 1, 0], [2, 2, 0]]))
        x = hb.project(np.array([1, 0, 1]) * scale, [kernel, whole(3)], method=method).x
        assert_close(x, np.array([0.5, -0.5, 1]) * scale)


@every_form
@every_method
def test_nearly_dependent_rows(form, method):
    kernel = hb.Kernel(form(np.array([[1, 0, 0], [1, 1e-9, 0]])))
    assert_close(hb.project([1, 1, 1], [kernel, whole(3)], method=method).x, [0, 0, 1], 1e-6)


@every_form
@pytest.mark.parametrize("rows", [0, 2])
def test_zero_and_empty_operators(form, rows):
    x = np.array([1.0, 2, 3])
    assert_array_equal(hb.Kernel(form(np.zeros((rows, 3)))).project(x), x)
    assert_array_equal(hb.Range(form(np.zeros((3, rows)))).project(x), 0)
    assert_array_equal(hb.project(x, [hb.Kernel(form(np.zeros((rows, 3))))] * 2).x, x)


@every_form
def test_an_empty_row_cannot_equal_one(form):
    with pytest.raises(hb.Infeasible):
        hb.AffineSet(form(np.array([[1.0, 0], [0, 0]])), [1, 1]).project([0, 0])


@every_method
@both_speeds
@pytest.mark.parametrize("angle", [1e-4, 1e-7])
@pytest.mark.parametrize("make", [hb.Range, lambda d: hb.Subspace(lambda x: (x @ d) * d)])
def test_a_small_step_is_not_convergence(method, accelerate, angle, make):
    lines = [make(np.array([np.cos(t), np.sin(t)])) for t in (0, angle)]
    options = {"method": method, "accelerate": accelerate, "max_iterations": 500}
    result = hb.project([5, 3], lines, strict=False, **options)
    assert not result.converged or np.linalg.norm(result.x) <= 1e-6 * np.hypot(5, 3)
    assert result.converged or (method != "auto" and not accelerate) or method == "pocs"


@every_splitting
@both_speeds
class TestConvex:
    def test_nearest_is_not_merely_feasible(self, method, accelerate):
        sets = [hb.HalfSpace([0, 1], 0), hb.HalfSpace([1, 1], 0)]
        x = hb.project([1, 1], sets, method=method, accelerate=accelerate).x
        assert_allclose(x, 0, atol=1e-7)

    def test_result_is_the_shadow(self, method, accelerate):
        operators = [hb.Quadratic([[1]], [-3]), hb.Box(0, 1)]
        assert_close(
            hb.find_zero(operators, [0], method=method, accelerate=accelerate).x, [1], 1e-7
        )

    @pytest.mark.parametrize("solve", [hb.project, lambda x, sets, **o: hb.find_zero(sets, x, **o)])
    def test_disjoint_boxes(self, method, accelerate, solve):
        with pytest.raises(hb.Infeasible) as caught:
            solve([0.0], [hb.Box(0, 1), hb.Box(2, 3)], method=method, accelerate=accelerate)
        assert caught.value.result.iterations <= 200
        assert caught.value.result.distances.sum() >= 1 - 1e-9


def test_interior_points_stay():
    for convex, x in [
        (hb.Ball(0, 1), [0.3, 0.4]),
        (hb.Ball(0, 1), [0, 0]),
        (hb.L1Ball(1), [0.2, -0.1]),
    ]:
        assert_array_equal(convex.project(x), x)


def test_complex_sign():
    assert_allclose(hb.L1(1).resolve([0, 3 + 4j]), [0, 2.4 + 3.2j])
    assert_array_equal(hb.L1(0).resolve([0j, 1j]), [0, 1j])


@every_form
def test_no_stale_factor(form):
    quadratic = hb.Quadratic(form(np.diag([1.0, 4])), 0)
    assert_allclose(quadratic.resolve([1, 1], 1), [1 / 2, 1 / 5])
    assert_allclose(quadratic.resolve([1, 1], 2), [1 / 3, 1 / 9])


@every_form
@every_method
class TestTypes:
    def test_metric(self, form, method):
        space = hb.Weighted([1, 4])
        sets = [hb.Range(form(np.ones((2, 1))), space=space), whole(2, space)]
        assert_close(hb.project([1, 0], sets, method=method).x, [0.2, 0.2])

    def test_real_matrix_complex_vector(self, form, method):
        sets = [hb.Kernel(form(np.ones((1, 2)))), whole(2)]
        assert_close(hb.project([2j, 0], sets, method=method).x, [1j, -1j])

    def test_complex_matrix_real_vector(self, form, method):
        A = np.array([[1, 1j]])
        x = hb.project([2, 0], [hb.Kernel(form(A)), whole(2)], method=method).x
        assert_close(x, nearest([2, 0], A))

    def test_integers(self, form, method):
        x = hb.project([1, 0], [hb.Kernel(form(np.array([[1, 1]]))), whole(2)], method=method).x
        assert x.dtype == np.float64
        assert_close(x, [0.5, -0.5])


@every_method
@pytest.mark.parametrize("rmatvec", [None, lambda y: np.array([y[0], 2 * y[0]])])
@pytest.mark.parametrize("make", [hb.Kernel, lambda A: hb.Range(hb.aslinearoperator(A).H)])
def test_wrong_or_missing_adjoint(method, rmatvec, make):
    A = LinearOperator((1, 2), lambda x: x[:1] + x[1:], rmatvec, dtype=float)
    with pytest.raises(ValueError, match=r"sets\[1\].*adjoint"):
        hb.project([1, 0], [whole(2), make(A)], method=method)


@every_method
@pytest.mark.parametrize(
    ("p", "fault"),
    [
        (lambda x: 0.5 * x, "idempotent"),
        (np.array([[1, 1], [0, 0]]), "oblique"),
        (lambda x: np.array([x[0], 1.0]), "linear"),
    ],
)
def test_not_a_projector(method, p, fault):
    with pytest.raises(ValueError, match=rf"sets\[1\].*not an orthogonal projector.*{fault}"):
        hb.project([1, 0], [whole(2), hb.Subspace(p)], method=method)


@every_form
def test_not_finite(form):
    with pytest.raises(ValueError, match="x0 contains NaN"):
        hb.project([np.nan, 0], [whole(2)])
    with pytest.raises(ValueError, match="b contains NaN"):
        hb.AffineSet(form(np.eye(2)), [np.inf, 0])
    with pytest.raises(ValueError, match=r"\bA (contains|returned) NaN"):
        hb.Kernel(form(np.array([[np.nan, 1]]))).project([1, 1])


@every_splitting
@pytest.mark.parametrize(
    ("output", "words"),
    [
        (np.full(2, np.nan), "NaN"),
        (np.zeros(3), "shape"),
        (np.zeros((2, 1)), "shape"),
        (None, "not an array"),
        (np.ones(2) * 1j, "complex"),
    ],
)
def test_bad_output_is_named_at_once(method, output, words):
    calls = []

    def broken(x, step):
        calls.append(step)
        return output

    with pytest.raises((ValueError, TypeError), match=rf"operators\[1\] = broken.*{words}"):
        hb.find_zero([hb.L1(1), broken, hb.Box(0, 1)], [1, 2], method=method)
    assert len(calls) == 1


@every_method
@pytest.mark.parametrize(("dtype", "limit"), [(np.float64, 2e-10), (np.float32, 1e-5)])
def test_only_a_small_product_of_angle_and_error_can_hide(method, dtype, limit, rng):
    for angle in np.repeat(limit * 10.0 ** np.arange(1, 4), 3):
        rows, x0 = normal(rng, (9, 300)), normal(rng, 300, dtype)
        exact = nearest(x0.astype(float), rows)
        rows[3] = rows[0] + angle * rows[3]
        bases = [np.linalg.qr(block.T)[0] for block in np.split(rows, 3)]
        sets = [hb.Subspace(lambda x, Q=Q: (x - Q @ (x @ Q)).astype(dtype)) for Q in bases]
        result = hb.project(x0, sets, method=method, strict=False, max_iterations=100)
        assert result.status != "infeasible"
        if result.converged:
            assert_close(result.x, exact, limit / angle, scale=x0)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, lambda A: {"u": np.array(A)}])
@pytest.mark.parametrize("batch", [False, True])
@every_method
def test_a_restart_onto_other_affine_sets_is_their_projection(method, batch, form):
    x0 = np.array([[1.0, 2, 3]])
    x0 = {"u": x0} if isinstance(form([[1]]), dict) else x0
    old, new = ([hb.Kernel(form([row])), hb.Kernel(form([[0, 0, 1]]))] for row in np.eye(3)[:2])
    earlier = hb.project(x0, old, method=method, batch=batch)
    x = hb.project(x0, new, method=method, batch=batch, restart=earlier).x
    assert_allclose(x["u"] if isinstance(x, dict) else x, [[1, 0, 0]], atol=1e-8)


def test_a_restart_of_a_batch_sees_new_bounds():
    earlier = hb.project(np.ones((3, 2)), [hb.Box(0, [1, 1])], batch=True)
    again = hb.project(np.ones((3, 2)), [hb.Box(0, [0.1, 0.2])], batch=True, restart=earlier)
    assert_array_equal(again.x, [[0.1, 0.2]] * 3)


@every_form
@pytest.mark.parametrize("corner", [0, 1e-13])
def test_a_saddle_point_with_a_concave_block_is_not_monotone(corner, form):
    hb.MonotoneLinear(form(np.array([[1, 1], [-1, corner]])))
    with pytest.raises(ValueError, match="not monotone"):
        hb.MonotoneLinear(form(np.array([[-1e-3, 1], [-1, corner]])))


@pytest.mark.parametrize("other", [0.10000001, 0.1000002])
def test_half_spaces_that_miss_by_single_precision_meet(other):
    sets = [hb.HalfSpace([1, 1], np.float32(0.1)), hb.HalfSpace([-1, -1], -np.float32(other))]
    assert_allclose(hb.project([0.0, 0], sets).x, 0.05, rtol=1e-5)
