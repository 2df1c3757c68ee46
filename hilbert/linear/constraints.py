"""An intersection of affine sets written as one linear system Kx = d, for LSQR."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arguments import Array, Map, as_array
from ..numerics import matrices
from ..numerics.foreign import is_operator
from ..numerics.vectors import add_scaled, by_parts, double
from ..progress import EPS
from ..spaces.layout import Layout
from . import probes
from .maps import LinearMap
from .operator import adapt, as_map

# A preconditioner may be an inexact solve, so it is symmetric and positive only to these errors.
_ASYMMETRY, _NEGATIVITY = 1e-5, 1e-10


@dataclass(frozen=True)
class Rows:
    """Equations Ax = b, scaled so that the singular values of A are near 1."""

    forward: Map
    backward: Map  # Aᴴ
    scales: Array  # what multiplies the user's rows
    weight: Map | None = None  # a preconditioner: the metric in which residuals are measured
    noise: float = EPS
    target: Array | None = None

    def equal_to(self, b: Array | None) -> Rows:
        """Return the equations with the right-hand side b."""
        return self if b is None else replace(self, target=b * self.scales)


def scaled_rows(A: LinearMap, layout: Layout, preconditioner: Any) -> Rows:
    """Scale an operator's rows: exactly for a matrix, from random products otherwise."""
    matrix, weights, noise = A.matrix(), layout.weights, EPS
    if matrix is not None:
        columns = None if layout.is_euclidean or weights is None else weights**-0.5
        scales = matrices.inverse_row_norms(matrices.scaled(matrix, columns=columns))
        scales[scales == 0] = 1.0
        forward, backward = matrices.products(matrices.scaled(matrix, scales))
    else:
        if A.structure():
            squares = probes.row_squares(A, layout)
            scales = np.where(squares > 0, squares, 1.0) ** -0.5
        else:
            noise, defect = probes.rounding(A, layout)
            scales = probes.row_scales(A, layout, noise, defect)
            rtol = probes.adjoint_rtol(noise)
            noise = max(noise, probes.verify_adjoint(A, layout, rtol, scales))

        def forward(x: Array) -> Array:
            return scales * A.forward(x)

        def backward(y: Array) -> Array:
            return probes.in_field(A.backward(scales * y), layout.dtype)

    rows = Rows(forward, backward, scales, noise=noise)
    if preconditioner is None and weights is not None:
        return rows
    return replace(rows, weight=_calibrated(rows, preconditioner, layout, A.dtype))


def _calibrated(rows: Rows, preconditioner: Any, layout: Layout, dtype: Any) -> Map:
    """Return the metric for residuals, times the number that makes the operator's gain 1."""
    scales, flat = rows.scales, layout.coordinates
    u, v = (rows.forward(probe.ravel()) for probe in layout.random(2))
    if preconditioner is None:
        apply: Map = np.copy
    elif callable(preconditioner) and not is_operator(preconditioner):

        def call(r: Array) -> Array:
            name = "the preconditioner's result"
            output = layout.collectively(lambda: as_array(preconditioner(r), name).ravel())
            probes.check_size(output, r.size, layout, "the preconditioner's result and the rows")
            return output

        apply = call if np.dtype(dtype).kind == "c" else lambda r: by_parts(call, r)
    else:
        operator = adapt(preconditioner, "preconditioner")
        if operator.shape != (layout.total(scales.size),) * 2:
            raise ValueError(
                f"preconditioner is {operator!r}, but there are {scales.size} equations"
            )
        apply = as_map(operator).forward

    def weight(r: Array) -> Array:
        return r if preconditioner is None else apply(r / scales) / scales

    if flat.norm(u) == 0:
        return lambda r: r
    pu, pv = weight(u), weight(v)
    uu, vv = flat.inner(u, pu), flat.inner(v, pv)
    if min(uu, vv) <= 0 or abs(flat.inner(u, pv) - flat.inner(pu, v)) > _ASYMMETRY * math.sqrt(
        uu * vv
    ):
        raise ValueError("preconditioner must be symmetric positive definite, near (AA*)⁻¹")
    back = rows.backward(pu)
    gain = flat.inner(back, layout.solve_metric(back)) / uu
    return lambda r: weight(r) / gain


