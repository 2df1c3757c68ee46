"""A normal vector of an intersection of affine sets, split into a normal of each set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arguments import Array, Map
from ..numerics.vectors import double
from ..spaces.layout import Layout
from . import probes
from .system import System

# The split aims at this relative residual, and gets as many iterations as an inner solve.
_RESIDUAL, _MAX_ITERATIONS = 1e-13, 20_000


class Normals(NamedTuple):
    """The normal space of an affine set, as the range of a map v ↦ A*v."""

    span: Map
    guess: Map  # u ↦ about (AA*)†Au


def of_equations(system: System, layout: Layout) -> Normals:
    """Return the normals of {Ax = b}, whose v are the multipliers."""
    A, factor = system.map, system.factor
    blocks = [] if factor else system.rows(layout.dtype, None)

    def span(v: Array) -> Array:
        back = probes.in_field(A.backward(v), layout.dtype)
        return layout.solve_metric(back).reshape(layout.shape)

    def guess(u: Array) -> Array:
        if factor is not None:
            return factor.invert_gram(A.forward(u.ravel()))
        return np.concatenate(
            [b.scales * (b.weight or np.asarray)(b.forward(u.ravel())) for b in blocks]
        )

    return Normals(span, guess)


def of_projector(parallel: Any, layout: Layout) -> Normals:
    """Return the normals of a set whose parallel subspace has this projector; v is the normal."""
    return Normals(np.asarray, lambda u: u - parallel(u.astype(layout.dtype), 1.0))


def split(g: Array, normals: Sequence[Normals], layout: Layout) -> list[Array]:
    """Return vᵢ with ΣAᵢ*vᵢ as near to g as it can get, by preconditioned CGLS.

    SciPy's solvers lack a space's inner product.
    """
    residual = double(g).copy()
    length = first = layout.norm(residual)
    found: list[Array] = []
    directions: list[Array] = []
    image, before = np.zeros_like(residual), np.inf
    for _ in range(_MAX_ITERATIONS):
        guesses = [N.guess(residual) for N in normals]
        found = found or [np.zeros_like(v) for v in guesses]
        step: Any = sum(N.span(v) for N, v in zip(normals, guesses, strict=True))
        energy = layout.inner(residual, step)
        if length <= _RESIDUAL * first or not energy > 0:
            break
        ratio, before = energy / before, energy
        directions = [v + ratio * p for v, p in zip(guesses, directions or found, strict=True)]
        image = step + ratio * image
        alpha = layout.inner(residual, image) / layout.inner(image, image)
        residual -= alpha * image
        previous, length = length, layout.norm(residual)
        if not length < previous:
            break
        found = [v + alpha * p for v, p in zip(found, directions, strict=True)]
    return found


def multipliers(system: System, u: Array) -> Array:
    """Return v with A*v = u, for a normal u of {Ax = b}."""
    layout = system.layout.astype(double(u).dtype)
    return split(u, [of_equations(system, layout)], layout)[0]
