"""The calls that give a quadratic program to hilbert, SCS, OSQP and PIQP."""

import contextlib
import io
import time

import numpy as np
import piqp
import scipy.sparse as sp

import hilbert as hb

from .programs import Program

TOLERANCE = 1e-8


def columns(matrix) -> sp.csc_matrix:
    """Return a matrix in the form that the compiled solvers take."""
    matrix = sp.csc_matrix(matrix).sorted_indices()
    matrix.indices, matrix.indptr = matrix.indices.astype("i"), matrix.indptr.astype("i")
    return matrix


# Each returns x, and whether the solver claims success within the time.


def by_hilbert(qp: Program, seconds: float, is_projection=False) -> tuple[np.ndarray, bool]:
    """Solve with the defaults; by `project` if P is the identity."""
    options = {"strict": False, "time_limit": seconds}
    if is_projection:
        result = hb.project(-qp.q, qp.sets(), **options)
    else:
        result = hb.find_zero(qp.operators(), np.zeros(qp.q.size), **options)
    return result.x, result.converged


def by_scs(qp: Program, seconds: float) -> tuple[np.ndarray, bool]:
    """Solve with a zero cone for the equations, and a row for each finite side of the rest."""
    import scs

    A, low, high = qp.all_rows()
    fixed = low == high
    above, below = np.isfinite(high) & ~fixed, np.isfinite(low) & ~fixed
    data = {
        "P": columns(sp.triu(qp.P)),
        "c": qp.q,
        "A": columns(sp.vstack([A[fixed], A[above], -A[below]])),
        "b": np.r_[low[fixed], high[above], -low[below]],
    }
    cones = {"z": int(fixed.sum()), "l": int(above.sum() + below.sum())}
    limits = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "time_limit_secs": seconds}
    found = scs.solve(data, cones, verbose=False, max_iters=10**7, **limits)
    return found["x"], found["info"]["status"] == "solved"


def by_osqp(qp: Program, seconds: float) -> tuple[np.ndarray, bool]:
    """Solve with polishing."""
    import osqp

    (A, low, high), solver = qp.all_rows(), osqp.OSQP()
    limits = {"eps_abs": TOLERANCE, "eps_rel": TOLERANCE, "time_limit": seconds, "max_iter": 10**7}
    solver.setup(
        columns(qp.P), qp.q, columns(A), low, high, verbose=False, polishing=True, **limits
    )
    with contextlib.redirect_stdout(io.StringIO()):  # polishing prints, whatever `verbose` says
        found = solver.solve(raise_error=False)
    return found.x, found.info.status == "solved"


def by_piqp(qp: Program, seconds: float, tolerance: float = TOLERANCE) -> tuple[np.ndarray, bool]:
    """Solve by an interior-point method, which has no time limit of its own."""
    solver, fixed, start = piqp.SparseSolver(), qp.low == qp.high, time.perf_counter()
    rest = ~fixed & (np.isfinite(qp.low) | np.isfinite(qp.high))
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tolerance)
    solver.settings.max_iter = 500
    equations, rows = columns(qp.A[fixed]), columns(qp.A[rest])
    sides = qp.low[rest], qp.high[rest], qp.lower, qp.upper
    solver.setup(columns(qp.P), qp.q, equations, qp.low[fixed], rows, *sides)
    solved = solver.solve() == piqp.PIQP_SOLVED
    return np.array(solver.result.x), solved and time.perf_counter() - start <= seconds


SOLVERS = {"hilbert": by_hilbert, "SCS": by_scs, "OSQP": by_osqp, "PIQP": by_piqp}
