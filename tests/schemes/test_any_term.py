"""Composed and forward terms in every scheme, against dense transcriptions and other solvers."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear

import hilbert as hb

from ..helpers import (
    GRAPHS,
    SPLITTINGS,
    assert_close,
    both_speeds,
    every_form,
    matrix_free,
    nearest,
    normal,
    positive_definite,
)
from .test_terms import Consensus, total_variation_by_piqp

STEP, RELAXATION = 0.3, 0.2


def soft(x, t):
    return x - x.clip(-t, t)


def ryu(z, J):
    x1 = J[0](z[0], STEP)
    x2 = J[1](x1 + z[1], STEP)
    x3 = J[2](x1 - z[0] + x2 - z[1], STEP)
    return np.array([x3 - x1, x3 - x2])


def campoy(z, J):
    p = J[2](z.mean(axis=0), STEP / 2)
    return np.array([2 * (J[i](2 * p - z[i], STEP) - p) for i in range(2)])


def malitsky_tam(z, J):
    x1 = J[0](z[0], STEP)
    x2 = J[1](x1 + z[1] - z[0], STEP)
    x3 = J[2](x1 + x2 - z[1], STEP)
    return np.array([x2 - x1, x3 - x2])


def governing_vectors(terms, x0, method):
    seen = []
    options = {"step": STEP, "relaxation": RELAXATION, "accelerate": False, "max_iterations": 12}
    result = hb.find_zero(
        terms, x0, method=method, strict=False, callback=lambda s: seen.append(s.z), **options
    )
    return seen, result.method


@every_form
@pytest.mark.parametrize(
    ("method", "move", "lift"), [("ryu", ryu, [1, 0]), ("campoy", campoy, [1, 1])]
)
def test_compositions_are_the_scheme_on_the_lifted_list(method, move, lift, form, rng):
    L, x0, centre = normal(rng, (3, 5)), normal(rng, 5), normal(rng, 5)
    norm = 1.5 * np.linalg.norm(L, 2)
    basis = np.vstack([np.eye(5), L / norm])
    J = [
        lambda v, s: np.r_[v[:5].clip(-0.5, 0.5), soft(v[5:], 0.4 * s * norm)],
        lambda v, s: np.r_[(v[:5] + s * centre) / (1 + s), v[5:]],
        lambda v, s: basis @ np.linalg.lstsq(basis, v, rcond=None)[0],
    ]
    terms = [hb.Box(-0.5, 0.5), hb.Composed(hb.L1(0.4), form(L), norm), hb.SquaredDistance(centre)]
    seen, name = governing_vectors(terms, x0, method)
    z = np.outer(lift, basis @ x0)
    for found in seen:
        assert_close(found, z, 1e-11)
        z = z + RELAXATION * move(z, J)
    assert (len(seen), name) == (13, f"{method}-lifted")


@pytest.mark.parametrize(
    ("method", "move", "lift", "source", "target"),
    [
        ("ryu", ryu, [1, 0], 0, 2),
        ("campoy", campoy, [1, 1], 2, 0),
        ("malitsky-tam", malitsky_tam, [1, 1], 0, 1),
    ],
)
def test_a_forward_step_lies_on_an_edge(method, move, lift, source, target, rng):
    x0, centre, shift = normal(rng, (3, 5))
    plain = [
        lambda x, s: x.clip(-0.5, 0.5),
        lambda x, s: soft(x, 0.4 * s),
        lambda x, s: (x + s * centre) / (1 + s),
    ]
    points, J = [], list(plain)
    J[source] = lambda x, s: points.append(plain[source](x, s)) or points[-1]
    J[target] = lambda x, s: plain[target](x - s * np.tanh(points[-1] - shift), s)
    gradient = hb.Forward(lambda x: np.tanh(x - shift), lipschitz=1)
    terms = [hb.Box(-0.5, 0.5), hb.L1(0.4), gradient, hb.SquaredDistance(centre)]
    z = np.outer(lift, x0)
    for found in governing_vectors(terms, x0, method)[0]:
        assert_close(found, z, 1e-13)
        z = z + RELAXATION * move(z, J)


class Direct(hb.Scheme):
    """Douglas–Rachford that calls its operators itself."""

    name, relaxation = "direct", 0.5

    def evaluate(self, z, J, step):
        x = self.operators[0].resolve(z[0].copy(), step)
        y = self.operators[1].resolve(2 * x - z[0], step)
        return [x, y], 2 * (y - x)[np.newaxis]


@pytest.mark.parametrize("method", [*SPLITTINGS, *GRAPHS, Consensus, Direct])
@pytest.mark.parametrize(("data", "form"), [("forward", sp.csr_array), ("composed", matrix_free)])
def test_total_variation_by_every_scheme(method, data, form, rng):
    K, D = normal(rng, (25, 12)) / 5, np.diff(np.eye(12), axis=0)
    y = K @ np.repeat([0.2, 1.3, -0.4], 4) + 0.1 * normal(rng, 25)
    fit = (
        hb.Forward(hb.LeastSquares(K, y))
        if data == "forward"
        else hb.Composed(hb.SquaredDistance(y), form(K))
    )
    terms = [hb.Box(0, 1), hb.Composed(hb.L1(0.1), form(D)), fit]
    result = hb.find_zero(terms, np.zeros(12), method=method, duals=True)
    assert_close(result.x, total_variation_by_piqp(K, y, sp.csr_array(D), 0.1), 1e-6)
    assert_close(sum(result.duals), np.zeros(12), 1e-6, scale=result.duals[2])
    assert_close(result.duals[1], D.T @ result.multipliers[1])
    assert hb.find_zero(terms, np.zeros(12), method=method, restart=result).iterations < 30


@both_speeds
@pytest.mark.parametrize("method", ["ryu", "campoy", "complete"])
@pytest.mark.parametrize("form", [np.asarray, matrix_free])
def test_a_projection_between_other_spaces(method, form, accelerate, rng):
    M, L, x0 = positive_definite(rng, 4, 5), normal(rng, (4, 4)) + 3 * np.eye(4), 2 * normal(rng, 4)
    box = hb.Box(-1, 1, space=hb.Weighted(rng.uniform(1, 3, 4)))
    sets = [hb.Composed(box, form(L), space=hb.Gram(M))]
    root, inverse = np.linalg.cholesky(M).T, np.linalg.inv(L)
    best = inverse @ lsq_linear(root @ inverse, root @ x0, (-1, 1), method="bvls").x
    assert_close(hb.project(x0, sets, method=method, accelerate=accelerate).x, best, 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_lifted_scheme_keeps_the_dtype(dtype, rng):
    Q, y = np.linalg.qr(normal(rng, (6, 6)))[0], normal(rng, 6, dtype)
    terms = [hb.SquaredDistance(y), hb.Composed(hb.L1(0.5), Q)]
    x = hb.find_zero(terms, 0 * y, method="ryu").x
    assert x.dtype == dtype
    assert_close(x, Q.T @ hb.L1(0.5).resolve(Q @ y), 1e-4)


@both_speeds
@every_form
def test_pocs_takes_compositions_with_affine_sets(form, accelerate, rng):
    L, E, B, (x0, inside) = (
        normal(rng, (4, 9)),
        normal(rng, (2, 4)),
        normal(rng, (4, 3)),
        normal(rng, (2, 9)),
    )
    K = normal(rng, (4, 9))
    sets = [
        hb.Composed(hb.AffineSet(E, E @ L @ inside), form(L)),
        hb.Composed(hb.Range(B).translate(K @ inside), form(K)),
    ]
    rows = np.vstack([E @ L, np.linalg.svd(B)[0][:, 3] @ K])
    result = hb.project(x0, sets, method="pocs", accelerate=accelerate, duals=True)
    assert_close(result.x, nearest(x0, rows, rows @ inside), 1e-7)
    assert_close(L.T @ result.multipliers[0] + K.T @ result.multipliers[1], x0 - result.x, 1e-6)


def test_pocs_finds_some_point_of_a_convex_preimage(rng):
    L = normal(rng, (3, 5))
    x = hb.find_zero([hb.Composed(hb.Box(1, 2), L), hb.Box(-9, 9)], np.zeros(5), method="pocs").x
    assert np.abs(L @ x - 1.5).max() <= 0.5 + 1e-7


def test_a_scheme_that_cannot_take_forward_steps():
    class Twice(Direct):
        def evaluate(self, z, J, step):
            J[0](z[0].copy(), step)
            return super().evaluate(z, J, step)

    with pytest.raises(ValueError, match=r"calls each J\[i\] once"):
        hb.find_zero([hb.Box(0, 1), hb.Forward(np.tanh, 1)], [1.0], method=Twice)
