"""Total-variation denoising and deblurring, beside pyproximal's primal–dual solver."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pylops
import pyproximal
import scipy.sparse as sp
from pyproximal.optimization.primaldual import PrimalDual

import hilbert as hb

from .. import tv_deblurring
from .harness import measure, row, table
from .monotone import first_hit

ACCURACY, LIMIT = 1e-4, 5000


@dataclass
class Denoising:
    """Minimise ½‖x − y‖² + weight·‖∇x‖₂,₁."""

    y: np.ndarray
    gradient: pylops.LinearOperator
    weight: float = 0.1

    def objective(self, x: np.ndarray) -> float:
        """Return the value at x."""
        x = x.reshape(self.y.shape)
        variation = np.linalg.norm(self.gradient @ x, axis=0).sum()
        return np.sum((x - self.y) ** 2) / 2 + self.weight * variation

    def by_hilbert(self, **options) -> hb.Result:
        """Solve with `find_zero`, which gets the norm as the peer does."""
        fit = hb.LeastSquares(sp.eye_array(self.y.size), self.y)
        variation = hb.Composed(hb.L21(self.weight), self.gradient, norm=8**0.5)
        return hb.find_zero([fit, variation], self.y, **options)

    def by_pyproximal(self, iterations: int, tau=0.05, balance=1.0, callback=None) -> np.ndarray:
        """Solve with `PrimalDual`; the default τ won a search over a grid."""
        terms = pyproximal.L2(b=self.y.ravel()), pyproximal.L21(2, self.weight)
        steps = {"tau": tau, "mu": 0.98 / (8 * tau)}
        start = self.y.flatten()
        return PrimalDual(
            *terms, self.gradient, start, niter=iterations, callback=callback, **steps
        )


def denoising(n: int) -> Denoising:
    """Add uniform noise to the photograph of the deblurring example."""
    problem = tv_deblurring.make(n)
    noise = np.random.default_rng(0).uniform(-0.2, 0.2, (n, n))
    return Denoising(problem.photograph + noise, problem.gradient)


def _call(method: str, problem, **options):
    return getattr(problem, method)(**options)


def total_variation(settings):
    """Print the time to an objective error of 1e-4; every solver is stopped by the true error."""
    shrink = int(settings.shrink**0.5)
    table("total variation", "problem", "solver", "iterations", "seconds", "MB", "time / ours")
    for name, make, n in [("denoising", denoising, 256), ("deblurring", tv_deblurring.make, 512)]:
        build = partial(make, n // shrink)
        problem, name = build(), f"{name}, {n // shrink}²"
        best = problem.objective(problem.by_hilbert(max_iterations=1000, strict=False).x)

        def good(x, problem=problem, best=best):
            return bool(problem.objective(x) <= best * (1 + ACCURACY))

        count = problem.by_hilbert(callback=lambda state, good=good: good(state.x)).iterations
        solve = partial(_call, "by_hilbert", max_iterations=count, strict=False)
        ours = measure(build, solve, settings.repeats)
        row(name, "hilbert", count, ours.seconds, round(ours.megabytes), "")
        for label, steps in [("steps searched", {}), ("τ = μ", {"tau": 0.35, "balance": 1.0})]:
            count = first_hit(partial(problem.by_pyproximal, **steps), good, LIMIT)
            solve = partial(_call, "by_pyproximal", iterations=count, **steps)
            run = measure(build, solve, 1 if steps else settings.repeats)
            ratio = run.seconds / ours.seconds
            row(name, f"PrimalDual, {label}", count, run.seconds, round(run.megabytes), ratio)
