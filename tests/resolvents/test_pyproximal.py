"""pyproximal's operators as they really behave."""

import numpy as np
import pylops
import pyproximal as pp
import pytest
from numpy.linalg import solve
from numpy.testing import assert_allclose
from pyproximal.projection import BoxProj, EuclideanBallProj

import hilbert as hb

from ..helpers import assert_close, normal, pylops_free

BOX = pp.Box(-1, 1)
I3 = np.eye(3)


def name(operator):
    return type(operator).__name__


@pytest.mark.parametrize(
    "box",
    [
        pp.VStack([BOX, pp.Sum([BOX, pp.Box(-2, 2)])], nn=[1, 1]),
        pp.Orthogonal(BOX, pylops.Flip(2)),
        2.0 * pp.Box(-2, 2).precomposition(2.0, 0.0),
    ],
    ids=name,
)
def test_composite_sets(box):
    assert_allclose(hb.project([3, -3], [box]).x, [1, -1])
    for function in pp.VStack([box, pp.L1()], nn=[2, 1]), box + np.ones(2), box.H:
        with pytest.raises(TypeError, match="not a set"):
            hb.project([3, -3], [function])


@pytest.mark.parametrize(
    "operator",
    [
        pp.L21_plus_L1(1.0, 0.2),
        2.0 * pp.L21_plus_L1(1.0, 0.2),
        pp.Box(np.zeros((2, 3)), 1),
        pp.Box(np.arange(3.0), 9),
        pp.L2(b=np.ones((2, 1))),
        pp.L1(g=np.ones((2, 3))) + np.ones((2, 3)),
    ],
    ids=name,
)
def test_shaped_data_and_groups(operator, rng):
    X = 3 * normal(rng, (2, 3))
    assert_close(hb.asresolvent(operator).resolve(X, 0.5), operator.prox(X.copy(), 0.5))


def test_a_convolution_keeps_real_points_real():
    fit = pp.L2Convolve(np.array([2.0]), np.array([2.0, 4, 6, 8]), nfft=4)
    for term in fit, hb.Forward(fit, 4):
        assert_allclose(hb.find_zero([term, hb.Box(0, 2)], np.zeros(4)).x, [1, 2, 2, 2])
    turned = pp.L2Convolve(np.array([1j]), np.ones(4), nfft=4)
    assert_allclose(hb.find_zero([turned], np.zeros(4, complex)).x, np.full(4, -1j))
    assert_allclose(hb.find_zero([turned], np.ones(4)).x, 0, atol=1e-8)


@pytest.mark.parametrize(
    "rough",
    [
        pp.TV((4,)),
        2.0 * pp.TV((4,)),
        pp.Euclidean(),
        pp.VStack([pp.L2(), pp.L1()], nn=[2, 2]),
        pp.L2(q=np.ones(4), qgrad=False),
    ],
    ids=name,
)
def test_forward_takes_only_true_gradients(rough):
    with pytest.raises(TypeError, match=r"no gradient|leaves out"):
        hb.Forward(rough, 1)
    smooth = pp.VStack([2.0 * pp.L2(), pp.Quadratic(b=np.ones(1))], nn=[1, 1])
    assert_allclose(hb.find_zero([hb.Forward(smooth, 2), hb.SquaredDistance(3)], [0, 0]).x, [1, 2])


@pytest.mark.parametrize(
    "operator",
    [
        pp.L0(),
        pp.SCAD(1.0),
        pp.SingularValuePenalty((2, 2), pp.Log(1.0)),
        pp.VStack([pp.L1(), 2.0 * pp.L0Ball(1)], nn=[2, 2]),
        pp.Nuclear((2, 2), np.array([1.0, 2])),
        pp.L1().chain(pp.Euclidean()),
    ],
    ids=name,
)
def test_a_warning_of_what_is_not_convex(operator):
    with pytest.warns(UserWarning, match="need not be a minimiser") as caught:
        hb.asresolvent(operator)
    assert caught[0].filename == __file__


def nuclear_ball(x):
    U, s, V = np.linalg.svd(x.reshape(3, 4), full_matrices=False)
    return (U * hb.L1Ball().project(s) @ V).ravel()


@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_bisections_are_tight_at_any_scale(size, rng):
    x = 3 * normal(rng, 12)
    for theirs, exact in [
        (pp.Simplex(12, size), hb.Simplex().project(x)),
        (pp.L1Ball(12, size), hb.L1Ball().project(x)),
        (pp.NuclearBall((3, 4), size), nuclear_ball(x)),
    ]:
        result = hb.project(size * x, [theirs])
        assert_close(result.x / size, exact, 10 * result.error, x)
        assert 1e-14 < result.error < 1e-10
    assert theirs.ball.l1ball.simplex.simplex.xtol == 1e-5


