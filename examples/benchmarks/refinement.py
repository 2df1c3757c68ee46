"""Time and work under refinement of a mesh."""

from functools import partial
from unittest.mock import patch

import numpy as np
from scipy.sparse.linalg import splu

from hilbert.linsolve import factor

from ..obstacle_3d import discretise
from . import fields
from .harness import Settings, row, table


def count_factors(solve, problem) -> str:
    """Solve, and return the number of factorisations."""
    with patch.object(factor, "splu", wraps=splu) as counted:
        solve(problem)
    return f"{counted.call_count} factors"


def count_cycles(problem) -> str:
    """Solve the problem in the cube, and return the number of multigrid cycles."""
    cycle = fields.multigrid_cycle(problem[0])
    cycles = 0

    def counted(residual: np.ndarray) -> np.ndarray:
        nonlocal cycles
        cycles += 1
        return cycle @ residual

    fields.cube_by_hilbert(problem, lambda _: counted)
    return f"{cycles} cycles"


OBSTACLE = fields.make_obstacle, partial(count_factors, fields.obstacle_by_hilbert)
TORSION = fields.make_torsion, partial(count_factors, fields.torsion_by_hilbert)
PROBLEMS = [
    ("Obstacle in H¹₀", *OBSTACLE, 2, (128, 256, 512)),
    ("Torsion", *TORSION, 2, (64, 128, 256)),
    ("Obstacle in a cube", discretise, count_cycles, 3, (26, 48, 101)),
]


def run(settings: Settings) -> None:
    """Print the table."""
    table("Under refinement", "Problem", "Unknowns", "Seconds", "Peak MB", "Work")
    for name, make, solve, dimension, sizes in PROBLEMS:
        for cells in [14] if settings.quick else sizes:
            best = settings.compare(partial(make, cells), {"hilbert": solve})["hilbert"]
            unknowns = f"{(cells - 1) ** dimension:,}"
            row(name, unknowns, best.seconds, round(best.megabytes), best.value)
