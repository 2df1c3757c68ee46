from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog, lsq_linear, minimize

import hilbert as hb

from ..helpers import (
    GRAPHS,
    SPLITTINGS,
    assert_close,
    both_speeds,
    nearest,
    normal,
    positive_definite,
)

every_splitting = pytest.mark.parametrize("method", ["auto", *SPLITTINGS, *GRAPHS])


@every_splitting
@both_speeds
@pytest.mark.parametrize("step", [None, 0.1, 1, 3])
@pytest.mark.parametrize("n", [3, 4])
def test_nonsymmetric_linear_operators(method, accelerate, step, n, rng):
    matrices = [S - S.T + 0.3 * S @ S.T for S in normal(rng, (n, 5, 5)) / 2]
    offsets = normal(rng, (n, 5))
    operators = list(map(hb.MonotoneLinear, matrices, offsets))
    x = hb.find_zero(operators, np.zeros(5), method=method, step=step, accelerate=accelerate).x
    assert_close(x, np.linalg.solve(sum(matrices), -offsets.sum(axis=0)), 1e-7)


@every_splitting
def test_nonnegative_lasso(method, rng):
    A, b = normal(rng, (30, 12)), normal(rng, 30)
    x = hb.find_zero(
        [hb.L1(0.8), hb.Box(0, 0.2), hb.LeastSquares(A, b)], np.zeros(12), method=method
    ).x
    shifted = b - 0.8 * A @ np.linalg.solve(A.T @ A, np.ones(12))  # on x ≥ 0 the norm is linear
    assert_close(x, lsq_linear(A, shifted, (0, 0.2), method="bvls").x, 1e-7)


def test_linear_program(rng):
    A, c = normal(rng, (6, 20)), normal(rng, 20)
    b = A @ rng.random(20)
    x = hb.find_zero(
        [hb.calculus.add_constant(hb.Box(0, 1), c), hb.AffineSet(A, b)], np.zeros(20)
    ).x
    assert_close(x, linprog(c, A_eq=A, b_eq=b, bounds=(0, 1)).x, 1e-7)


@every_splitting
@both_speeds
@pytest.mark.parametrize("metric", [False, True])
def test_nearest_point_of_convex_sets(method, accelerate, metric, rng):
    M, (a, c), x0 = (
        positive_definite(rng, 5, 5 if metric else 1),
        normal(rng, (2, 5)),
        3 * normal(rng, 5),
    )
    space = hb.Gram(M) if metric else None
    sets = [
        hb.Ball(0.1, 1, space=space),
        hb.Kernel(a, space=space),
        hb.HalfSpace(c, -0.2, space=space),
    ]
    rules = [
        {"type": "ineq", "fun": lambda x: 1 - (x - 0.1) @ M @ (x - 0.1)},
        {"type": "eq", "fun": lambda x: a @ x},
        {"type": "ineq", "fun": lambda x: -0.2 - c @ M @ x},
    ]
    exact = minimize(
        lambda x: (x - x0) @ M @ (x - x0),
        0 * x0,
        jac=lambda x: 2 * M @ (x - x0),
        constraints=rules,
        tol=1e-15,
    ).x
    assert_close(hb.project(x0, sets, method=method, accelerate=accelerate).x, exact, 1e-6)


def test_pocs_is_refused_for_nearest_points_but_finds_some_point():
    sets = [hb.HalfSpace([0, 1], 0), hb.HalfSpace([1, 1], 0)]
    for method in ("pocs", hb.POCS, lambda operators: hb.POCS(operators)):
        with pytest.raises((ValueError, TypeError), match=r"not the nearest|only projectors"):
            hb.project([1, 1], sets, method=method)
    assert_close(hb.find_zero(sets, [1, 1], method="pocs", accelerate=False).x, [0.5, -0.5])


