"""Problems in named blocks, beside the same ones packed into one vector by hand."""

import time
from functools import partial

import numpy as np
import pylops
import scipy.sparse as sp

import hilbert as hb

from .. import generalised_variation, optimal_control
from .harness import row, table
from .workloads import flow_blocks

# Each case returns two calls, which build the operators and solve: in blocks, and packed.


def flow(unknowns: int):
    """The two components of the flow, under its three sparse constraints."""
    rng = np.random.default_rng(0)
    divergence, sensors, means = flow_blocks(unknowns, rng)
    x0, n = rng.standard_normal(means.shape[1]), means.shape[1] // 2
    halves, first = [{"u": A[:, :n], "v": A[:, n:]} for A in (divergence, sensors)], means[:, :n]
    return (
        lambda: hb.project(
            {"u": x0[:n], "v": x0[n:]}, [*map(hb.Kernel, halves), hb.on("u", hb.Kernel(first))]
        ),
        lambda: hb.project(x0, list(map(hb.Kernel, (divergence, sensors, means)))),
    )


def control(cells: int):
    """The optimal control problem, on its coefficients."""
    p = optimal_control.discretise(cells)
    n, costs = p.lumped.size, sp.diags_array(optimal_control.ALPHA * p.lumped)
    P, q = sp.block_diag([p.M, costs], format="csr"), np.r_[-p.M @ p.target, np.zeros(n)]
    A = sp.hstack([p.K, sp.diags_array(-p.lumped)], format="csr")
    top = np.r_[np.full(n, np.inf), np.full(n, optimal_control.BOUND)]
    return (
        partial(p.solve, False),
        lambda: hb.find_zero([hb.Quadratic(P, q), hb.Box(-top, top), hb.Kernel(A)], 0 * q),
    )


def variation(pixels: int, form):
    """200 iterations on total generalised variation, with maps in some form."""
    p = generalised_variation.make(pixels)
    n, zero, first = p.f.size, np.zeros(2 * p.f.size), p.f.ravel()
    G, E = form(p.gradient), form(p.strain)
    wide = [[p.gradient, -sp.eye_array(2 * n)], [sp.csr_array((3 * n, n)), p.strain]]
    A, B = (form(sp.hstack(blocks, format="csr")) for blocks in wide)
    top, options = np.r_[np.ones(n), zero + np.inf], {"max_iterations": 200, "strict": False}

    def packed():
        operators = [
            hb.SquaredDistance(np.r_[first, zero], np.r_[np.ones(n), zero]),
            hb.Box(np.r_[0 * first, zero - np.inf], top),
            hb.Composed(hb.L21(generalised_variation.ALPHA), A, shape=(2, n)),
            hb.Composed(hb.L21(generalised_variation.BETA), B, shape=(3, n)),
        ]
        return hb.find_zero(operators, np.r_[first, zero], **options)

    return partial(generalised_variation.Denoising(p.clean, p.f, G, E).solve, **options), packed


def _matrix_free(A):
    return pylops.FunctionOperator(A.__matmul__, A.T.tocsr().__matmul__, *A.shape)


def against_packed(settings):
    """Print the least times of runs that take turns."""
    table("Blocks", "problem", "route", "in blocks, ms", "packed, ms", "ratio")
    shrink = int(settings.shrink**0.25)
    cases = {
        "flow, 131,584": partial(flow, 131_584 // settings.shrink),
        "control, 98": partial(control, 8),
        "control, 7,938": partial(control, 64 // shrink),
        "variation, 64²": partial(variation, 64 // shrink, sp.csr_array),
        "variation, 128², matrix-free": partial(variation, 128 // shrink, _matrix_free),
    }
    for name, make in cases.items():
        solves, best = make(), [np.inf, np.inf]
        for i in [0, 1] * (2 * settings.repeats - 1):
            start = time.perf_counter()
            method = solves[i]().method
            best[i] = min(best[i], 1e3 * (time.perf_counter() - start))
        row(
            name, f"`{method.partition('+')[0]}`", round(best[0]), round(best[1]), best[0] / best[1]
        )
