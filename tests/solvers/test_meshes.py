"""Problems on meshes: the choice between a factor and iterations, and Newton's method early."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import cg, splu

import hilbert as hb
from hilbert.linsolve import factor
from hilbert.numerics.groups import with_eigenvalues

from ..helpers import assert_close, normal
from ..resolvents.test_group_axis import Discs, torsion


def laplacian(side, dimension, ends=2.0):
    diagonal = np.r_[ends, np.full(side - 2, 2.0), ends]
    line = sp.diags_array([-np.ones(side - 1), diagonal, -np.ones(side - 1)], offsets=[-1, 0, 1])
    K = line
    for _ in range(dimension - 1):
        K = sp.kronsum(K, line)
    return sp.csr_array(K)


def planted_obstacle(K, rng):
    """The terms of an obstacle problem, and its solution."""
    best = rng.random(K.shape[0])
    touches = np.arange(best.size) < best.size // 5
    force = touches * rng.random(best.size)
    return [hb.Quadratic(K, force - K @ best), hb.Box(best - ~touches)], best


@pytest.fixture
def no_memory(monkeypatch):
    def exhausted(*arguments, **options):
        raise MemoryError

    monkeypatch.setenv("HILBERT_CHOLMOD", "0")
    monkeypatch.setattr(factor, "_superlu", exhausted)


@pytest.mark.parametrize("method", ["auto", "ryu"])
def test_an_obstacle_with_no_memory_for_a_factor(method, no_memory, rng):
    terms, best = planted_obstacle(laplacian(40, 2), rng)
    assert_close(hb.find_zero(terms, 0 * best, method=method).x, best, 1e-6)


def test_equations_with_no_memory_for_a_factor(no_memory, rng):
    K, x0 = laplacian(40, 2), normal(rng, 1600)
    x = hb.project(x0, [hb.Kernel(sp.eye_array(400, 1600), space=hb.Gram(K))]).x
    best = splu(sp.csc_array(K[400:, 400:])).solve((K @ x0)[400:])
    assert_close(x, np.r_[np.zeros(400), best], 1e-7)


def test_a_cube_needs_no_factor(monkeypatch, rng):
    monkeypatch.setattr(factor, "_superlu", None)
    monkeypatch.setenv("HILBERT_CHOLMOD", "0")
    K = laplacian(28, 3)
    terms, best = planted_obstacle(K, rng)
    assert_close(hb.find_zero(terms, 0 * best).x, best, 1e-6)

    x = hb.project(best, [hb.Kernel(sp.eye_array(900, best.size), space=hb.Gram(K))]).x
    free = cg(K[900:, 900:], (K @ best)[900:], rtol=1e-12)[0]
    assert_close(x, np.r_[np.zeros(900), free], 1e-7)


@pytest.mark.parametrize(
    "M",
    [
        laplacian(45, 2, ends=1.0),
        sp.block_diag([laplacian(45, 2), laplacian(10, 2, ends=1.0)], format="csr"),
        laplacian(45, 2) - 0.01 * sp.eye_array(45**2),
    ],
    ids=["no boundary values", "one floating part", "indefinite"],
)
def test_a_large_stiffness_matrix_that_is_not_definite(M):
    with pytest.raises(ValueError, match="positive definite"):
        hb.Gram(M)


@pytest.mark.parametrize("discs", [Discs(), hb.Ball(0, 1, axis=0)], ids=["own", "catalogue"])
@pytest.mark.parametrize("load", [0.7, 1, 3])
def test_torsion_does_not_creep(discs, load):
    G, K, f = torsion(40)
    terms = [hb.Quadratic(K, -load * f), hb.Composed(discs, G, shape=(2, 3200))]
    result = hb.find_zero(terms, 0 * f, max_iterations=200, duals=True)
    slopes, stress = (G @ result.x).reshape(2, -1), result.multipliers[1]
    assert np.hypot(*slopes).max() <= 1 + 1e-7
    assert_close(K @ result.x + G.T @ stress.ravel(), load * f, 1e-5)
    assert_close(stress, np.hypot(*stress) * slopes, 1e-6)


@pytest.mark.parametrize("wobble", [0, 3e-16, -7e-16])
def test_a_rigid_zone_has_many_multipliers(wobble):
    """A Bingham fluid in a pipe: the stress is not unique where the gradient vanishes."""
    G, K, f = torsion(40)
    area = 1 / 3200
    terms = [hb.Quadratic(K, -f * (1 + wobble)), hb.Composed(hb.L21(area), G, shape=(2, 3200))]
    result = hb.find_zero(terms, 0 * f, max_iterations=300, duals=True)
    slopes, stress = (G @ result.x).reshape(2, -1), result.multipliers[1] / area
    assert np.hypot(*stress).max() <= 1 + 1e-7
    assert_close(K @ result.x + area * G.T @ stress.ravel(), f, 1e-5)
    assert_close((stress * slopes).sum(axis=0), np.hypot(*slopes), 1e-7)


@pytest.mark.parametrize("order", [2, 3])
def test_a_function_of_symmetric_blocks(order, rng):
    blocks = normal(rng, (20, order, order))
    blocks[0] = 3 * np.eye(order)
    symmetric = (blocks + blocks.swapaxes(1, 2)) / 2
    assert_close(with_eigenvalues(np.square, blocks), symmetric @ symmetric, 1e-14)
