"""Checks that run on every rank of one mpiexec; test_mpi.py starts them."""

import contextlib
import io
import sys

import numpy as np
import pylops
import pylops_mpi
import pyproximal
import pytest
import scipy.linalg
from mpi4py import MPI

import hilbert as hb

COMM = MPI.COMM_WORLD
RANK, RANKS = COMM.rank, COMM.size
RNG = np.random.default_rng(0)  # the same on all ranks, so that each can solve the serial problem
SIZES = [int(size) for size in sys.argv[1:]]
MINE = slice(sum(SIZES[:RANK]), sum(SIZES[: RANK + 1]))
ENDS = np.cumsum(SIZES)[:-1]
X0, V, W = RNG.standard_normal((3, sum(SIZES)))
BLOCKS = [RNG.standard_normal((2 * bool(size), size)) for size in SIZES]
DENSE = scipy.linalg.block_diag(*BLOCKS)
A = pylops_mpi.MPIBlockDiag([pylops.MatrixMult(BLOCKS[RANK])])


def few(*cases):
    """Waiting ranks spin, which is slow on few cores, so several ranks get only one case."""
    return cases if RANKS == 1 else cases[:1] if RANKS > 2 else cases[-1:]


def spread(vector):
    return hb.mpi.from_local_parts(vector[MINE])


def agree(distributed, serial):
    assert distributed.local_shape == serial[MINE].shape
    assert np.linalg.norm(distributed.asarray() - serial) <= 1e-8 * np.linalg.norm(X0)


def check_affine_sets():
    b, centred = (
        DENSE @ (V - V.mean()),
        hb.Subspace(lambda x: x - COMM.allreduce(x.sum()) / X0.size),
    )
    exact = hb.project(X0, [hb.AffineSet(DENSE, b), hb.Kernel(np.ones(X0.size))]).x
    sets = [hb.AffineSet(A, hb.mpi.from_local_parts(BLOCKS[RANK] @ (V - V.mean())[MINE])), centred]
    for method in ["auto", "ryu", "malitsky-tam", "campoy", "pocs", "complete"]:
        agree(hb.project(spread(X0), sets, method=method).x, exact)
    agree(hb.project(spread(X0), sets, method="pocs", accelerate=False).x, exact)
    agree(hb.Intersection(sets).project(spread(X0)), exact)
    agree(
        hb.Range(A.H).translate(spread(V)).project(spread(X0)),
        hb.Range(DENSE.T).translate(V).project(X0),
    )


def check_an_operator_with_halos():
    size = 20  # split as pylops-mpi splits, unevenly on three ranks
    x0 = RNG.standard_normal(size) + 1j * RNG.standard_normal(size)
    derivative = pylops_mpi.MPIFirstDerivative(size, kind="forward")
    x = hb.project(pylops_mpi.DistributedArray.to_dist(x0), [hb.Kernel(derivative)]).x
    assert np.abs(x.asarray() - x0.mean()).max() <= 1e-8


def check_the_catalogue_and_plug_ins():
    def operators(place, local):
        return [
            hb.L1(0.3),
            hb.SquaredDistance(place(V), place(W**2)),
            hb.Box(place(-np.abs(W)), 1),
            hb.Ball(place(V / 10), 1.5),
            hb.HalfSpace(place(W), -0.5),
            lambda x, step: (x + step * local) / (1 + step),
        ]

    exact = hb.find_zero(operators(np.array, X0), 0 * X0, rtol=1e-11).x
    for method in ["auto", "malitsky-tam", "campoy"]:
        agree(hb.find_zero(operators(spread, X0[MINE]), spread(0 * X0), method=method).x, exact)
    exact = hb.find_zero(
        [hb.Composed(hb.L1(0.2), DENSE), hb.Forward(lambda x: x - X0, 1)], X0, rtol=1e-11
    )
    terms = [hb.Composed(hb.L1(0.2), A), hb.Forward(lambda x: x - X0[MINE], 1)]
    agree(hb.find_zero(terms, spread(X0)).x, exact.x)


def check_duals():
    def sets(matrix, place):
        return [hb.Kernel(matrix), hb.Composed(hb.Box(-9, 9), matrix), hb.Ball(place(V / 10), 1.5)]

    for count in (1, 3):
        exact = hb.project(X0, sets(DENSE, np.array)[:count], duals=True, rtol=1e-11)
        result = hb.project(spread(X0), sets(A, spread)[:count], duals=True, rtol=1e-10)
        for dual, serial in zip(result.duals, exact.duals, strict=True):
            agree(dual, serial)
        assert np.allclose(result.multipliers[0].asarray(), exact.multipliers[0])


