"""What the library adds to an iteration, to its memory, and to starting Python."""

import os
import subprocess
import sys
import time
from functools import partial

import numpy as np

import hilbert as hb

from .harness import median_time, peak_bytes, row, table
from .projections import build, by_hilbert


def run_plain(operators, x0, method, iterations):
    """Run a plain scheme for that many iterations."""
    options = {"method": method, "accelerate": False, "rtol": 0, "strict": False}
    hb.find_zero(operators, x0, max_iterations=iterations, **options)


def seconds_per_iteration(operators, x0, method, iterations):
    """Return the median time between two calls of the last operator in a plain scheme.

    A median leaves out the set-up and the final check, which a difference of two runs would count.
    """
    last, calls = operators[-1], []

    def clocked(x, step):
        calls.append(time.perf_counter())
        return last(x, step)

    run_plain([*operators[:-1], clocked], x0, method, iterations)
    return float(np.median(np.diff(calls[:iterations])))


def seconds_per_small_iteration(sets, x0, method, iterations, repeats):
    """Return the difference between a long and a short run on affine sets, which need no check."""
    long, short = (
        median_time(partial(run_plain, sets, x0, method, k), repeats)
        for k in (2 * iterations, iterations)
    )
    return (long - short) / iterations


def bare_ryu(resolvents, z, x, d):
    """One iteration in place, with only the passes that the formula and its residual need."""
    np.copyto(x[0], z[0])
    x1 = resolvents[0](x[0], 1.0)
    x2 = resolvents[1](np.add(x1, z[1], out=x[1]), 1.0)
    np.add(x1, x2, out=x[2])
    x[2] -= z[0]
    x[2] -= z[1]
    x3 = resolvents[2](x[2], 1.0)
    np.subtract(x3, x1, out=d[0])
    np.subtract(x3, x2, out=d[1])
    np.einsum("ij,ij->", d, d)
    d *= 0.9
    z += d


def overhead(settings):
    """Print the overheads."""
    rng, size, repeats = (
        np.random.default_rng(0),
        10**6 // settings.shrink,
        2 * settings.repeats - 1,
    )
    table("Overhead", "measure", "hilbert", "compared with", "ratio")

    x0, y = rng.standard_normal((2, size))
    functions = [
        lambda x, step: x.clip(-1, 1),
        lambda x, step: x - x.clip(-0.1 * step, 0.1 * step),
        lambda x, step: (x + step * y) / (1 + step),
    ]
    for label, operators in [
        ("callables", functions),
        ("`Box`, `L1`, a callable", [hb.Box(-1, 1), hb.L1(0.1), functions[2]]),
    ]:
        buffers = np.stack([x0, 0 * x0]), np.empty((3, size)), np.empty((2, size))
        turns = [
            (
                seconds_per_iteration(operators, x0, "ryu", 40),
                median_time(partial(bare_ryu, functions, *buffers), 40),
            )
            for _ in range(repeats)
        ]
        ours, bare = np.min(turns, axis=0)
        row(
            f"plain Ryu, {size:,} unknowns, {label}",
            f"{1e3 * ours:.1f} ms",
            f"{1e3 * bare:.1f} ms in place",
            ours / bare,
        )

    subspaces = build("transform", size)
    for accelerate in (False, True):
        options = {"method": "ryu", "accelerate": accelerate}
        for label, solve in [
            ("subspaces", partial(by_hilbert, subspaces, max_iterations=40, **options)),
            ("callables", partial(hb.find_zero, functions, x0, **options)),
        ]:
            name = f"{'accelerated' if accelerate else 'plain'} Ryu, {label}"
            row(name, f"{round(peak_bytes(solve) / x0.nbytes)} vectors", "", "")

    # Nearly parallel planes, so that the iterates stay clear of rounding level.
    sets = [hb.Kernel(np.ones(6) + 0.01 * a) for a in rng.standard_normal((3, 6))]
    for method in ("ryu", "malitsky-tam", "campoy", "pocs"):
        cost = seconds_per_small_iteration(
            sets, rng.standard_normal(6), method, 5000 // settings.shrink, repeats
        )
        row(f"plain `{method}` in R⁶", f"{1e6 * cost:.0f} µs", "", "")

    # An installed package has its bytecode, which the first of these runs writes.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    ours, scipy = (
        median_time(
            partial(subprocess.run, [sys.executable, "-c", f"import {name}"], check=True),
            3 * repeats,
        )
        for name in ("hilbert", "scipy.sparse.linalg")
    )
    row(
        "`import hilbert`",
        f"{1e3 * ours:.0f} ms",
        f"{1e3 * scipy:.0f} ms `scipy.sparse.linalg`",
        ours / scipy,
    )
