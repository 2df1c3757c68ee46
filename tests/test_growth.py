"""Work and memory grow linearly with the number of terms, and nesting does not overflow."""

import cProfile
import pstats
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import hilbert as hb
from hilbert.calculus import add_constant, add_identity, inverse, scale, translate

from .helpers import assert_close, normal


def peak_memory(function, *arguments):
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def python_calls(function, *arguments):
    profile = cProfile.Profile()
    profile.runcall(function, *arguments)
    return pstats.Stats(profile).total_calls


@pytest.mark.parametrize("make", [lambda r: hb.Box(-r, r), lambda r: hb.Ball(0, r)])
def test_many_sets(make):
    def two_iterations(count):
        sets = [make(radius) for radius in np.linspace(1, 2, count)]
        hb.project([5.0, 5], sets, max_iterations=2, strict=False)

    two_iterations(6)
    for cost in peak_memory, python_calls:
        assert cost(two_iterations, 300) < 15 * cost(two_iterations, 30)


def test_a_chain_of_blocks():
    def average(count):
        x0 = {str(k): np.array([float(k)]) for k in range(count)}
        links = [hb.Kernel({str(k): np.eye(1), str(k + 1): -1}) for k in range(count - 1)]
        assert_allclose(hb.project(x0, links).x["0"], (count - 1) / 2)

    average(4)
    assert python_calls(average, 400) < 15 * python_calls(average, 40)


def test_many_dense_rows_in_a_sparse_matrix(rng):
    size = 2400
    D = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(size - 1, size), format="csr")[::2]
    dense, x0 = normal(rng, (70, size)), normal(rng, size)
    x = hb.project(x0, [hb.Kernel(sp.vstack([D, sp.csr_array(dense)]))]).x
    pairs = np.repeat(sp.eye_array(size // 2).toarray(), 2, axis=0) / np.sqrt(2)
    reduced, y = dense @ pairs, pairs.T @ x0
    assert_close(x, pairs @ (y - np.linalg.lstsq(reduced, reduced @ y, rcond=None)[0]))


def test_an_intersection_built_one_set_at_a_time():
    C = hb.Ball(0, 3)
    for bound in np.linspace(2, 1, 200):
        C = hb.Intersection([C, hb.Box(-bound, bound)])
    assert_allclose(C.project([9.0, 9]), 1)
    assert "Box" in repr(C)


def test_a_long_chain_of_rules(rng):
    """Each rule keeps the operator of the form x ↦ a·x + c."""
    A, a, c = hb.SquaredDistance(0.0), 1.0, np.zeros(2)
    for _ in range(100):
        factor, weight = rng.uniform(0.8, 1.2, 2)
        v, u, constant = normal(rng, (3, 2))
        A = add_constant(add_identity(translate(scale(A, factor), v), weight, u), constant)
        a, c = factor * a + weight, factor * (c - a * v) - weight * u + constant
    assert_close(hb.find_zero([A], np.zeros(2)).x, -c / a)


def test_nesting_that_cannot_be_flattened_is_refused():
    def nested(depth):
        A = hb.L1()
        for _ in range(depth):
            A = translate(inverse(A), 0.0)
        return A

    assert_allclose(nested(60).resolve([3.0, 0.5]), [2, 0])
    with pytest.raises(ValueError, match=r"nested \d+ deep"):
        nested(1000)


def test_a_long_chain_keeps_shapes_and_labels():
    pd = pytest.importorskip("pandas")
    A = hb.L1()
    for k in range(24):
        A = translate(A, np.ones((3, 1) if k % 2 else 3))
    assert_allclose(A.resolve(np.full(3, 30.0)), 29)

    v = pd.Series([1.0, 2, 3], list("abc"))
    A = translate(hb.L1(), v)
    for _ in range(30):
        A = scale(A, 1.0)
    with pytest.raises(ValueError, match="different orders"):
        hb.find_zero([A], v[::-1])
