"""Many points onto the same sets, beside OSQP with updates and loops written by hand."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

import hilbert as hb

from ..divergence_free_flow import factored_by_scipy
from .harness import Case, Settings, search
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
    import osqp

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


def largest_error(X: np.ndarray, exact: np.ndarray) -> Callable:
    """Return the map from answers to their largest error, relative to each point's length."""
    return lambda found: (np.linalg.norm(found - exact, axis=1) / np.linalg.norm(X, axis=1)).max()


def cases(settings: Settings) -> Iterator[Case]:
    """Yield two dense problems and a sparse one."""
    count = max(1000 // settings.shrink, 10)
    tight = partial(by_osqp, eps_abs=1e-9, eps_rel=1e-9, max_iter=10**5)
    for name, spread in ("20 equations and a box, 100", 1), ("The same from 10 times as far", 10):
        build = partial(dense_problem, count, spread)
        exact = exactly(build())
        peers = {"OSQP with updates": tight}
        if spread == 1:  # from further away, no step brings this loop to 1e-8
            peers["Douglas–Rachford in NumPy, tuned"] = tuned_by_hand(build(), exact)
            peers["hilbert, point by point"] = looped
        yield Case(name, build, batched, peers, largest_error(build()[0], exact))

    build = partial(sparse_problem, count, settings.side(20_200))
    X, _ = problem = build()
    peers = {"SciPy's `splu` on blocks of 16, tuned": partial(by_block_solve, width=16)}
    error = largest_error(X, by_block_solve(problem, rounds=2))
    yield Case(f"Flow, {X.shape[1]:,}", build, onto_kernels, peers, error)


def run(settings: Settings) -> None:
    """Print the table."""
    settings.report("1000 points", cases(settings))
