"""Many points onto the same sets, beside OSQP with updates and loops written by hand."""

from functools import partial

import numpy as np
import osqp
import scipy.sparse as sp

import hilbert as hb

from ..divergence_free_flow import factored_by_scipy
from .harness import row, search, table
from .programs import Program
from .solvers import by_piqp, columns
from .workloads import flow_blocks


def dense_problem(count: int, spread: float):
    """Return points in R¹⁰⁰, and 20 equations that meet the unit box."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((20, 100))
    return spread * rng.standard_normal((count, 100)), A, A @ rng.uniform(0.2, 0.8, 100)


def batched(problem):
    """One call."""
    X, A, b = problem
    return hb.project(X, [hb.AffineSet(A, b), hb.Box(0, 1)], batch=True).x


def looped(problem):
    """One `Intersection`, and a call for each point."""
    X, A, b = problem
    return np.array(list(map(hb.Intersection([hb.AffineSet(A, b), hb.Box(0, 1)]).project, X)))


def by_osqp(problem, **settings):
    """One set-up, and a new linear term for each point."""
    (X, A, b), solver = problem, osqp.OSQP()
    rows, low, high = np.vstack([A, np.eye(100)]), np.r_[b, np.zeros(100)], np.r_[b, np.ones(100)]
    solver.setup(columns(sp.eye(100)), -X[0], columns(rows), low, high, verbose=False, **settings)
    found = np.empty_like(X)
    for k, x in enumerate(X):
        solver.update(q=-x)
        found[k] = solver.solve(raise_error=False).x
    return found


def by_douglas_rachford(problem, iterations, step, callback=None):
    """All points at once, between the box with the distance and the equations, with λ = 0.9."""
    X, A, b = problem
    Q, R = np.linalg.qr(A.T)
    offset, anchor, z = np.linalg.solve(R.T, b), X * (step / (1 + step)), np.zeros_like(X)
    for _ in range(iterations):
        x = np.clip(z / (1 + step) + anchor, 0, 1)
        move = x - z
        move -= ((x + move) @ Q - offset) @ Q.T
        z += 1.8 * move
        if callback:
            callback(x)
    return x


def tuned_by_hand(problem, exact):
    """Return that loop with the step and the iterations that first bring every point to 1e-8."""
    bounds = 1e-8 * np.linalg.norm(problem[0], axis=1)
    runs = (partial(by_douglas_rachford, problem, step=2.0**-k) for k in np.arange(0, 7, 0.5))
    best, count = search(runs, lambda x: all(np.linalg.norm(x - exact, axis=1) <= bounds), 5000)
    return partial(by_douglas_rachford, iterations=count, **best.keywords)


def exactly(problem):
    """Return clip(x − Aᵀv) for the v that PIQP's answer gives, after Newton steps on it."""
    (X, A, b), found = problem, []
    sets = sp.csr_array(A), b, b, np.zeros(100), np.ones(100)
    for x in X:
        y = by_piqp(Program(sp.eye(100), -x, *sets), np.inf, 1e-13)[0]
        free = np.abs(y - 0.5) < 0.5 - 1e-7
        v = np.linalg.lstsq(A[:, free].T, (x - y)[free], rcond=None)[0]
        for _ in range(3):
            y, free = (x - v @ A).clip(0, 1), np.abs(x - v @ A - 0.5) < 0.5
            v += np.linalg.lstsq(A[:, free] @ A[:, free].T, A @ y - b, rcond=None)[0]
        found.append(y)
    return np.array(found)


def sparse_problem(count: int, unknowns: int):
    """Return points, and the three matrices of the flow."""
    rng = np.random.default_rng(0)
    matrices = flow_blocks(unknowns, rng)
    return rng.standard_normal((count, matrices[0].shape[1])), matrices


def onto_kernels(problem):
    """One call."""
    return hb.project(problem[0], list(map(hb.Kernel, problem[1])), batch=True).x


def by_block_solve(problem, width: int | None = None, rounds: int = 1):
    """SuperLU on AAᵀ with the options that suit it, and `width` right-hand sides at a time."""
    X, (A, solve) = problem[0], factored_by_scipy(sp.vstack(problem[1], format="csr"))
    found, width = X.copy(), width or len(X)
    for first in list(range(0, len(X), width)) * rounds:
        part = found[first : first + width]
        part -= (A.T @ solve(A @ part.T)).T
    return found


def small_points(count: int):
    """Return points in R³."""
    return np.random.default_rng(0).standard_normal((count, 3))


def onto_ball_and_box(X):
    """One call; only the count of iterations is sent back."""
    return hb.project(X, [hb.Ball(0, 1), hb.Box(0, 0.8)], batch=True).iterations


def batches(settings):
    """Print the time for all the points, and the largest error relative to each one's length."""
    count = max(1000 // settings.shrink, 10)
    table("Many points", "problem", "solver", "seconds", "error", "time / ours")

    def compare(name, build, exact, solvers):
        lengths, runs = np.linalg.norm(build()[0], axis=1), settings.compare(build, solvers)
        for label, run in runs.items():
            error = (np.linalg.norm(run.value - exact, axis=1) / lengths).max()
            row(name, label, run.seconds, f"{error:.0e}", run.seconds / runs["hilbert"].seconds)

    tight = partial(by_osqp, eps_abs=1e-9, eps_rel=1e-9, max_iter=10**5)
    for spread in (1, 10):
        build = partial(dense_problem, count, spread)
        exact = exactly(build())
        solvers = {
            "hilbert": batched,
            "Douglas-Rachford by hand, searched": tuned_by_hand(build(), exact),
            "OSQP, to 1e-9": tight,
            "OSQP, to 1e-9, checked every 5 iterations": partial(tight, check_termination=5),
            "OSQP, to 1e-5, polished": partial(tight, eps_abs=1e-5, eps_rel=1e-5, polishing=True),
        }
        solvers |= {"hilbert, point by point": looped} if spread == 1 else {}
        compare(f"equations and a box, points of size {spread}", build, exact, solvers)
    build = partial(sparse_problem, count, 20_200 // int(settings.shrink**0.5))
    solvers = {
        "hilbert": onto_kernels,
        "`splu`, blocks of 16": partial(by_block_solve, width=16),
        "`splu`, one block": by_block_solve,
    }
    name = f"flow, {build()[0].shape[1]:,} unknowns"
    compare(name, build, by_block_solve(build(), rounds=2), solvers)
    run = settings.measure(partial(small_points, 10**6 // settings.shrink), onto_ball_and_box)
    print(
        f"\nPoints in R³ onto a ball and a box: {run.seconds:.1f} s, {run.added_megabytes:.0f} MB"
    )
