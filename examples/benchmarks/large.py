"""Large programs on meshes, beside SCS, OSQP and PIQP."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from .. import velocity_model
from .harness import row, table
from .programs import Program
from .solvers import SOLVERS

SECONDS = 120


def obstacle(n: int) -> Program:
    """Return a loaded membrane over a paraboloid, on a square with n cells along each side."""
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n - 1, n - 1))
    squares, size = (np.arange(1, n) / n - 0.5) ** 2, (n - 1) ** 2
    floor = 0.2 - 3 * np.add.outer(squares, squares).ravel()
    K, load, none = sp.csr_array(sp.kronsum(second, second)), np.full(size, 5 / n**2), np.zeros(0)
    return Program(K, load, sp.csr_array((0, size)), none, none, floor, np.full(size, np.inf))


def model(depth: int) -> velocity_model.Model:
    """Return the problem of the example."""
    return velocity_model.make(depth, int(1.6 * depth))[0]


def lifted(depth: int) -> Program:
    """Return that problem in km/s, with an unknown t ≥ |difference| for each sideways one.

    The differences downwards are not negative, so their ℓ¹ norm is linear.
    """
    m = model(depth)
    n, k, slope = m.noisy.size, m.across.shape[0], velocity_model.STEEPEST / 1e3
    total = sp.csr_array(m.down.sum(axis=0).reshape(1, n)), sp.csr_array(np.ones((1, k)))
    blocks = [[m.down, None], [m.across, sp.eye_array(k)], [-m.across, sp.eye_array(k)], total]
    A = sp.block_array(blocks, format="csr")
    low, high = np.zeros(A.shape[0]), np.full(A.shape[0], np.inf)
    low[-1], high[-1] = -np.inf, m.radius / 1e3
    lower = np.r_[np.full(n, velocity_model.SLOWEST / 1e3), np.full(k, -np.inf)]
    upper = np.r_[np.full(n, velocity_model.FASTEST / 1e3), np.full(k, slope)]
    P = sp.diags_array(np.r_[np.ones(n), np.zeros(k)], format="csr")
    return Program(P, np.r_[-m.noisy.ravel() / 1e3, np.zeros(k)], A, low, high, lower, upper)


def projected(m: velocity_model.Model) -> tuple[np.ndarray, bool]:
    """Solve as the example does, and return km/s."""
    result = m.project(strict=False)
    return result.x.ravel() / 1e3, result.converged


def large_programs(settings):
    """Print the times, and each solver's distance from our answer."""
    shrink = int(settings.shrink**0.5)
    cases = [("obstacle", partial(obstacle, n // shrink), None) for n in (256, 512)]
    cases.append(("velocity", partial(lifted, 250 // shrink), partial(model, 250 // shrink)))
    table("large", "problem", "solver", "seconds", "distance from ours", "time / ours")
    for name, build, own in cases:
        calls = {label: partial(solve, seconds=SECONDS) for label, solve in SOLVERS.items()}
        ours = {"hilbert": projected if own else calls["hilbert"]}
        runs = settings.compare(own or build, ours) | settings.compare(
            build, {"PIQP": calls["PIQP"]}
        )
        # The long runs of SCS and OSQP are made only once.
        runs |= {peer: settings.measure(build, calls[peer]) for peer in ("SCS", "OSQP")}
        x = runs["hilbert"].value[0]
        for label, run in runs.items():
            distance = np.linalg.norm(run.value[0][: x.size] - x) / np.linalg.norm(x)
            label += "" if run.value[1] else ", unfinished"
            ratio = run.seconds / runs["hilbert"].seconds
            row(f"{name}, {x.size:,}", label, run.seconds, f"{distance:.0e}", ratio)