@pytest.mark.parametrize("opaque", [False, True], ids=["catalogue", "callables"])
def test_scaling_the_objective_hardly_changes_the_work(opaque, rng):
    P, q, A = positive_definite(rng, 30, 100), 10 * normal(rng, 30), normal(rng, (5, 30))
    results, scales = [], (1, 1e-3, 1e3, 1e-12, 1e12)
    for scale in scales:
        quadratic = hb.Quadratic(scale * P, scale * q)
        operators = [
            quadratic.resolve if opaque else quadratic,
            hb.AffineSet(A, 1),
            hb.Box(-0.3, 0.3),
        ]
        results.append(hb.find_zero(operators, np.zeros(30)))
        assert_close(results[-1].x, results[0].x, 1e-6)
    counts = [result.iterations for result in results]
    # A callable shows no scale, so the step must find it: a factor of 100 in every 8 iterations.
    for scale, count in zip(scales, counts, strict=True):
        assert abs(count - counts[0]) <= (0.2 * counts[0] + 4 * abs(np.log10(scale))) * opaque


def by_every_face(A, x0):
    """The projection onto {Ax ≤ 0}: the nearest feasible one among those onto its faces."""
    subsets = (list(rows) for k in range(len(A)) for rows in combinations(range(len(A)), k + 1))
    points = [x0, *(nearest(x0, A[rows]) for rows in subsets)]
    return min((x for x in points if (A @ x).max() < 1e-9), key=lambda x: np.linalg.norm(x - x0))


@pytest.mark.parametrize("angle", [1, 1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("method", ["auto", "malitsky-tam", "campoy"])
def test_a_thin_wedge_does_not_drive_the_step_to_nothing(angle, method, rng):
    for A, x0 in zip(normal(rng, (6, 4, 12)), normal(rng, (6, 12)), strict=True):
        A[1] = angle * A[1] - A[0]
        sets = [hb.HalfSpace(a, 0) for a in A]
        assert_close(hb.project(x0, sets, method=method).x, by_every_face(A, x0), 1e-6, scale=x0)


@every_splitting
def test_a_step_too_small_to_act_is_not_convergence(method):
    operators = [hb.Quadratic(np.eye(2), [-0.5, -0.5]), hb.Box(0, None), hb.Box(None, 1)]
    with pytest.raises(hb.NotConverged):
        hb.find_zero(operators, [3, -2], method=method, step=1e-13, max_iterations=400)


@pytest.mark.parametrize(
    "fit", [lambda x, step: (x + step) / (1 + step), hb.Forward(lambda x: x - 1, 1)]
)
def test_a_faint_known_term_beside_an_unknown_one(fit):
    assert_close(hb.find_zero([hb.L1(1e-12), fit, hb.Box(0, 2)], [5.0, -3.0]).x, [1, 1], 1e-7)


def test_a_new_step_keeps_the_progress(rng):
    operators = [
        hb.Quadratic(positive_definite(rng, 8), 5 * normal(rng, 8)),
        hb.L1(1),
        hb.Box(0, 1),
    ]
    for method in [*SPLITTINGS, *GRAPHS]:
        solved = hb.find_zero(operators, np.zeros(8), method=method, rtol=1e-12)
        moved = hb.find_zero(
            operators, np.zeros(8), method=method, restart=solved, step=10 * solved.step
        )
        assert moved.history[0] <= 1e-9


@pytest.mark.parametrize("x0", [np.zeros(3), np.ones(3)])
def test_a_solution_at_the_origin(x0):
    operators = [hb.L1(5), hb.LeastSquares(np.eye(3) + 0.5, [1, -2, 0.5])]
    assert np.abs(hb.find_zero(operators, x0).x).max() < 1e-8


def test_one_operator():
    assert_close(
        hb.find_zero([hb.Quadratic(np.diag([1, 1e-4]), [-1, -1])], [0, 0]).x, [1, 1e4], 1e-7
    )


@both_speeds
def test_an_unbounded_problem_is_not_called_solved(accelerate):
    operators = [hb.Quadratic(np.diag([1.0, 0]), [0, 1]), hb.Box(None, 1)]
    with pytest.raises(hb.NotConverged):
        hb.find_zero(operators, [0, 0], accelerate=accelerate, max_iterations=3000)


def test_campoy_on_threads_equals_the_serial_run(rng):
    operators = [hb.calculus.translate(hb.L1(1), v) for v in normal(rng, (5, 7))]
    serial, threaded = (
        hb.find_zero(operators, np.zeros(7), method="campoy", workers=k) for k in (1, 3)
    )
    assert serial.history.tolist() == threaded.history.tolist()