@pytest.mark.parametrize("niter", [2, 3000])
def test_iterative_maps_are_right_or_named(niter, rng):
    x, D = 3 * normal(rng, 12), np.diff(np.eye(12), axis=0)
    spread = hb.Polyhedron(np.vstack([np.eye(12) - e for e in np.eye(12)]), upper=0.5)
    with pytest.warns(UserWarning, match="may stop far from its answer"):
        dykstra = hb.asresolvent(pp.Intersection(12, 1, 0.5, niter))
    for theirs, ours, label in [
        (dykstra, spread, "Intersection"),
        (pp.TV((12,), 2.0, niter), hb.Composed(hb.L1(2), D), "TV"),
    ]:
        exact = hb.find_zero([ours, hb.SquaredDistance(x)], x).x
        result = hb.find_zero([theirs, hb.SquaredDistance(x)], x, strict=False, max_iterations=99)
        assert result.converged == (niter > 2), label
        assert_close(result.x, exact, max(30 * result.error, 1e-8), x)
        assert result.converged or f"{label} is accurate only to" in result.message


WRAPPERS = {
    "bare": lambda f, n: f,
    "scaled": lambda f, n: 1.0 * f,
    "stacked": lambda f, n: pp.VStack([pp.VStack([f], nn=[n])], nn=[n]),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_maps_that_stop_early_are_replaced(wrap):
    y = np.array([3.0, 4, 1])
    short_row = pylops.MatrixMult(np.diag([1, 1e-6, 0])[:2])
    kinks = [pp.L1(sigma=3.0, g=np.full(3, c)) for c in (2.0, 3.0, 3.0)]
    fit = pp.L2(Op=pylops.Identity(3), b=np.ones(3), solver="cgls", niter=50)
    h, b = np.array([1.0, -0.8]), np.array([1.0, 2, 3])
    H = np.column_stack([np.convolve(e, h) for e in np.eye(3)])
    corner = np.sqrt([0.64, 0.64, 0.25])
    lens = BoxProj(0, np.array([0.8, 0.8, 0.5])), EuclideanBallProj(0.0, 9.0)
    for theirs, exact in [
        (pp.AffineSet(short_row, np.zeros(2), 100), [0, 0, 1]),
        (pp.Sum(kinks), [3, 3, 3]),
        (pp.GenericIntersectionProx(list(lens), 1), corner),
        (fit, (y + 1) / 2),
        (pp.L2(pylops_free(H), np.r_[b, 0], niter=1), solve(H.T @ H + I3, H.T @ np.r_[b, 0] + y)),
        (pp.L2Convolve(h, b), solve(H.T @ H + I3, H.T @ np.r_[b, 0] + y)),
    ]:
        x = hb.find_zero([wrap(theirs, 3), hb.SquaredDistance(y)], 0 * y).x
        assert_allclose(x, exact, atol=1e-6, err_msg=name(theirs))


def test_bare_projections_and_bound_methods_are_measured_too():
    y = np.array([3, 0.2, -2, 1])
    x = hb.project(y * 1e-3, [pp.projection.L1BallProj(4, 1.5e-3)]).x
    assert_allclose(x, [1.25e-3, 0, -0.25e-3, 0], atol=1e-13)
    for rough in pp.TV((4,), 5.0).prox, pp.TV((4,), 5.0, niter=0):
        with pytest.raises(hb.NotConverged, match="TV is accurate only"):
            hb.find_zero([rough, hb.SquaredDistance(y)], y)


def test_their_intersections_of_sets_that_do_not_meet():
    boxes = pp.Box(0, 1), pp.Box(2, 3)
    for empty in pp.Sum(list(boxes)), pp.GenericIntersectionProx([box.box for box in boxes]):
        with pytest.raises(hb.Infeasible):
            hb.project([3, -2], [empty])
        assert not hb.project([3, -2], [pp.VStack([empty, BOX], nn=[1, 1])], strict=False).converged


def test_a_batch_restart_sees_other_bounds():
    X = np.full((2, 3), 5.0)
    earlier = hb.project(X, [pp.Box(0, 1)], batch=True)
    assert_allclose(hb.project(X, [pp.Box(0, 2)], batch=True, restart=earlier).x, 2)


def test_a_subclass_that_calls_the_inherited_map():
    class Logged(pp.AffineSet):
        def prox(self, x, tau):
            return super().prox(x, tau)

    plane = Logged(pylops.MatrixMult(np.ones((1, 2))), np.ones(1), 10)
    with pytest.warns(UserWarning, match="may stop far"):
        assert_allclose(hb.project([3.0, 0], [plane]).x, [2, -1])


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_sums_of_sums(dtype, rng):
    y = 3 * normal(rng, 12, dtype)
    terms = pp.Sum([pp.Sum([pp.L1(0.2), pp.L1(0.1)]), pp.Box(-0.5, 0.5)])
    exact = (y - y.clip(-0.3, 0.3)).clip(-0.5, 0.5)
    x = hb.find_zero([terms, hb.SquaredDistance(y)], y, max_iterations=100).x
    assert_allclose(x, exact, atol=1e-4)


def test_one_right_hand_side_for_all_rows():
    assert_allclose(
        hb.project([3.0, 1, 2], [pp.AffineSet(pylops.Identity(2, 3), 0.0, 9)]).x, [0, 0, 2]
    )
