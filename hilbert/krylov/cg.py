"""Preconditioned conjugate gradients. SciPy's cannot sum an inner product over MPI ranks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..arguments import Array, Map
from ..numerics.vectors import add_scaled


class Coordinates(Protocol):
    """A space with the plain inner product, on one process or on many."""

    def inner(self, x: Array, y: Array) -> float:
        """Return Re Σ conj(xᵢ)yᵢ."""


def cg(
    apply: Map,
    precondition: Map | None,
    b: Array,
    start: Array | None,
    target: float,
    limit: int,
    inner: Callable[[Array, Array], float],
) -> tuple[Array, bool]:
    """Return x with ‖b − Ax‖ ≤ `target`, and whether that has failed."""
    x = np.zeros_like(b) if start is None else start.copy()
    residual = b.copy() if start is None else b - apply(x)
    direction = np.zeros_like(b)
    before = np.inf
    for _ in range(limit):
        square = inner(residual, residual)
        if square <= target**2:
            return x, False
        steepest = residual if precondition is None else precondition(residual)
        energy = square if precondition is None else inner(residual, steepest)
        direction *= energy / before
        direction += steepest
        image = apply(direction)
        curvature = inner(direction, image)
        if not (abs(curvature) > 0 and abs(energy) > 0):
            break
        add_scaled(x, energy / curvature, direction)
        add_scaled(residual, -energy / curvature, image)
        before = energy
    return x, True
