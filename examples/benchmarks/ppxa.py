"""Quadratic programs as three resolvents, beside pyproximal's PPXA on the same resolvents."""

import statistics
from functools import partial

import numpy as np
import pyproximal
from pyproximal.optimization.primal import PPXA
from threadpoolctl import threadpool_limits

import hilbert as hb

from .harness import first_hit, median_time, row, search, table
from .programs import OPTIMA, load

ACCURACY, LIMIT = 1e-6, 5000


class Prox(pyproximal.ProxOperator):
    """A resolvent as pyproximal takes it."""

    def __init__(self, resolve):
        super().__init__()
        self.resolve = resolve

    def __call__(self, x):
        return 0.0  # only logged, since no tolerance is given

    def prox(self, x, tau):
        return self.resolve(x, tau)


def by_ppxa(qp, step, relaxation, iterations, callback=None):
    """Run PPXA from 0."""
    terms = [Prox(A.resolve) for A in qp.operators()]
    return PPXA(terms, 0 * qp.q, step, relaxation, niter=iterations, callback=callback)


def by_hilbert(qp):
    """Run `find_zero` with its defaults."""
    return hb.find_zero(qp.operators(), 0 * qp.q).x


def error(qp, optimum, x):
    """Return the error in the objective or in the constraints."""
    return np.max([abs(qp.objective(x) / optimum - 1), qp.violation(x)])


@threadpool_limits.wrap(1)  # on small problems, BLAS's threads only slow every solver
def against_ppxa(settings):
    """Print the times. PPXA is stopped by the true error, and hilbert by its own test at 1e-8."""
    if not (folder := settings.folder("qp")):
        return
    table("PPXA, ms", "program", "hilbert", "error", "PPXA, searched", "its step", "PPXA, step 1")
    ratios = []
    for name in ["GENHS28"] if settings.quick else OPTIMA:
        qp = load(folder, name)

        def good(x, qp=qp, name=name):
            return error(qp, OPTIMA[name], x) <= ACCURACY

        rough = search(
            (partial(by_ppxa, qp, t, 1.8) for t in 10.0 ** np.arange(-4, 7)), good, LIMIT
        )
        steps = rough[0].args[1] * 10 ** np.array([0, -0.5, -0.25, 0.25, 0.5])
        runs = (partial(by_ppxa, qp, t, relaxation) for t in steps for relaxation in (1.8, 1.0))
        tuned, count = search(runs, good, LIMIT) if rough[1] < LIMIT else rough
        plain = partial(by_ppxa, qp, 1.0, 1.0)
        counts = count, first_hit(plain, good, LIMIT)
        solves = partial(by_hilbert, qp), partial(tuned, counts[0]), partial(plain, counts[1])
        ours, *theirs = (1e3 * median_time(solve, settings.repeats) for solve in solves)
        cells = [f"{'> ' * (k == LIMIT)}{ms:.0f}" for k, ms in zip(counts, theirs, strict=True)]
        reached = f"{error(qp, OPTIMA[name], by_hilbert(qp)):.0e}"
        row(name, round(ours), reached, cells[0], tuned.args[1] if count < LIMIT else "", cells[1])
        ratios.append(np.divide(theirs, ours))
    means = map(statistics.geometric_mean, np.transpose(ratios))
    print("\nGeometric mean of time / ours: searched {:.2f}, step 1 {:.1f}".format(*means))
