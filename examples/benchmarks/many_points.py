"""Many points onto the same sets, beside OSQP with updates and a block solve by hand."""

from functools import partial

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import hilbert as hb

from .harness import measure, row, table
from .solvers import Program, by_piqp, columns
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
    import osqp

    (X, A, b), solver = problem, osqp.OSQP()
    rows, low, high = np.vstack([A, np.eye(100)]), np.r_[b, np.zeros(100)], np.r_[b, np.ones(100)]
    solver.setup(columns(sp.eye(100)), -X[0], columns(rows), low, high, verbose=False, **settings)
    found = np.empty_like(X)
    for k, x in enumerate(X):
        solver.update(q=-x)
        found[k] = solver.solve(raise_error=False).x
    return found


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
    X, A = problem[0], sp.vstack(problem[1], format="csr")
    A = sp.diags_array(1 / spla.norm(A, axis=1)) @ A
    gram = sp.csc_matrix(A @ A.T + 1e-13 * sp.eye_array(A.shape[0]))
    solve = spla.splu(gram, "MMD_AT_PLUS_A", 0, relax=1, options={"SymmetricMode": True}).solve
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
    tight = partial(by_osqp, eps_abs=1e-9, eps_rel=1e-9, max_iter=10**5)
    peers = {
        "OSQP, to 1e-9": tight,
        "OSQP, to 1e-9, checked every 5 iterations": partial(tight, check_termination=5),
        "OSQP, to 1e-5 and polished": partial(tight, eps_abs=1e-5, eps_rel=1e-5, polishing=True),
        "hilbert, point by point": looped,
    }
    cases = [
        (
            f"equations and a box, points of size {s}",
            partial(dense_problem, count, s),
            batched,
            peers,
            exactly,
        )
        for s in (1, 10)
    ]
    peers = {
        "`splu`, one block": by_block_solve,
        "`splu`, blocks of 16": partial(by_block_solve, width=16),
    }
    cases += [
        (
            f"flow, {n:,} unknowns",
            partial(sparse_problem, count, n),
            onto_kernels,
            peers,
            partial(by_block_solve, rounds=2),
        )
        for n in (2112, 20_200)
    ]
    for name, build, ours, peers, reference in cases:
        exact, lengths, first = reference(build()), np.linalg.norm(build()[0], axis=1), None
        for label, solve in ({"hilbert": ours} | peers).items():
            run = measure(
                build, solve, 1 if solve is looped else settings.repeats, HILBERT_CHOLMOD="0"
            )
            first, error = first or run, (np.linalg.norm(run.value - exact, axis=1) / lengths).max()
            row(name, label, run.seconds, f"{error:.0e}", run.seconds / first.seconds)
    run = measure(partial(small_points, 10**6 // settings.shrink), onto_ball_and_box)
    print(
        f"\nPoints in R³ onto a ball and a box: {run.seconds:.1f} s, {run.added_megabytes:.0f} MB"
    )