def check_shape_and_precision():
    x0 = hb.mpi.from_local_parts(np.full((RANK + 1, 3), 5, np.float32))
    x = hb.project(x0, [hb.Box(0, 2), hb.Ball(0, 100)]).x
    assert (x.global_shape, x.dtype) == (x0.global_shape, np.float32)
    assert np.allclose(x.local_array, 2, atol=1e-4)
    assert (x0.local_array == 5).all()


def check_a_rank_with_nothing():
    x0 = hb.mpi.from_local_parts(np.full(4 * (RANK == 0), 5.0))
    centred = hb.Subspace(lambda x: x - COMM.allreduce(x.sum()) / 4)
    assert np.allclose(hb.project(x0, [hb.Box(0, 2), hb.Ball(0, 2)]).x.local_array, 1)
    assert np.allclose(hb.project(x0, [centred, centred], method="ryu").x.local_array, 0)


def check_one_ranks_failure_ends_all():
    def failing(fault):
        return lambda x, step: fault(x) if RANK == RANKS - 1 else x

    for fault, kind, words in [
        (lambda x: x * np.nan, ValueError, r"operators\[1\].*NaN"),
        (lambda x: x[1:], ValueError, "shape"),
        (lambda x: 1 // 0, ZeroDivisionError, "by zero"),
    ]:
        with pytest.raises(kind, match=words):
            hb.find_zero([hb.L1(), failing(fault)], spread(X0))
    with pytest.raises(ValueError, match="x0 contains NaN"):
        hb.project(pylops_mpi.DistributedArray.to_dist(np.r_[np.nan, X0[1:]]), [hb.Box(0, 1)])
    with pytest.raises(ValueError, match="does not fit"):
        hb.project(spread(X0), [hb.Box(np.zeros(SIZES[0] + (RANKS == 1)), 1)])
    with pytest.raises(hb.Infeasible):
        hb.project(spread(X0), [hb.Box(0, 1), hb.Box(spread(np.r_[2, 0 * X0[1:]]), 3)])
    result = hb.find_zero([hb.L1(), hb.Ball(3, 1)], spread(X0), callback=lambda s: RANK == 0)
    assert (result.status, result.iterations) == ("stopped", 0)


def check_refusals():
    for serial in [hb.Simplex(), hb.Kernel(DENSE), hb.Quadratic(np.eye(X0.size)), pyproximal.L1()]:
        with pytest.raises(TypeError, match=r"operators\[1\].*cannot run distributed"):
            hb.find_zero([hb.L1(), serial], spread(X0))
    with pytest.raises(TypeError, match="DistributedArray"):
        hb.project(X0, [hb.Kernel(A)])
    with pytest.raises(TypeError, match="x0 is distributed"):
        hb.Ryu([hb.Ball(), hb.Box()]).lift(spread(X0))
    with pytest.raises(ValueError, match="Gram"):
        hb.project(spread(X0), [hb.Box(0, 1, space=hb.Gram(np.eye(X0.size)))])
    with pytest.raises(TypeError, match="the one that is split"):
        hb.find_zero([hb.L1(), hb.L21()], spread(X0))
    if RANKS > 1:
        with pytest.raises(ValueError, match="distribute them as"):
            hb.project(pylops_mpi.DistributedArray.to_dist(X0), [hb.Kernel(A)])


def check_subclasses_are_right_or_refused():
    def logged(parent):
        return type("Logged", (parent,), {"project": lambda self, x: parent.project(self, x)})

    space, whole = hb.mpi.Distributed(), hb.Box(-9, 9)
    agree(hb.project(spread(X0), [logged(hb.Box)(0, 1), whole]).x, X0.clip(0, 1))
    ball = logged(hb.Ball)(space=space)
    agree(hb.project(spread(X0), [ball, whole]).x, X0 / np.linalg.norm(X0))
    for serial in [
        type("Centred", (hb.Box,), {"project": lambda self, x: x - x.mean()})(),
        logged(hb.Ball)(),
        logged(hb.Simplex)(),
        logged(hb.Simplex)(space=space),
        hb.Simplex(space=space),
        hb.calculus.translate(logged(hb.HalfSpace)(1.0), 1),
        hb.Intersection([logged(hb.Ball)()]),
    ]:
        with pytest.raises(TypeError, match=r"sets\[0\].*cannot run distributed"):
            hb.project(spread(X0), [serial, whole])


def check_an_overridden_inner_product():
    weights = 1 + W**2

    class Masses(hb.mpi.Distributed):
        def inner(self, x, y):
            return super().inner(x, weights[MINE] * y)

    def sets(space):
        return [hb.Ball(0, 1, space=space), hb.HalfSpace(1.0, -1, space=space)]

    agree(hb.project(spread(X0), sets(Masses())).x, hb.project(X0, sets(hb.Weighted(weights))).x)
    with pytest.raises(ValueError, match="another space"):
        hb.project(spread(X0), [*sets(Masses()), hb.Box()])


def check_arrays_split_along_another_axis():
    X, to_dist = RNG.standard_normal((6, 6)), pylops_mpi.DistributedArray.to_dist
    x = hb.project(to_dist(X, axis=1), [hb.Box(to_dist(X.T, axis=1)), hb.Ball(0, 99)]).x
    assert np.allclose(x.asarray(), np.maximum(X, X.T))
    with pytest.raises(ValueError, match="split differently"):
        hb.project(spread(X0), [hb.Box(hb.mpi.from_local_parts([1.0]))])
    D = pylops_mpi.MPIFirstDerivative((6, 6), kind="forward")
    for solve in [
        lambda: hb.project(to_dist(X, axis=1), [hb.Kernel(D)]),
        lambda: hb.project(to_dist(X), [hb.Box(to_dist(X, axis=1))]),
        lambda: hb.project(to_dist(X, axis=1), [hb.Ball(to_dist(X.ravel()))]),
        lambda: hb.AffineSet(D, to_dist(X, axis=1)),
        lambda: hb.Composed(hb.Box(to_dist(X, axis=1)), D),
    ]:
        with pytest.raises(ValueError, match="split differently"):
            solve()


def check_composed_gets_its_rows():
    def rows(y, step):
        assert y.shape == (6 // RANKS, 4)
        return y / (1 + step)

    D = pylops_mpi.MPIFirstDerivative((6, 4))
    x0 = pylops_mpi.DistributedArray.to_dist(np.zeros((6, 4)))
    assert hb.find_zero([hb.Box(1, 2), hb.Composed(rows, D, shape=(6, 4))], x0).converged
    if RANKS > 1:
        with pytest.raises(ValueError, match="whole rows"):
            hb.find_zero([hb.Box(1, 2), hb.Composed(rows, D, shape=(1, 24))], x0)


def check_dtypes_that_differ_between_ranks():
    sets = [hb.Ball(0, 1), hb.HalfSpace(1.0, -0.2)]
    for kinds in ["fdd", "dfD"]:
        parts = [part.astype(kind) for part, kind in zip(np.split(X0, ENDS), kinds, strict=False)]
        x = hb.project(hb.mpi.from_local_parts(parts[RANK]), sets).x
        assert len(set(COMM.allgather(x.dtype))) == 1
        assert np.allclose(x.asarray(), hb.project(np.concatenate(parts), sets).x, atol=1e-4)
    centre = V[MINE] * (1j if RANK == 0 else 1)  # a local part that is complex on one rank
    assert hb.project(spread(X0), [hb.Ball(centre, 1), hb.Ball(0, 9)]).x.dtype == complex
    bound = np.abs(V[MINE]).astype("f" if RANK == 0 else "d")
    assert hb.project(spread(X0), [hb.Box(None, bound), hb.Ball(0, 1)]).converged


def check_a_scalar_b_and_a_subcommunicator():
    agree(hb.project(spread(X0), [hb.AffineSet(A, 3)]).x, hb.AffineSet(DENSE, 3).project(X0))
    alone = COMM.Split(RANK, 0)
    D = pylops_mpi.MPIFirstDerivative(4, kind="forward", base_comm=alone)
    x0 = pylops_mpi.DistributedArray.to_dist(RANK + np.arange(4.0), base_comm=alone)
    for operator in 2.0 * D, (D + D).H.H, D.H @ D:
        assert np.allclose(hb.project(x0, [hb.Kernel(operator)]).x.local_array, RANK + 1.5)


def check_a_fault_in_one_ranks_part():
    first = np.r_[-1, 0 * X0[1:]]
    broken = hb.Kernel(A, preconditioner=lambda r: r * (np.nan if RANK == 0 else 1))
    for solve, words in [
        (lambda: hb.L1(spread(first)), "at least 0"),
        (lambda: hb.Box(0, spread(first)), "empty"),
        (lambda: hb.Box(spread(0 * X0), np.ones(SIZES[RANK] + 2 * (RANK == 0))), "lower has shape"),
        (lambda: hb.project(spread(X0), [broken]), "preconditioner's result contains NaN"),
    ]:
        with pytest.raises(ValueError, match=words):
            solve()


def on_ranks(blocks):
    return pylops_mpi.MPIBlockDiag([pylops.MatrixMult(blocks[RANK], dtype=blocks[RANK].dtype)])


def check_weights():
    weights = 1 + W**2

    def sets(space, matrix):
        return [
            hb.Kernel(matrix, space=space),
            hb.Box(-0.4, 0.4, space=space),
            hb.Ball(0, 1.5, space=space),
        ]

    exact = hb.project(X0, sets(hb.Weighted(weights), DENSE), rtol=1e-11).x
    for given in few(spread(weights), weights[MINE]):
        for method in few("auto", "ryu"):
            agree(
                hb.project(spread(X0), sets(hb.Weighted(given), A), method=method, rtol=1e-10).x,
                exact,
            )
    assert np.isclose(hb.Weighted(spread(weights)).norm(spread(X0)) ** 2, weights @ X0**2)
    with pytest.raises(ValueError, match="positive"):
        hb.Weighted(spread(np.r_[-1, weights[1:]]))


def check_quadratic_terms_and_metrics():
    blocks = [B.T @ B + np.eye(B.shape[1]) for B in BLOCKS]
    P, whole, diagonal = on_ranks(blocks), scipy.linalg.block_diag(*blocks), blocks[RANK].diagonal()
    jacobi = on_ranks([np.diag(1 / B.diagonal()) for B in blocks])
    box, b = hb.Box(-0.3, 0.3), hb.mpi.from_local_parts(BLOCKS[RANK] @ V[MINE])
    exact = hb.find_zero(
        [hb.Quadratic(whole, W), hb.LeastSquares(DENSE, DENSE @ V), box], 0 * X0, rtol=1e-11
    ).x
    for B in few(jacobi, None, lambda r: r / diagonal):
        terms = [hb.Quadratic(P, spread(W), preconditioner=B), hb.LeastSquares(A, b), box]
        for method in few("auto", "campoy"):
            agree(hb.find_zero(terms, spread(0 * X0), method=method, rtol=1e-10).x, exact)

    def sets(space, matrix):
        return [hb.Kernel(matrix, space=space), hb.Box(-0.4, 0.4, space=space)]

    for count in (1, 2) if RANKS == 1 else [1]:
        exact = hb.project(X0, sets(hb.Gram(whole), DENSE)[:count], rtol=1e-11).x
        space = hb.Gram(P, preconditioner=jacobi if count == 1 else None)
        agree(hb.project(spread(X0), sets(space, A)[:count], rtol=1e-10).x, exact)
    for make in hb.Quadratic, lambda M: hb.Ball(space=hb.Gram(M)):
        with pytest.raises(ValueError, match="positive"):
            hb.find_zero([make(on_ranks([B - 2 * np.eye(len(B)) for B in blocks]))], spread(X0))


def check_vectors_along_an_axis():
    class Discs(hb.Projector):
        group_axis = 1

        def project(self, p):
            return p / np.maximum(np.linalg.norm(p, axis=1, keepdims=True), 1)

    Y = np.column_stack([X0, V, W])

    def terms(place):
        return [
            hb.SquaredDistance(place(Y)),
            hb.L21(0.3, axis=1),
            hb.Ball(0.2, place(1 + V**2), axis=1),
            Discs(),
        ]

    exact = hb.find_zero(terms(np.array), 0 * Y, rtol=1e-11).x
    agree(hb.find_zero(terms(spread), spread(0 * Y), rtol=1e-10).x, exact)


def check_total_variation_by_every_scheme():
    Y, to_dist = RNG.standard_normal((6, 4)), pylops_mpi.DistributedArray.to_dist
    serial = hb.Composed(hb.L21(0.3), pylops.Gradient(Y.shape, kind="forward"))
    exact = hb.find_zero([hb.SquaredDistance(Y), serial], Y, rtol=1e-10).x
    variation = hb.Composed(hb.L21(0.3), pylops_mpi.MPIGradient(Y.shape, kind="forward"))
    for method in few("auto", "malitsky-tam", "ryu"):
        x = hb.find_zero(
            [hb.SquaredDistance(to_dist(Y)), variation], to_dist(Y), method=method, rtol=1e-5
        ).x
        assert np.abs(x.asarray() - exact).max() <= 1e-4


def check_an_operator_that_is_complex_on_one_rank():
    blocks = [BLOCKS[0] + 1j * BLOCKS[0][::-1] ** 2, *BLOCKS[1:]]
    whole, x0 = scipy.linalg.block_diag(*blocks), X0 + 1j * V
    agree(hb.project(spread(x0), [hb.Kernel(on_ranks(blocks))]).x, hb.Kernel(whole).project(x0))

    def terms(matrix):
        return [hb.LeastSquares(matrix, 1.0), hb.SquaredDistance(0.0), hb.Box(0)]

    exact = hb.find_zero(terms(whole), 0 * X0, rtol=1e-11).x
    agree(hb.find_zero(terms(on_ranks(blocks)), spread(0 * X0), rtol=1e-10).x, exact)


def check_only_rank_zero_shows_progress():
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        hb.project(spread(X0), [hb.Box(0, 1), hb.Ball()], progress=True)
    assert bool(shown.getvalue()) == (RANK == 0)


if __name__ == "__main__":
    checks = [check for name, check in list(globals().items()) if name.startswith("check_")]
    for check in checks:
        check()
    if COMM.allreduce(1) == RANKS and RANK == 0:
        print(f"{len(checks)} checks passed")
