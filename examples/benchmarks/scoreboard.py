"""How many public quadratic programs each solver gets right in three seconds, and how fast."""

import statistics
import time
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from .harness import Settings, row, table
from .programs import Program, load
from .solvers import SOLVERS, by_hilbert, by_piqp

SECONDS, ACCURACY, SHIFT = 3.0, 1e-6, 0.01


def as_projection(qp: Program) -> Program:
    """Return the projection of a random point onto the program's polyhedron."""
    point = np.random.default_rng(0).uniform(-1, 1, qp.q.size)
    return replace(qp, P=sp.eye_array(point.size, format="csr"), q=-point, r=0.0)


def error_in_value(qp: Program, x: np.ndarray, exact: np.ndarray) -> float:
    """Return the error in the objective or the constraints; a program's x need not be unique."""
    size = max(exact @ (qp.P @ exact) / 2, abs(qp.q @ exact), 1e-9)
    return np.max([abs(qp.objective(x) - qp.objective(exact)) / size, qp.violation(x)])


def error_in_x(qp: Program, x: np.ndarray, exact: np.ndarray) -> float:
    """Return the error of a projection, relative to the longer of the point and the answer."""
    return np.linalg.norm(x - exact) / max(map(np.linalg.norm, (exact, qp.q)))


def solve_each(solve, problems: list[Program]) -> list[tuple[np.ndarray, bool, float]]:
    """Return x, the claim of success and the seconds for each problem."""
    answers = []
    for qp in problems:
        start = time.perf_counter()
        answers.append((*solve(qp, SECONDS), time.perf_counter() - start))
    return answers


def run(settings: Settings) -> None:
    """Print the counts and the shifted geometric mean of the times, with 3 s for a failure."""
    if not (folder := settings.folder("qp-general")):
        return
    names = ["HS118"] if settings.quick else sorted(path.stem for path in folder.glob("*.mat"))
    programs = [load(folder, name) for name in names]
    # At 1e-8, PIQP leaves errors above 1e-6 in x, and more digits cost it little.
    peers = SOLVERS | {"PIQP": partial(by_piqp, tolerance=1e-11)}
    table(f"{len(names)} quadratic programs", "Problems", "Solver", "Solved", "Wrong", "Mean ms")
    for title, problems, error, solvers in [
        ("programs", programs, error_in_value, peers),
        (
            "projections",
            list(map(as_projection, programs)),
            error_in_x,
            peers | {"hilbert": partial(by_hilbert, is_projection=True)},
        ),
    ]:
        references = [by_piqp(qp, np.inf, 1e-11) for qp in problems]
        if not all(solved for _, solved in references):
            raise SystemExit("PIQP has not found every reference")
        passes = {label: partial(solve_each, solve) for label, solve in solvers.items()}
        for label, best in settings.compare(partial(list, problems), passes).items():
            times, solved, wrong = [], 0, 0
            for qp, (exact, _), (x, claimed, seconds) in zip(
                problems, references, best.value, strict=True
            ):
                right = claimed and error(qp, x, exact) <= ACCURACY
                solved += right
                wrong += claimed and not right
                times.append(seconds if right else SECONDS)
            mean = statistics.geometric_mean(np.add(times, SHIFT)) - SHIFT
            row(title, label, solved, wrong, round(1e3 * mean))
