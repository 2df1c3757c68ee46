"""CGLS, which splits a normal of an intersection of affine sets into a normal of each set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arguments import Array, Map
from ..numerics.vectors import double
from .basis import InnerProductSpace

# The split aims at this relative residual, and gets as many iterations as an inner solve.
_RESIDUAL, _MAX_ITERATIONS = 1e-13, 20_000


class Normals(NamedTuple):
    """The normal space of an affine set, as the range of a map v ↦ A*v."""

    span: Map
    guess: Map  # u ↦ about (AA*)†Au


def split(g: Array, normals: Sequence[Normals], layout: InnerProductSpace) -> list[Array]:
    """Return vᵢ with ΣAᵢ*vᵢ as near to g as it can get, by preconditioned CGLS.

    SciPy's solvers lack a space's inner product.
    """
    residual = double(g).copy()
    length = first = layout.norm(residual)
    found: list[Array] = []
    directions: list[Array] = []
    image = np.zeros_like(residual)
    before = np.inf
    for _ in range(_MAX_ITERATIONS):
        guesses = [N.guess(residual) for N in normals]
        found = found or [np.zeros_like(v) for v in guesses]
        step = np.sum([N.span(v) for N, v in zip(normals, guesses, strict=True)], axis=0)
        energy = layout.inner(residual, step)
        if length <= _RESIDUAL * first or not energy > 0:
            break
        ratio = energy / before
        before = energy
        directions = [v + ratio * p for v, p in zip(guesses, directions or found, strict=True)]
        image = step + ratio * image
        alpha = layout.inner(residual, image) / layout.inner(image, image)
        residual -= alpha * image
        previous = length
        length = layout.norm(residual)
        if not length < previous:
            break
        found = [v + alpha * p for v, p in zip(found, directions, strict=True)]
    return found
