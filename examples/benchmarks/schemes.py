"""The named schemes beside each other."""

import statistics
from functools import partial

import numpy as np

import hilbert as hb

from .. import tv_deblurring
from . import fields, projections
from .harness import Settings, row, table

METHODS = "auto", "ryu", "malitsky-tam", "campoy", "pocs"


def deblur(problem: tv_deblurring.Deblurring, **options) -> None:
    """Solve to the accuracy that suits total variation."""
    problem.by_hilbert(rtol=1e-3, **options)


def seconds_of_each(settings: Settings) -> None:
    """Print the time that each method takes to converge. POCS takes only the affine problems."""
    n = settings.side(128)
    torsion = partial(fields.torsion_by_hilbert, rtol=1e-3)
    general = [
        ("Bounded L² projection", partial(fields.make_bounded, n), fields.bounded_by_hilbert),
        ("Torsion, to 1e-3, half as fine", partial(fields.make_torsion, n // 2), torsion),
        ("Deblurring, to 1e-3", partial(tv_deblurring.make, n), deblur),
    ]
    affine = [
        (name.capitalize(), partial(projections.build, name, n * n), projections.by_hilbert)
        for name in ("flow", "random", "transform")
    ]
    table(f"Seconds on a grid of {n}²", "Problem", *(f"`{method}`" for method in METHODS))
    for problems, methods in (general, METHODS[:-1]), (affine, METHODS):
        for name, build, solve in problems:
            solvers = {f"hilbert, {method}": partial(solve, method=method) for method in methods}
            row(name, *(run.seconds for run in settings.compare(build, solvers).values()))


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
    for n in (3, 5, 8, 20)[: 1 if settings.quick else None]:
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


def run(settings: Settings) -> None:
    """Print both tables."""
    seconds_of_each(settings)
    many_operators(settings)
