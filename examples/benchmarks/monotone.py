"""Quadratic programs beside their peers, and the schemes for many operators."""

import statistics
from functools import partial

import numpy as np
import osqp
import pyproximal
import scipy.sparse as sp
from pyproximal.optimization.primal import PPXA

import hilbert as hb

from .harness import median_time, row, table
from .qp import OPTIMA, load

ACCURACY = 1e-6
PPXA_LIMIT = 5000


class Prox(pyproximal.ProxOperator):
    """A resolvent as pyproximal takes it."""

    def __init__(self, resolve):
        super().__init__()
        self.resolve = resolve

    def __call__(self, x):
        return 0.0  # only logged, since no tolerance is given

    def prox(self, x, tau):
        return self.resolve(x, tau)


class Reached(Exception):
    """Ends a pyproximal run from its callback."""


def by_ppxa(qp, iterations, callback=None):
    """PPXA with step 1 on the same resolvents."""
    return PPXA(
        [Prox(A.resolve) for A in qp.operators()],
        np.zeros(qp.q.size),
        1.0,
        niter=iterations,
        callback=callback,
    )


def by_hilbert(qp, **options):
    """`find_zero`."""
    return hb.find_zero(qp.operators(), np.zeros(qp.q.size), **options)


def by_osqp(qp):
    """OSQP, with the bounds that are finite."""
    bounded, solver = np.isfinite(qp.lower) | np.isfinite(qp.upper), osqp.OSQP()
    rows = sp.vstack([qp.A, sp.eye_array(qp.q.size, format="csr")[np.flatnonzero(bounded)]])
    solver.setup(
        sp.csc_matrix(qp.P), qp.q, sp.csc_matrix(rows),
        np.r_[qp.b, qp.lower[bounded]], np.r_[qp.b, qp.upper[bounded]],
        eps_abs=1e-7, eps_rel=1e-7, max_iter=100_000, verbose=False,
    )  # fmt: skip
    return solver.solve(raise_error=False).x


def first_hit(run, good, limit):
    """Return the first iteration, shown to a callback, whose point is good; else `limit`."""
    seen = 0

    def watch(x):
        nonlocal seen
        seen += 1
        if good(x):
            raise Reached

    try:
        run(limit, callback=watch)
    except Reached:
        return seen
    return limit


def quadratic_programs(settings):
    """Print calls and times. PPXA is stopped by the true error, and hilbert by its own estimate."""
    if settings.data is None:
        print("\nqp: skipped; give the folder that holds qp/ by --data or HILBERT_DATA")
        return
    columns = (
        "calls",
        "ms",
        "error",
        "calls to 1e-6",
        "PPXA calls",
        "PPXA ms",
        "OSQP ms",
        "OSQP error",
    )
    table("qp", "problem", *columns)
    shares, speedups, versus_osqp = [], [], []
    for name in OPTIMA if settings.shrink == 1 else ["GENHS28"]:
        qp = load(settings.data / "qp", name)

        def error(x, qp=qp, name=name):
            return max(abs(qp.objective(x) / OPTIMA[name] - 1), qp.violation(x))

        result = by_hilbert(qp)
        early = (
            by_hilbert(qp, callback=lambda state: bool(error(state.x) <= ACCURACY)).iterations + 1
        )
        needed = first_hit(partial(by_ppxa, qp), lambda x: error(x) <= ACCURACY, PPXA_LIMIT)
        solves = partial(by_hilbert, qp), partial(by_ppxa, qp, needed), partial(by_osqp, qp)
        ours, theirs, best = (1e3 * median_time(solve, settings.repeats) for solve in solves)
        more = "> " * (needed == PPXA_LIMIT)
        row(
            name, result.iterations + 1, ours, f"{error(result.x):.0e}", early,
            f"{more}{needed}", f"{more}{theirs:.0f}", best, f"{error(by_osqp(qp)):.0e}",
        )  # fmt: skip
        shares += [(early / needed, (result.iterations + 1) / needed)] * (name != "CONT-050")
        speedups.append(theirs / ours)
        versus_osqp.append(best / ours)
    print(
        f"\nGeometric mean of time / ours: PPXA {statistics.geometric_mean(speedups):.1f}, OSQP "
        f"{statistics.geometric_mean(versus_osqp):.2f}. Median share of PPXA's calls without "
        "CONT-050: {:.3f} to 1e-6, {:.3f} to our own stop.".format(*np.median(shares, axis=0))
    )


def family(kind, n, rng):
    """Return n operators on R⁶⁰ of one kind."""
    if kind == "linear":
        matrices = rng.standard_normal((n, 60, 60)) / 8
        return [
            hb.MonotoneLinear(S - S.T + S[:6].T @ S[:6], rng.standard_normal(60)) for S in matrices
        ]
    if kind == "median":
        return [hb.calculus.translate(hb.L21(1), v) for v in rng.standard_normal((n, 60))]
    sets = [
        hb.HalfSpace(a, -1) if i % 2 else hb.Ball(a / 4, 3)
        for i, a in enumerate(rng.standard_normal((n - 1, 60)))
    ]
    return [hb.LeastSquares(rng.standard_normal((40, 60)), 20 * rng.standard_normal(40)), *sets]


def many_operators(settings):
    """Print iterations with the defaults: the geometric mean over three families and four seeds."""
    methods = ["ryu", "malitsky-tam", "campoy", "complete", "star", "sequential"]
    table("Iterations for n operators", "n", *(f"`{method}`" for method in methods))
    for n in (3, 4, 5, 8, 12, 20)[: None if settings.shrink == 1 else 1]:
        kinds = ("linear", "median", "constrained")
        problems = [
            family(kind, n, np.random.default_rng(seed)) for kind in kinds for seed in range(4)
        ]
        counts = [
            [
                hb.find_zero(A, np.zeros(60), method=method, strict=False).iterations
                for A in problems
            ]
            for method in methods
        ]
        row(n, *(round(statistics.geometric_mean(column)) for column in counts))
