"""Total-variation denoising and deblurring, beside pyproximal and a loop written by hand."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.primaldual import PrimalDual

import hilbert as hb

from .. import tv_deblurring
from .harness import Case, Settings, search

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
        """Solve with `find_zero`, which gets the norm as the peers do."""
        variation = hb.Composed(hb.L21(self.weight), self.gradient, norm=8**0.5)
        return hb.find_zero([hb.SquaredDistance(self.y), variation], self.y, **options)

    def by_pyproximal(self, iterations: int, tau: float, callback=None) -> np.ndarray:
        """Solve with `PrimalDual`."""
        terms = pyproximal.L2(b=self.y.ravel()), pyproximal.L21(2, self.weight)
        steps = {"tau": tau, "mu": 0.98 / (8 * tau)}
        start = self.y.flatten()
        return PrimalDual(
            *terms, self.gradient, start, niter=iterations, callback=callback, **steps
        )

    def by_hand(self, iterations: int, gamma: float, callback=None) -> np.ndarray:
        """Solve with Chambolle and Pock's method for a strongly convex term, in plain NumPy."""
        x, ahead, p, tau = self.y, self.y, np.zeros((2, *self.y.shape)), 1.0
        for _ in range(iterations):
            ahead = ahead / (8 * tau)
            p[0, :-1] += ahead[1:] - ahead[:-1]
            p[1, :, :-1] += ahead[:, 1:] - ahead[:, :-1]
            p *= self.weight / np.maximum(np.sqrt(p[0] ** 2 + p[1] ** 2), self.weight)
            move = self.y - x + p[0] + p[1]
            move[1:] -= p[0, :-1]
            move[:, 1:] -= p[1, :, :-1]
            move *= tau / (1 + tau)
            theta = (1 + 2 * gamma * tau) ** -0.5
            x, tau = x + move, theta * tau
            ahead = x + theta * move
            if callback:
                callback(x)
        return x


def denoising(n: int) -> Denoising:
    """Add uniform noise to the photograph of the deblurring example."""
    problem = tv_deblurring.make(n)
    noise = np.random.default_rng(0).uniform(-0.2, 0.2, (n, n))
    return Denoising(problem.photograph + noise, problem.gradient)


# Each peer's method, and the settings among which the best is searched.
BY_HAND = {
    "accelerated Chambolle–Pock in NumPy, tuned": (
        "by_hand",
        [{"gamma": gamma} for gamma in (0.5, 0.25, 0.7, 1)],
    )
}
FOR_DENOISING = {
    "pyproximal's `PrimalDual`, tuned": (
        "by_pyproximal",
        [{"tau": 2**-k} for k in np.arange(6, 2, -0.5)],
    )
}
FOR_DEBLURRING = {
    "pyproximal's `PrimalDual`, tuned": (
        "by_pyproximal",
        [
            {"tau": tau, "balance": balance}
            for tau in (3, 2, 4.5, 1.3, 7)
            for balance in (8**-0.5, 0.25, 0.5)
        ],
    ),
    "the same with equal steps": ("by_pyproximal", [{"tau": 0.35, "balance": 1.0}]),
}


def _call(method: str, problem, **options) -> np.ndarray:
    found = getattr(problem, method)(**options)
    return getattr(found, "x", found)


def to_accuracy(name: str, build: Callable, peers: dict) -> Case:
    """Give each solver the iterations that first bring its objective within ACCURACY."""
    problem = build()
    best = problem.objective(problem.by_hilbert(rtol=1e-5, max_iterations=1000, strict=False).x)

    def error(x):
        return problem.objective(x) / best - 1

    def good(x):
        return bool(error(x) <= ACCURACY)

    count = problem.by_hilbert(callback=lambda state: good(state.x)).iterations
    ours = partial(_call, "by_hilbert", max_iterations=count, strict=False)
    solvers = {}
    for label, (method, grid) in peers.items():
        runs = (partial(getattr(problem, method), **steps) for steps in grid)
        tuned, count = search(runs, good, LIMIT)
        solvers[label] = partial(_call, method, iterations=count, **tuned.keywords)
    return Case(f"{name}, {len(problem.y)}²", build, ours, solvers, error, with_fast=True)


def cases(settings: Settings) -> Iterator[Case]:
    """Yield denoising and deblurring."""
    n = settings.side(256)
    yield to_accuracy("Denoising", partial(denoising, n), BY_HAND | FOR_DENOISING)
    yield to_accuracy("Deblurring", partial(tv_deblurring.make, n), FOR_DEBLURRING)