class Constraints:
    """Equations and a sweep of projectors P₁, …, Pₙ as one system.

    The unknown stays in the first projector's set. Each other projector contributes the length of
    its step in the sweep, (Id − Pᵢ)Pᵢ₋₁⋯P₁x. These steps have K*K = Id − P₁⋯Pₙ⋯P₁, so LSQR on
    them is conjugate gradients on the symmetric sweep, without squaring small angles.

    `sweep` holds, for each set, its projector and that of its parallel subspace. Both may
    overwrite their argument.
    """

    def __init__(
        self, layout: Layout, equations: Sequence[Rows], sweep: Sequence[tuple[Map, Map]] = ()
    ) -> None:
        self.layout, self.equations = layout, list(equations)
        self._affine = [project for project, _ in sweep]
        self._linear = [parallel for _, parallel in sweep]
        self._flat = layout.coordinates

    def start(self, x: Array) -> Array:
        """Return a copy of x, moved into the first set."""
        return self._affine[0](x.copy()) if self._affine else x.copy()

    def residual(self, x: Array) -> list[Array]:
        """Return d − Kx, for x in the first set."""
        blocks = []
        for rows in self.equations:
            image = rows.forward(double(x).ravel())
            blocks.append(-image if rows.target is None else rows.target - image)
        for project in self._affine[1:]:
            moved = project(x.copy())
            blocks.append(moved - x)
            x = moved
        self.tidy_residual(blocks)
        return blocks

    def forward(self, v: Array, factor: float, old: list[Array]) -> list[Array]:
        """Return Kv + factor·old."""
        blocks = [rows.forward(double(v).ravel()) for rows in self.equations]
        for project in self._linear[1:-1]:
            moved = project(v.copy())
            blocks.append(v - moved)
            v = moved
        if len(self._linear) > 1:
            blocks.append(v if len(self._linear) > 2 else v.copy())
        blocks = [add_scaled(new, factor, part) for new, part in zip(blocks, old, strict=True)]
        self.tidy_residual(blocks)
        return blocks

    def tidy_residual(self, blocks: list[Array]) -> None:
        """Make the last step normal to its set, so that `adjoint` can skip that projector."""
        if len(self._linear) > 1:
            blocks[-1] -= self._linear[-1](blocks[-1].copy())

    def tidy_direction(self, v: Array) -> Array:
        """Move v into the first subspace, so that `forward` can skip that projector."""
        return self._linear[0](v) if self._linear else v

    def measure(self, blocks: list[Array]) -> tuple[float, list[Array]]:
        """Return the length of a residual, and its blocks with the preconditioners applied."""
        weighted, lengths = list(blocks), []
        for i, block in enumerate(blocks):
            if i >= len(self.equations):
                lengths.append(self.layout.norm(block))
                continue
            length, weight = self._flat.norm(block), self.equations[i].weight
            if weight is not None:
                weighted[i] = weight(block)
                square = self._flat.inner(block, weighted[i])
                if square < -_NEGATIVITY * length * self._flat.norm(weighted[i]):
                    raise ValueError("preconditioner must be positive definite")
                length = math.sqrt(abs(square))
            lengths.append(length)
        return math.hypot(*lengths), weighted

    def adjoint(self, blocks: list[Array], factor: float, old: Array) -> Array:
        """Return K*u + factor·old, for blocks u that `measure` has weighted."""
        steps, total = blocks[len(self.equations) :], None
        if steps:
            total = steps[-1] if len(steps) > 1 else steps[-1].copy()
            for project, step in zip(self._linear[-2:0:-1], steps[-2::-1], strict=True):
                total = project(total - step)
                total += step
        if self.equations:
            back = self.equations[0].backward(blocks[0])
            for rows, u in zip(self.equations[1:], blocks[1:], strict=False):
                back += rows.backward(u)
            back = self.layout.solve_metric(back).reshape(old.shape).astype(old.dtype, copy=False)
            total = back if total is None else total + back
        assert total is not None
        return self.tidy_direction(add_scaled(total, factor, old))

    def unweighted(self, residual: list[Array], x0: Array, x: Array) -> float:
        """Return the relative residual without the preconditioners, which could mask it."""
        pairs = zip(self.equations, residual, strict=False)
        lengths = [self._flat.norm(u) for rows, u in pairs if rows.weight is not None]
        if not lengths:
            return 0.0
        weights = self.layout.weights
        measure = self._flat.norm if weights is None else self.layout.norm
        return max(lengths) / max(measure(x0), measure(x), 1e-300)
