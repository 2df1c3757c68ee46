"""The normal spaces of affine sets, and the multipliers of a normal vector."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arguments import Array
from ..krylov.cgls import Normals, split
from ..numerics.vectors import double
from ..spaces.layout import Layout
from . import probes
from .system import System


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


def of_projector(parallel: Callable[[Array, float], Array], layout: Layout) -> Normals:
    """Return the normals of a set whose parallel subspace has this projector; v is the normal."""
    return Normals(np.asarray, lambda u: u - parallel(u.astype(layout.dtype), 1.0))


def multipliers(system: System, u: Array) -> Array:
    """Return v with A*v = u, for a normal u of {Ax = b}."""
    if system.factor is None and (method := system.null_space_method) is not None:
        return method.multipliers(double(u))
    layout = system.layout.astype(double(u).dtype)
    return split(u, [of_equations(system, layout)], layout)[0]
