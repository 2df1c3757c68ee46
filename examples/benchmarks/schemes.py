"""The named schemes beside each other."""

import statistics
from functools import partial

import numpy as np

import hilbert as hb

from .harness import row, table
from .projections import FULL_SIZE, build, by_hilbert, error_function

PLAIN_ITERATIONS = 100  # after which a plain scheme is cut off


def on_projections(settings):
    """Print every named scheme beside "auto", at a moderate size."""
    size = 65_536 // settings.shrink
    makers = [partial(build, name, size) for name in FULL_SIZE]
    errors = [error_function(settings, make) for make in makers]
    table(f"Every scheme, {size:,} unknowns: seconds (error)", "method", *FULL_SIZE)
    named = [(m, a) for m in ("ryu", "malitsky-tam", "campoy", "pocs") for a in (True, False)]
    for method, accelerate in [("auto", True), *named][: 3 if settings.quick else None]:
        limit, cells = 10_000 if accelerate else PLAIN_ITERATIONS, []
        solve = partial(by_hilbert, method=method, accelerate=accelerate, max_iterations=limit)
        for make, error in zip(makers, errors, strict=True):
            run = settings.measure(make, solve)
            more = "" if run.value.converged else "> "
            cells.append(f"{more}{run.seconds:.2g} ({error(run.value.x)})")
        row(f"`{method}`" + ("" if accelerate else ", plain"), *cells)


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
    for n in (3, 4, 5, 8, 12, 20)[: 1 if settings.quick else None]:
        kinds = ("linear", "median", "constrained")
        problems = [
            family(kind, n, np.random.default_rng(seed))
            for kind in kinds
            for seed in range(1 if settings.quick else 4)
        ]
        counts = [
            [
                hb.find_zero(A, np.zeros(60), method=method, strict=False).iterations
                for A in problems
            ]
            for method in methods
        ]
        row(n, *(round(statistics.geometric_mean(column)) for column in counts))
