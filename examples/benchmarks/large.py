"""Comparisons that take too long for the headline: large programs, a large image, and CHOLMOD."""

import importlib.util
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from .. import velocity_model
from . import images, projections
from .harness import Case, Settings, row, table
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


def large_programs(settings: Settings) -> None:
    """Print the times, and each solver's distance from our answer."""
    depth = settings.side(250)
    ours, peer = (partial(SOLVERS[name], seconds=SECONDS) for name in ("hilbert", "PIQP"))
    membrane = partial(obstacle, settings.side(512))
    table("Large programs", "Problem, unknowns", "Solver", "Seconds", "Distance from ours")
    for name, build, solve, as_program in [
        ("Obstacle", membrane, ours, membrane),
        ("Velocity", partial(model, depth), projected, partial(lifted, depth)),
    ]:
        runs = settings.compare(build, {"hilbert": solve})
        runs |= settings.compare(as_program, {"PIQP": peer})
        x = runs["hilbert"].value[0]
        for label, best in runs.items():
            found, is_solved = best.value
            distance = np.linalg.norm(found[: x.size] - x) / np.linalg.norm(x)
            solver = label if is_solved else f"{label}, unfinished"
            row(f"{name}, {x.size:,}", solver, best.seconds, f"{distance:.0e}")


def cases(settings: Settings) -> Iterator[Case]:
    """Yield the image, and the flow if CHOLMOD is installed."""
    image = partial(images.denoising, settings.side(1024))
    yield images.to_accuracy("Denoising", image, images.BY_HAND)
    if importlib.util.find_spec("sksparse"):
        ours = {"hilbert with CHOLMOD": projections.by_hilbert}
        peers = ours | {"CHOLMOD, tuned": projections.by_cholmod}
        yield projections.case("flow", 1_049_800 // settings.shrink, peers)


def run(settings: Settings) -> None:
    """Print both tables."""
    large_programs(settings)
    settings.report("A large image, and CHOLMOD", cases(settings))
