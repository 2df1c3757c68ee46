"""Users' resolvents that act on each vector along an axis."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize

import hilbert as hb

from ..helpers import assert_close, normal


class Discs(hb.Projector):
    group_axis = 0

    def project(self, p):
        return p / np.maximum(np.linalg.norm(p, axis=0), 1)


class Lengths(hb.Resolvent):
    """The subdifferential of the sum of the lengths of the rows."""

    group_axis = -1

    def resolve(self, p, step=1.0):
        return p * (1 - step / np.maximum(np.linalg.norm(p, axis=-1, keepdims=True), step))


def torsion(n):
    """The gradient on each triangle of a square mesh, the stiffness matrix and the load."""
    difference = n * sp.eye_array(n, n + 1, k=1) - n * sp.eye_array(n, n + 1)
    sides = sp.eye_array(n, n + 1), sp.eye_array(n, n + 1, k=1)
    parts = [sp.kron(difference, S) for S in sides] + [sp.kron(S, difference) for S in sides]
    inner = sp.eye_array(n + 1, n - 1, k=-1)
    G = sp.csr_array(sp.vstack(parts) @ sp.kron(inner, inner))
    return G, G.T @ G / (2 * n * n), np.full(G.shape[1], 10 / n**2)


@pytest.mark.parametrize("discs", [Discs(), hb.Ball(0, 1, axis=0)], ids=["own", "catalogue"])
def test_torsion_has_more_active_constraints_than_unknowns(discs):
    G, K, f = torsion(10)
    u = hb.find_zero([hb.Quadratic(K, -f), hb.Composed(discs, G, shape=(2, 200))], 0 * f).x

    dense = G.toarray().reshape(2, 200, -1)
    slopes = {
        "type": "ineq",
        "fun": lambda u: 1 - ((dense @ u) ** 2).sum(axis=0),
        "jac": lambda u: -2 * np.einsum("ij,ijk->jk", dense @ u, dense),
    }
    best = minimize(
        lambda u: (u @ K @ u / 2 - f @ u, K @ u - f),
        0 * f,
        jac=True,
        constraints=slopes,
        options={"ftol": 1e-15, "maxiter": 500},
    ).x
    assert_close(u, best, 1e-5)


@pytest.mark.parametrize("count", [5, 300])
def test_groups_in_very_different_units(count, rng):
    units, Y = 10 ** rng.uniform(-3, 3, (count, 1)), 2 * normal(rng, (count, 3))
    terms = [hb.SquaredDistance(units * Y, 1 / units), Lengths()]
    x = hb.find_zero(terms, np.zeros((count, 3)), max_iterations=500).x
    assert_close(x / units, Lengths().resolve(Y), 1e-6)


def test_a_false_claim_is_refused():
    class Wrong(Discs):
        group_axis = 1

    with pytest.raises(ValueError, match=r"sets\[0\].*group_axis is 1"):
        hb.project(np.ones((4, 6)), [Wrong(), hb.Box(0)])
    with pytest.raises(hb.testing.CheckFailed, match="group_axis"):
        hb.testing.check_resolvent(Wrong(), (4, 6))
    hb.testing.check_resolvent(Discs(), (4, 6))


@pytest.mark.parametrize(("axis", "error"), [(2, ValueError), ("rows", TypeError)])
def test_an_axis_that_does_not_exist(axis, error):
    discs = Discs()
    discs.group_axis = axis
    with pytest.raises(error, match="axis"):
        hb.project(np.ones((4, 6)), [discs, hb.Box(0)])


def test_an_override_drops_the_claim():
    class Whole(Discs):
        def project(self, p):
            return p / max(np.linalg.norm(p), 1)

    assert Whole.group_axis is None
    assert_close(hb.project(np.ones((2, 2)), [Whole(), hb.Box(0)]).x, np.full((2, 2), 0.5), 1e-7)


def test_a_rotation_of_each_vector_is_no_gradient(rng):
    class Rotations(hb.Resolvent):
        group_axis = 0

        def resolve(self, p, step=1.0):
            return np.linalg.solve([[1, 9 * step], [-9 * step, 1]], p)

    Y = normal(rng, (2, 200))
    result = hb.find_zero([hb.SquaredDistance(Y), Rotations()], 0 * Y, max_iterations=200)
    assert_close(result.x, Rotations().resolve(Y), 1e-7)
