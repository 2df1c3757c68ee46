"""Time and work under refinement of a mesh, beside one linear solve with its stiffness matrix."""

import time
from collections.abc import Callable
from functools import partial
from unittest.mock import patch

import numpy as np
import pyamg
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import cg, splu
from skfem.models import laplace, unit_load

import hilbert as hb
from hilbert.linsolve import factor

from ..obstacle_3d import discretise
from ..torsion import gradient_matrix
from .harness import Settings, row, table

# The seconds of one linear solve and of the whole problem, and the work in words.
Timing = tuple[float, float, str]


def _seconds(action: Callable) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def _square(cells: int) -> tuple[skfem.Basis, np.ndarray, sp.csr_array, np.ndarray]:
    """Return the basis, the inner nodes, and on them the stiffness matrix and a unit load."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    inner = mesh.interior_nodes()
    K = sp.csr_array(laplace.assemble(basis))[inner][:, inner]
    K.eliminate_zeros()
    return basis, inner, K, unit_load.assemble(basis)[inner]


def _with_factors(K: sp.csr_array, load: np.ndarray, solve: Callable) -> Timing:
    options = {"relax": 1, "panel_size": 2, "options": {"SymmetricMode": True}}
    linear = _seconds(lambda: splu(sp.csc_array(K), "MMD_AT_PLUS_A", 0, **options).solve(load))
    with patch.object(factor, "splu", wraps=splu) as counted:
        seconds = _seconds(solve)
    return linear, seconds, f"{counted.call_count} factors"


def obstacle(cells: int) -> Timing:
    """Project 0 in H¹₀ onto the functions above a hump."""
    basis, inner, K, load = _square(cells)
    x, y = basis.mesh.p[:, inner]
    hump = 0.3 - 4 * ((x - 0.4) ** 2 + (y - 0.5) ** 2)
    return _with_factors(K, load, lambda: hb.project(0 * x, [hb.Box(hump, space=hb.Gram(K))]))


def torsion(cells: int) -> Timing:
    """Minimise the energy with a gradient of length at most 1 on each triangle."""
    basis, inner, K, load = _square(cells)
    G = gradient_matrix(basis)[:, inner]

    def solve() -> None:
        slopes = hb.Composed(hb.Ball(0, 1, axis=0), G, shape=(2, basis.nelems))
        hb.find_zero([hb.Quadratic(K, -10 * load), slopes], 0 * load)

    return _with_factors(K, load, solve)


def obstacle_in_a_cube(cells: int) -> Timing:
    """Solve the example's problem. Both times include the set-up of the multigrid cycle."""
    K, load, r = discretise(cells)
    start = time.perf_counter()
    cycle = pyamg.smoothed_aggregation_solver(K).aspreconditioner()
    set_up = time.perf_counter() - start
    linear = _seconds(lambda: cg(K, load, rtol=1e-10, M=cycle))
    cycles = 0

    def counted(residual: np.ndarray) -> np.ndarray:
        nonlocal cycles
        cycles += 1
        return cycle @ residual

    def solve() -> None:
        energy = hb.Quadratic(K, -load, preconditioner=counted)
        hb.find_zero([energy, hb.Box(0.5 - 2 * r**2)], 0 * r)

    seconds = _seconds(solve)
    return set_up + linear, set_up + seconds, f"{cycles} cycles"


PROBLEMS = [
    ("Obstacle in H¹₀", obstacle, 2, (64, 128, 256, 512)),
    ("Torsion", torsion, 2, (64, 128, 256, 512)),
    ("Obstacle in a cube", obstacle_in_a_cube, 3, (26, 48, 72, 101)),
]


def under_refinement(settings: Settings) -> None:
    """Print the table."""
    table("Under refinement", "Problem", "Unknowns", "Seconds", "Work", "In linear solves")
    for name, problem, dimension, sizes in PROBLEMS:
        for cells in [14] if settings.quick else sizes:
            build = partial(int, cells)
            runs = [settings.measure(build, problem).value for _ in range(settings.repeats)]
            linear, seconds, work = map(min, zip(*runs, strict=True))
            row(name, f"{(cells - 1) ** dimension:,}", seconds, work, seconds / linear)
