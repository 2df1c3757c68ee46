"""Several unknowns, against closed forms, a dense SVD and an interior-point method."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import hilbert as hb
from examples.benchmarks.programs import Program
from examples.benchmarks.solvers import by_piqp
from hilbert.linsolve import factor

from ..helpers import (
    SPLITTINGS,
    Counted,
    assert_close,
    every_form,
    every_method,
    matrix_free,
    nearest,
    normal,
    positive_definite,
)

SHAPES = {"w": (4,), "u": (2, 3), "v": (5,)}


def start(rng, dtype=float):
    return {name: normal(rng, shape, dtype) for name, shape in SHAPES.items()}


def packed(x):
    return np.concatenate([np.ravel(x[name]) for name in "uvw"])


def wide(rows, **maps):
    return np.hstack([maps.get(k, np.zeros((rows, np.prod(SHAPES[k])))) for k in "uvw"])


def program(P, q, A, low, high, lower, upper):
    problem = Program(sp.csr_array(P), q, sp.csr_array(A), low, high, lower, upper)
    return by_piqp(problem, np.inf, 1e-12)[0]


@every_form
@every_method
@pytest.mark.parametrize("in_spaces", [False, True])
def test_affine_sets_on_some_of_the_blocks(form, method, in_spaces, rng):
    x0, (A, B, C, D) = start(rng), (normal(rng, (2, n)) for n in (6, 4, 5, 4))
    M, w, b = positive_definite(rng, 5), rng.uniform(1, 9, 4), normal(rng, 2)
    V, W = (hb.Gram(M), hb.Weighted(w)) if in_spaces else (None, None)
    sets = [
        hb.AffineSet({"w": form(B), "u": form(A)}, b),  # not neighbours
        hb.on("v", hb.Kernel(form(C), space=V)),
        hb.on("w", hb.Range(scipy.linalg.null_space(D), space=W)),
    ]
    result = hb.project(x0, sets, method=method, duals=True)
    rows = np.vstack([wide(2, u=A, w=B), wide(2, v=C), wide(2, w=D)])
    metric = scipy.linalg.block_diag(np.eye(6), M, np.diag(w)) if in_spaces else np.eye(15)
    expected = nearest(packed(x0), rows, np.r_[b, np.zeros(4)], metric)
    assert [(k, x.shape) for k, x in result.x.items()] == list(SHAPES.items())
    assert_close(packed(result.x), expected, 1e-7)
    assert_close(sum(map(packed, result.duals)), packed(x0) - expected, 1e-6)
    assert_close(metric @ packed(result.duals[1]), result.multipliers[1] @ wide(2, v=C), 1e-6)


@every_form
@pytest.mark.parametrize("method", ["auto", "malitsky-tam"])
@pytest.mark.parametrize("smooth", [lambda A: A, hb.Forward], ids=["resolvent", "forward"])
def test_a_program_in_blocks(form, method, smooth, rng):
    x0, P, q = start(rng), positive_definite(rng, 6), 5 * normal(rng, 6)
    A, B, G, c = normal(rng, (5, 6)), normal(rng, (3, 4)), normal(rng, (3, 5)), 3 * normal(rng, 4)
    W = hb.Weighted([1, 2, 3, 4])
    operators = [
        hb.on("u", smooth(hb.Quadratic(form(P), q))),
        hb.on("w", smooth(hb.SquaredDistance(c, space=W))),
        hb.on("v", lambda x, step: x / (1 + step)),
        hb.on("u", hb.Box(-0.3, 0.4)),
        hb.on("w", hb.Box(0, None, space=W)),
        hb.Kernel({"u": form(A), "v": -2}),
        hb.Composed(hb.Box(None, 0.1), {"v": form(G), "w": form(B)}),
    ]
    result = hb.find_zero(operators, x0, method=method, duals=True)
    rows = np.vstack([wide(5, u=A, v=-2 * np.eye(5)), wide(3, v=G, w=B)])
    sides = np.r_[np.zeros(5), [-np.inf] * 3], np.r_[np.zeros(5), [0.1] * 3]
    bounds = np.r_[[-0.3] * 6, [-np.inf] * 5, np.zeros(4)], np.r_[[0.4] * 6, [np.inf] * 9]
    H, g = scipy.linalg.block_diag(P, np.eye(9)), np.r_[q, np.zeros(5), -c]
    assert_close(packed(result.x), program(H, g, rows, *sides, *bounds), 1e-6)
    assert_allclose(sum(map(packed, result.duals)), 0, atol=1e-6)
    assert_close(result.duals[2]["v"], result.x["v"], 1e-6)
    assert_allclose(result.duals[2]["u"], 0, atol=1e-12)


@pytest.mark.parametrize("as_product", [False, True])
def test_stored_blocks_share_one_factor(as_product, monkeypatch, rng):
    monkeypatch.setattr(factor, "splu", counted := Counted(factor.splu))
    n, M = 600, sp.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(600, 600))
    D = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")
    A, B, C, x0 = D[::4], D[1::4], D[2::4], normal(rng, (2, 2, n))
    parts = [hb.Kernel(A, space=hb.Gram(M)), hb.Kernel(B)]
    if as_product:
        both = hb.calculus.product(parts, [n, n])
        whole = hb.Intersection([both, hb.Kernel(sp.hstack([C, C]), space=both.space)])
        points = x0.reshape(2, -1)
    else:
        whole = hb.Intersection([*map(hb.on, "ab", parts), hb.Kernel({"a": C, "b": C})])
        points = [dict(zip("ab", x, strict=True)) for x in x0]
    counted.calls = 0
    results = list(map(whole.solve, points))
    assert ({result.method for result in results}, counted.calls) == ({"stacked-factor"}, 1)
    rows = sp.block_array([[A, None], [None, B], [C, C]])
    expected = nearest(x0[1].ravel(), rows, M=sp.block_diag([M, sp.eye_array(n)]).toarray())
    x = results[1].x
    assert_close(x if as_product else np.r_[x["a"], x["b"]], expected)


def test_a_product_shows_its_matrices_and_takes_a_box(rng):
    y, spaces = normal(rng, 6), [hb.Weighted([1, 2, 3]), hb.Weighted([4, 5, 6])]
    fits = [
        hb.LeastSquares(np.eye(3), y[i : i + 3], space=X)
        for i, X in zip((0, 3), spaces, strict=True)
    ]
    both = hb.calculus.product(fits, [3, 3])
    result = hb.find_zero([both, hb.Box(0, 0.5, space=both.space)], np.zeros(6))
    assert result.method.startswith("graph")
    assert_close(result.x, y.clip(0, 0.5))


def test_sets_on_separate_blocks_are_one_projection(rng):
    x0 = start(rng)
    result = hb.project(x0, [hb.on("u", hb.Box(0, 1)), hb.on("w", hb.Ball(0, 0.5))])
    assert result.method == "projection"
    expected = {"u": x0["u"].clip(0, 1), "v": x0["v"], "w": x0["w"] / 2 / np.linalg.norm(x0["w"])}
    assert_close(packed(result.x), packed(expected), 1e-15)


def test_operators_with_no_name_act_on_all_blocks(rng):
    x0, c = start(rng), start(rng)

    def gradient(x):
        assert {name: part.shape for name, part in x.items()} == SHAPES
        return {name: x[name] - c[name] for name in x}

    result = hb.find_zero([hb.Forward(gradient, 1), hb.Box(0), hb.Ball(0, 1)], x0)
    assert_close(packed(result.x), packed(c).clip(0) / np.linalg.norm(packed(c).clip(0)), 1e-7)
    hb.testing.check_resolvent(hb.Ball(0, 1, space={"w": hb.Weighted([1, 2, 3, 4])}), like=x0)


@pytest.mark.parametrize(
    "operator",
    [
        hb.on("u", hb.L21(0.5)),
        hb.on("v", hb.calculus.product([hb.Simplex(), hb.L1()], [3, 2])),
        hb.calculus.translate(hb.on("u", hb.Ball()), np.ones((2, 3))),
        hb.Polyhedron({"u": np.ones((4, 6)), "w": 1}, upper=0.2),
        hb.LeastSquares({"w": np.ones((5, 4)), "v": 2}, 1),
        hb.Intersection([hb.on("w", hb.Ball()), hb.Kernel({"w": np.ones(4), "u": np.ones(6)})]),
    ],
    ids=repr,
)
def test_the_contract_and_pickles(operator, rng):
    x = start(rng)
    hb.testing.check_resolvent(operator, like=x, trials=3, steps=[0.5, 2], rtol=1e-7)
    copy = pickle.loads(pickle.dumps(operator))
    assert_close(packed(copy.resolve(x, 2)), packed(operator.resolve(x, 2)), 1e-12)


@pytest.mark.parametrize("method", ["auto", *SPLITTINGS])
def test_callbacks_and_restarts(method, rng):
    x0, seen = start(rng), []
    sets = [
        hb.on("u", hb.Ball(0, 0.5)),
        hb.Box(-0.2, 1),
        hb.AffineSet({"u": [1] * 6, "v": [1] * 5}, 1),
    ]
    early = hb.project(
        x0, sets, method=method, callback=lambda s: seen.append(s.x) or s.iteration == 5
    )
    assert seen[-1]["u"].shape == (2, 3)
    assert_close(packed(seen[-1]), packed(early.x), 0)
    early, shuffled = pickle.loads(pickle.dumps(early)), dict(sorted(x0.items()))
    final, whole = hb.project(shuffled, sets, method=method, restart=early), hb.project(x0, sets)
    assert list(final.x) == ["u", "v", "w"]
    assert_close(packed(final.x), packed(whole.x), 1e-7)


def test_a_scheme_iterates_on_dicts(rng):
    x0, A = start(rng), normal(rng, (5, 6))
    named = hb.Ryu([hb.on("u", hb.Box(0, 1)), hb.on("v", hb.Box(0)), hb.Kernel({"u": A, "v": 1})])
    top, inf = np.r_[np.ones(6), [np.inf] * 9], np.inf
    boxes = (
        hb.Box(np.r_[np.zeros(6), [-inf] * 9], top),
        hb.Box(np.repeat([-inf, 0, -inf], [6, 5, 4])),
    )
    plain = hb.Ryu([*boxes, hb.Kernel(wide(5, u=A, v=np.eye(5)))])
    runs = hb.iterate(named, named.lift(x0)), hb.iterate(plain, plain.lift(packed(x0)))
    for _, ours, theirs in zip(range(5), *runs, strict=False):
        assert_close(packed(ours.x), theirs.x, 1e-13)
        assert_close(packed(named.shadow(named.apply(ours.z))), plain.shadow(plain.apply(theirs.z)))


def test_blocks_keep_their_field_and_precision(rng):
    x0 = {"a": normal(rng, 3, "f"), "z": normal(rng, 3, complex), "t": 2, "y": normal(rng, 3)}
    sets = [hb.on("a", hb.Box(0, 1)), hb.on("a", hb.Kernel([1, -1, 0])), hb.on("t", hb.Box(0, 1))]
    sets += [hb.Kernel({"z": np.eye(3), "y": -1}), hb.on("z", hb.Ball(0, 0.1))]
    x, mean = hb.project(x0, sets).x, (x0["z"] + x0["y"]) / 2
    assert [(part.dtype.char, part.shape) for part in x.values()] == [
        ("f", (3,)), ("D", (3,)), ("d", ()), ("D", (3,))
    ]  # fmt: skip
    assert_allclose(x["a"], np.r_[[x0["a"][:2].mean()] * 2, x0["a"][2]].clip(0, 1), atol=1e-6)
    assert_close(x["y"], 0.1 * mean / np.linalg.norm(mean), 1e-6)
    assert_allclose(x["t"], 1)


def test_a_real_block_beside_a_complex_one_in_other_units():
    A = 1e3 * np.array([[1.0, 2], [3, 4]])
    real = [
        hb.LeastSquares(A, [1, 2]),
        hb.Composed(hb.L1(), matrix_free(A)),
        hb.SquaredDistance(1, 1e6),
    ]
    operators = [*(hb.on("u", term) for term in real), hb.on("c", hb.SquaredDistance(2, 1e-6))]
    x = hb.find_zero([*operators, hb.on("c", hb.L1())], {"u": [0, 0], "c": [1j, 1]}).x
    assert_allclose(x["u"], hb.find_zero(real, [0, 0]).x, atol=1e-6)
    assert_allclose(x["c"], 0, atol=1e-6)


def test_a_dict_of_maps_is_an_operator(rng):
    x, A, B, w = start(rng), normal(rng, (5, 6)), normal(rng, (2, 4)), rng.uniform(1, 2, 4)
    L = hb.vstack([{"u": A, "v": 3}, {"w": hb.aslinearoperator(B, hb.Weighted(w))}])
    matrix, y = np.vstack([wide(5, u=A, v=3 * np.eye(5)), wide(2, w=B)]), normal(rng, 7)
    assert_close(L @ x, matrix @ packed(x))
    assert_close(packed(L.H @ y), y @ matrix / np.r_[np.ones(11), w])


def test_blocks_that_cannot_meet(rng):
    sets = [hb.on("u", hb.Box(0, 1)), hb.on("v", hb.Box(0, 1))]
    with pytest.raises(hb.Infeasible):
        hb.project(start(rng), [*sets, hb.AffineSet({"u": np.ones(6), "v": np.ones(5)}, 12)])


WEIGHTED = hb.on("w", hb.Box(0, 1, space=hb.Weighted([1, 2, 3, 4])))


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        (lambda: [hb.on("x", hb.Box())], r"sets\[0\].*no block 'x', only 'u', 'v', 'w'"),
        (lambda: [hb.Box(), hb.Kernel({"u": np.ones(6), "V": np.ones(5)})], r"\[1\].*no block 'V'"),
        (lambda: [hb.Kernel({"u": np.ones(6)}, space={"U": None})], "no block 'U'"),
        (lambda: [hb.Kernel({"u": np.ones(5), "v": np.ones(6)})], r"5 entries, but 'u' has shape"),
        (lambda: [hb.Kernel({"u": np.ones((2, 6)), "v": np.ones(5)})], r"A\['v'\] has 1 rows"),
        (lambda: [hb.Kernel({"u": 1, "v": -1})], "needs a matrix"),
        (lambda: [hb.Kernel({"u": [np.nan] * 6})], r"A\['u'\] contains NaN"),
        (lambda: [hb.Kernel(np.ones(15))], "names none of the unknowns"),
        (lambda: [hb.Box(np.zeros(15))], "names none of the unknowns"),
        (lambda: [hb.Simplex(axis=0)], "names none of the unknowns"),
        (lambda: [hb.Range({"u": np.ones(6)})], "cannot be a dict"),
        (lambda: [hb.on("u", hb.on("u", hb.Box()))], "already names"),
        (lambda: [hb.on(0, hb.Box())], "must be a string"),
        (lambda: [hb.on("u", hb.L1())], "not a set"),
        (lambda: [hb.on("u", lambda x, step: x / 2)], "not a projector"),
        (lambda: [WEIGHTED, hb.on("w", hb.Ball())], "another space"),
        (lambda: [WEIGHTED, hb.Ball()], "space= as a dict"),
        (lambda: [lambda x: {"u": x["u"]}], "must be a dict of 'u', 'v', 'w', but has 'u'"),
    ],
)
def test_mistakes_are_named(sets, message, rng):
    with pytest.raises((TypeError, ValueError), match=message):
        hb.project(start(rng), sets())


def test_names_need_a_dict():
    with pytest.raises(TypeError, match="x0 must be a dict with an array for 'u'"):
        hb.project(np.ones(3), [hb.on("u", hb.Box())])
