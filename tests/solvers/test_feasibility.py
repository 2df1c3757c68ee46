import numpy as np
import pytest
from numpy.testing import assert_allclose

import hilbert as hb

from ..helpers import (
    CLASSES,
    GRAPHS,
    METHODS,
    SPLITTINGS,
    assert_close,
    both_speeds,
    kernel_projector,
    matrix_free,
    normal,
)


def planes(rng, angle, gap, kind):
    """Three affine sets in R⁸. Two meet at `angle`; a row of the third misses theirs by `gap`."""
    Q, inside = np.linalg.qr(normal(rng, (8, 8)))[0], normal(rng, 8)
    blocks = [
        Q[:2],
        np.array([Q[0] + angle * Q[2], Q[3] + Q[1]]),
        np.array([Q[1] + Q[3] / 2, Q[4]]),
    ]
    sets = []
    for A, miss in zip(blocks, [0, 0, gap], strict=True):
        point = inside + miss * A[0]
        if kind == "projector":
            sets.append(hb.Subspace(kernel_projector(A).dot).translate(point))
        else:
            sets.append(hb.AffineSet(matrix_free(A) if kind == "operator" else A, A @ point))
    return sets


@both_speeds
@pytest.mark.parametrize("method", [*METHODS, GRAPHS[0]])
@pytest.mark.parametrize("angle", [1, 1e-2, 1e-4])
def test_gaps_are_found_early_and_small_angles_are_not_gaps(method, accelerate, angle):
    options = {"method": method, "accelerate": accelerate, "strict": False}
    for seed, kind in enumerate(["matrix", "projector", "operator" if accelerate else "matrix"]):
        rng = np.random.default_rng(seed)
        x0 = normal(rng, 8)
        assert (
            hb.project(x0, planes(rng, angle, 0, kind), max_iterations=300, **options).status
            != "infeasible"
        )
        for gap in (1, 1e-2, 1e-4):
            result = hb.project(x0, planes(rng, angle, gap, kind), **options)
            assert result.status == "infeasible"
            assert result.iterations <= 600
            assert result.distances.shape == (3,)
            assert gap / 100 < result.distances.max() < 100


@both_speeds
@pytest.mark.parametrize("Scheme", CLASSES)
def test_the_result_carries_the_least_displacement_and_the_distances(Scheme, accelerate, rng):
    sets, x0 = planes(rng, 0.05, 0.3, "matrix"), normal(rng, 8)
    scheme = Scheme(sets)
    with pytest.raises(hb.Infeasible, match="no common point") as caught:
        hb.project(x0, sets, method=Scheme, accelerate=accelerate)
    result, b = caught.value.result, scheme.apply(scheme.lift(0 * x0))
    least = hb.analysis.fixed_point_projector(scheme) @ b.ravel()
    assert_close(result.displacement.ravel(), least, 1e-6, scale=b)
    assert_allclose(
        result.distances, [np.linalg.norm(s.project(result.x) - result.x) for s in sets], atol=1e-12
    )


@both_speeds
@pytest.mark.parametrize("gap", [1, 1e-2, 1e-4])
def test_disjoint_convex_sets(gap, accelerate):
    for sets in (
        [hb.Ball([0, 0], 1), hb.Ball([2 + gap, 0], 1)],
        [hb.Simplex(1), hb.Box(0.5 + gap, 2)],
        [hb.Ball([0, 0], 1), hb.AffineSet([0, 1], 1 + gap), hb.Box(-5, 5)],
    ):
        with pytest.raises(hb.Infeasible):
            hb.project([0.3, 2], sets, accelerate=accelerate)
        with pytest.raises(hb.Infeasible):
            hb.find_zero([hb.L1(1), *sets], [0.3, 2], accelerate=accelerate)


@pytest.mark.parametrize("method", ["auto", *SPLITTINGS])
@pytest.mark.parametrize("angle", [1e-2, 1e-4])
def test_convex_sets_that_meet_far_away_are_solved(angle, method):
    wedge = [hb.HalfSpace([0, 1], 0), hb.HalfSpace([-angle, -1], -1)]
    assert_close(hb.project([0, 1], wedge, method=method).x, [1 / angle, 0])


def test_balls_that_only_touch_are_slow_but_not_infeasible():
    balls = [hb.Ball([0, 0], 1), hb.Ball([2, 0], 1)]
    assert_close(hb.project([0, 1], balls, rtol=1e-5).x, [1, 0], 1e-5)
    cut_off = hb.project([0, 1], balls, strict=False, max_iterations=300)
    assert np.linalg.norm(cut_off.x - [1, 0]) > 1e-6
    assert cut_off.status == "max_iterations"


@pytest.mark.parametrize(
    ("radius", "offset"), [(0.5, [0.3, -0.2]), (0.5, [0.03, 0]), (2, [-0.2, 0.3]), (6, [0.1, 0.1])]
)
def test_a_ball_that_touches_a_half_space_away_from_the_origin(radius, offset):
    # No duals exist. Those of the iterates grow, so that a gap of 1e-11 means an error of 5e-6.
    point = np.array([1.3, -0.2])
    sets = [hb.Ball(point - [0, radius], radius), hb.HalfSpace([0, -1], -point[1])]
    result = hb.project(point + offset, sets, strict=False, max_iterations=800)
    error = np.linalg.norm(result.x - point) / np.linalg.norm(point + offset)
    assert error <= (1e-6 if result.converged else 1e-4)
    assert result.status in ("converged", "max_iterations")


def test_a_curved_set_is_not_moved_to_meet_the_start():
    sets = [hb.Ball([10, 1010], 1000), hb.HalfSpace([0, 1], 10)]  # 5e-10 apart at x0
    result = hb.project([10.001, 10], sets, strict=False, max_iterations=200)
    assert result.status in ("converged", "max_iterations")
    assert result.converged == (abs(result.x[0] - 10) < 1e-5)
