"""The ends of a self-adjoint map's spectrum.

SciPy's `eigsh` knows only the Euclidean inner product, and raises on a zero operator.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..arguments import Array, Map
from ..numerics.vectors import add_scaled, dot

# A new vector that has cancelled this far is rounding error: the subspace is invariant.
_BREAKDOWN = 1e-10


def ritz_range(
    apply: Map,
    start: Array,
    steps: int,
    inner: Callable[[Array, Array], float] = dot,
) -> tuple[float, float]:
    """Return the least and greatest Ritz values, which lie inside the spectrum's range."""
    vector = start / math.sqrt(inner(start, start))
    previous = np.zeros_like(start)
    alphas: list[float] = []
    betas = [0.0]
    for _ in range(steps):
        image = add_scaled(np.array(apply(vector), dtype=start.dtype), -betas[-1], previous)
        alphas.append(inner(vector, image))
        add_scaled(image, -alphas[-1], vector)
        betas.append(math.sqrt(max(inner(image, image), 0.0)))
        if betas[-1] <= _BREAKDOWN * max(abs(alphas[-1]), betas[-2]):
            break
        vector, previous = image / betas[-1], vector
    values = scipy.linalg.eigvalsh_tridiagonal(np.array(alphas), np.array(betas[1:-1]))
    return float(values[0]), float(values[-1])
