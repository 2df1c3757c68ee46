"""The time of a derivative: in a training step, and beside the solve on large problems."""

import importlib.util
import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np

import hilbert as hb

from .. import tv_deblurring
from .harness import Case, Settings, row, table
from .images import denoising
from .projections import build

# The equations that all the points of the training step share.
A = np.random.default_rng(0).standard_normal((20, 100))


def training_data(count: int) -> tuple[np.ndarray, ...]:
    """Return points X, right-hand sides B that meet the unit box, and the loss's gradients G."""
    rng = np.random.default_rng(1)
    X, G = rng.standard_normal((2, count, 100))
    return X, rng.uniform(0, 1, (count, 100)) @ A.T, G


def project(X: np.ndarray, B: np.ndarray) -> hb.Result:
    """Project each point onto its own equations and the box."""
    sets = [hb.AffineSet(A, hb.per_point(B)), hb.Box(0, 1)]
    return hb.project(X, sets, batch=True, differentiable=True)


def by_hilbert(data: tuple) -> np.ndarray:
    """Return the gradients for X and for B, side by side."""
    X, B, G = data
    gradients = project(X, B).vjp(G)
    return np.hstack([gradients.x0, gradients.operators[0]["b"]])


def by_closed_form(data: tuple) -> np.ndarray:
    """Return them by projecting each g onto the face of its answer."""
    X, B, G = data
    gradients = []
    for x, g in zip(project(X, B).x, G, strict=True):
        free = abs(x - 0.5) < 0.5 - 1e-10
        multipliers = np.linalg.lstsq(A[:, free].T, g[free], rcond=None)[0]
        gradients.append(np.r_[free * (g - multipliers @ A), multipliers])
    return np.array(gradients)


def _double_jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def _gradient_of(layer: Callable) -> Callable:
    return _double_jax().grad(lambda X, B, G: (layer(X, B) * G).sum(), (0, 1))


@cache
def pinet_step() -> Callable:
    """Return Πnet's compiled step, with 100 iterations forward and 25 backward."""
    jax = _double_jax()
    import pinet

    ones = jax.numpy.ones((1, 100, 1))
    zeros = jax.numpy.zeros((1, 20, 1))
    layer = pinet.Project(
        eq_constraint=pinet.EqualityConstraint(jax.numpy.array(A)[None], zeros, var_b=True),
        box_constraint=pinet.BoxConstraint(pinet.BoxConstraintSpecification(0 * ones, ones)),
    )

    def projected(X, B):
        sides = pinet.EqualityConstraintsSpecification(b=B[..., None])
        points = pinet.ProjectionInstance(x=X[..., None], eq=sides)
        return layer.call(y_raw=points, n_iter=100, n_iter_bwd=25)[0].x[..., 0]

    return jax.jit(_gradient_of(projected))


@cache
def cvxpylayers_step() -> Callable:
    """Return the step of cvxpylayers, with its default tolerances."""
    _double_jax()
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    z, x, b = cp.Variable(100), cp.Parameter(100), cp.Parameter(20)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z - x)), [A @ z == b, z >= 0, z <= 1])
    layer = CvxpyLayer(problem, [x, b], [z])
    return _gradient_of(lambda X, B: layer(X, B)[0])


def by_peer(make_step: Callable, data: tuple) -> np.ndarray:
    """Return the same gradients from a layer of JAX."""
    return np.hstack(make_step()(*map(_double_jax().numpy.array, data)))


def training_step(count: int) -> Case:
    """Return the training step, with those peers that are installed."""
    data = partial(training_data, count)
    exact = by_closed_form(data())
    steps = {"pinet": pinet_step, "cvxpylayers": cvxpylayers_step}
    peers = {
        f"{name}, warm": partial(by_peer, step)
        for name, step in steps.items()
        if importlib.util.find_spec(name)
    }
    return Case(f"{count} points", data, by_hilbert, peers, lambda found: abs(found - exact).max())


def denoise(n: int) -> Callable:
    """Return the solve of total-variation denoising."""
    return partial(denoising(n).by_hilbert, rtol=1e-4)


def deblur(n: int) -> Callable:
    """Return the solve of a regularised, matrix-free fit in a box."""
    blurred = tv_deblurring.make(n)
    fit = [hb.LeastSquares(blurred.blur, blurred.y), hb.SquaredDistance(0, 0.01), hb.Box(0, 1)]
    return partial(hb.find_zero, fit, blurred.y)


def transform(n: int) -> Callable:
    """Return the projection onto three subspaces that are known by their projectors."""
    problem = build("transform", n**2)
    return partial(hb.project, problem.x0, problem.sets())


def share_of_gradients(solve: Callable) -> float:
    """Solve and differentiate, and return the part of the time that the second took."""
    start = time.perf_counter()
    result = solve(differentiable=True)
    middle = time.perf_counter()
    result.vjp(np.random.default_rng(0).standard_normal(result.x.shape))
    end = time.perf_counter()
    return (end - middle) / (end - start)


def run(settings: Settings) -> None:
    """Print the tables."""
    settings.report("A training step", [training_step(256 // settings.shrink)])
    table("Gradients", "Problem", "Seconds for x", "Seconds for the gradients")
    for make in denoise, deblur, transform:
        problem = partial(make, settings.side(256))
        best = settings.compare(problem, {"hilbert": share_of_gradients})["hilbert"]
        row(make.__name__, best.seconds * (1 - best.value), best.seconds * best.value)
