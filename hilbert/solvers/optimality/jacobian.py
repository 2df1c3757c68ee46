"""The derivative of F, in the units of the standard form.

With D = J′(w):

F′ = [step·G′  Lᴴρ(Id − D)]
     [L        −D         ]
"""

from __future__ import annotations

import contextlib
from functools import partial

import numpy as np

from ...arguments import Array, Map
from ...errors import RESOLVENT_FAULTS
from ...linear.probes import in_field
from ...numerics import matrices
from ...numerics.vectors import as_real, epsilon
from ...problems.standard.rows import Rows
from ...resolvents.derivative import Derivative, by_differences
from ...resolvents.prepared import Step
from .conditions import Conditions, Point

# A difference has this power of the rounding error as its length. That is longer than the usual
# root, because noise in F′ hides small curvatures, while truncation only changes them a little.
_DIFFERENCE_POWER = 0.4


class Jacobian:
    """F′ at a point, on vectors that hold (dx, dw) end to end.

    The catalogue's derivatives are exact, and the others come from differences. A user's
    `linearize` may be wrong, so it serves only where differences would be costly.
    """

    def __init__(
        self,
        conditions: Conditions,
        point: Point,
        is_small: bool,
        D: list[Derivative] | None = None,
    ) -> None:
        """`D` has the J′ of each block, if the caller has them."""
        self.form = form = conditions.form
        self.conditions = conditions
        self.point = point
        self.step = float(conditions.step[0])
        self.curvature = form.G.derivative(point.x, conditions.x_sizes)
        # The relative error of its entries.
        self.accuracy = form.G.noise**0.5 if form.G.forward else epsilon(float)
        self.has_rough_blocks = False  # whether a stored J′ has come from differences
        parts = zip(form.blocks, conditions.own_steps, conditions.block_noise, strict=True)
        self.D = D or [self._derivative(*part, is_small) for part in parts]

    def _derivative(self, block: Rows, step: Step, noise: float, is_small: bool) -> Derivative:
        w = self.point.w[block.span]
        is_foreign = block.B.is_foreign
        if not (is_foreign and (is_small or block.is_entrywise)):
            with contextlib.suppress(*([Exception] if is_foreign else RESOLVENT_FAULTS)):
                if (known := block.derivative(w, step)) is not None:
                    if is_foreign and block.B.has_stored_derivative:
                        self.has_rough_blocks = True
                        self.accuracy = max(self.accuracy, noise**0.5)
                    return known
        penalty = np.broadcast_to(self.conditions.penalty, self.form.rows)[block.span]
        share = noise**_DIFFERENCE_POWER
        self.accuracy = max(self.accuracy, block.layout.largest(penalty) * noise / share)
        sizes = self.conditions.primal_scale[block.span] + np.abs(w)
        if block.is_entrywise:
            return block.slopes(w, step, share, sizes)
        y = self.point.y[block.span]
        resolve = partial(block.resolve, own_step=step)
        return Derivative(free=by_differences(resolve, w, y, share * sizes, block.layout))

    def split(self, d: Array) -> tuple[Array, Array]:
        """Return dx and dw."""
        return in_field(d[: self.form.columns], self.form.dtype), d[self.form.columns :]

    def __call__(self, d: Array) -> Array:
        """Return F′d."""
        form = self.form
        dx, dw = self.split(d)
        dy = form.blockwise(self.D, dw)
        du = self.conditions.penalty * (dw - dy)
        change = self.step * self.curvature(dx) + form.adjoint(du)
        return np.concatenate([change, form.apply(dx) - dy]).astype(form.row_dtype, copy=False)

    def matrix(self) -> Array:
        """Return F′ as a dense real matrix, with real and imaginary parts interleaved."""
        form = self.form
        size = form.columns + form.rows
        if not form.is_stored or form.dtype.kind == "c":
            return _tabulated(self, size, form.row_dtype)
        G, L = form.dense
        D = np.zeros((form.rows, form.rows))
        for block, J in zip(form.blocks, self.D, strict=True):
            D[block.span, block.span] = _dense(J, block.size)
        back = L.T * self.conditions.penalty
        return np.block([[self.step * G, back - back @ D], [L, -D]])


def _dense(J: Derivative, size: int) -> Array:
    total = np.diag(np.broadcast_to(J.diagonal, size)).astype(float)
    if J.matrix is not None:
        total += matrices.dense(J.matrix)
    for u, v in J.low_rank:
        total += np.outer(u, v)
    return total if J.free is None else total + _tabulated(J.free, size, np.dtype(float))


def _tabulated(apply: Map, size: int, dtype: np.dtype[np.generic]) -> Array:
    units = np.eye(as_real(np.zeros(size, dtype)).size).view(dtype)
    return np.array([as_real(apply(unit).astype(dtype)) for unit in units]).T
