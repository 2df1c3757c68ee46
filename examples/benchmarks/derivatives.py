"""The time of a derivative: in a training step, and beside the solve on large problems."""

import time
from functools import partial

import numpy as np

import hilbert as hb

from .. import tv_deblurring
from .harness import median_time, row, table
from .images import denoising
from .projections import build, by_hilbert


def training_data(count: int = 256) -> tuple[np.ndarray, ...]:
    """Return points in R¹⁰⁰, 20 equations with a right side for each that meets the box, and g."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((20, 100))
    B = rng.uniform(0, 1, (count, 100)) @ A.T
    X, G = rng.standard_normal((2, count, 100))
    return X, A, B, G


def training_step(X: np.ndarray, A: np.ndarray, B: np.ndarray, G: np.ndarray) -> list[np.ndarray]:
    """Return the projections, and the gradients for the points and the right sides."""
    sets = [hb.AffineSet(A, hb.per_point(B)), hb.Box(0, 1)]
    result = hb.project(X, sets, batch=True, differentiable=True)
    gradients = result.vjp(G)
    return [result.x, gradients.x0, gradients.operators[0]["b"]]


def derivatives(settings):
    """Print the times."""
    table("Derivatives", "problem", "seconds for x", "seconds for the gradients")
    step = partial(training_step, *training_data(256 // settings.shrink))
    row("training step, both together", median_time(step, 2 * settings.repeats), "")

    n = 256 // int(settings.shrink**0.5)
    blurred = tv_deblurring.make(n)
    fit = [hb.LeastSquares(blurred.blur, blurred.y), hb.SquaredDistance(0, 0.01), hb.Box(0, 1)]
    for name, solve in {
        "denoising, to 1e-4": partial(denoising(n).by_hilbert, rtol=1e-4),
        "deblurring in a box": partial(hb.find_zero, fit, blurred.y),
        "transform": partial(by_hilbert, build("transform", n**2)),
    }.items():
        start = time.perf_counter()
        result = solve(differentiable=True)
        seconds = time.perf_counter() - start
        g = np.random.default_rng(0).standard_normal(result.x.shape)
        row(f"{name}, {n}²", seconds, median_time(partial(result.vjp, g), 1))
