"""Type-II Anderson acceleration (Fu, Zhang and Boyd), with a bound on its extrapolation."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.lapack import dposv

from ...arguments import Array
from ...kernels import workspace
from ...kernels.sums import combination
from ...numerics.vectors import combine
from ...schemes.iteration import Evaluation
from ...spaces.layout import Layout
from .acceleration import Plain

# The memory is 5 steps, or as many up to 40 as fit in this many numbers.
_LEAST_MEMORY, _MOST_MEMORY, _ENTRIES = 5, 40, 1_000_000
# The radius starts at this many residuals, and grows or shrinks by this factor.
FIRST_RADIUS, CHANGE = 100, 4
# A jump has paid if this share of the residual is left, and fails at this many times the least.
PAID, FAILED = 0.9, 2
# Of the least-squares problem, relative to its diagonal: a little above the square of rounding.
REGULARISATION = {64: 1e-12, 32: 1e-7}


class Anderson(Plain):
    """Extrapolates from the last plain steps so as to minimise the residual.

    Where T is nearly a translation, the residual is level however far z goes. So a jump from the
    plain step stays within a radius. All fixed points lie on the side of z to which Tz − z points.
    The radius shrinks if that vector points back after a jump that did not pay, and grows only
    after other jumps that it cut short.
    """

    name = "anderson"

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._memory = min(max(_ENTRIES // layout.size, _LEAST_MEMORY), _MOST_MEMORY)
        self._moves, self._images = np.empty((2, self._memory, *layout.shape), layout.dtype)
        self._gram = np.zeros((self._memory, self._memory))
        self._products, self._lengths = np.zeros((2, self._memory))
        self._regularisation = REGULARISATION[np.finfo(layout.dtype).bits]
        self.reset()

    def reset(self) -> None:
        self._last: tuple[Array, Array, float] | None = None
        self._jump: tuple[Array, float] | None = None
        self._stored = 0
        self._radius = math.nan
        self._least = math.inf

    def retreat(self, at: Evaluation) -> Array | None:
        if self._jump is None or self._last is None:
            return None
        (jump, length) = self._jump
        (plain, _, before) = self._last
        self._jump = None
        if at.residual > FAILED * self._least:
            self._radius = max(length / CHANGE, before)
            self._stored = 0
            return plain
        if at.residual > PAID * before and self._layout.inner(jump, at.move) < 0:
            self._radius = max(length / CHANGE, before)
        elif length >= self._radius:
            self._radius *= CHANGE
        return None

    def advance(self, at: Evaluation, relaxation: float) -> Array:
        layout = self._layout
        plain = at.relaxed(relaxation)
        move = at.move
        last = self._last
        self._last = (plain, move, at.residual)
        self._least = min(self._least, at.residual)
        if last is None:
            self._radius = FIRST_RADIUS * at.residual
            return plain
        slot = self._stored % self._memory
        self._stored = self._stored + 1
        k = min(self._stored, self._memory)
        combination(move, -1, last[1], out=self._moves[slot])
        combination(plain, -1, last[0], out=self._images[slot])
        # Inner products with the new difference follow from those with the last two residuals.
        products = layout.inners(self._moves[:k], move)
        column = products - self._products[:k]
        column[slot] = layout.inner(self._moves[slot], self._moves[slot])
        self._gram[slot, :k] = self._gram[:k, slot] = column
        self._products[:k] = products
        self._lengths[slot] = layout.inner(self._images[slot], self._images[slot])

        system = self._gram[:k, :k].copy()
        system.flat[:: k + 1] += self._regularisation * (system.diagonal() + self._lengths[:k])
        _, weights, failed = dposv(system, products)
        jump = combine(-weights, self._images[:k], workspace.empty(plain.shape, plain.dtype))
        if failed or not (length := layout.norm(jump)) < math.inf:
            self._stored = 0
            return plain
        if length > self._radius:
            jump *= self._radius / length
        self._jump = jump, min(length, self._radius)
        return combination(plain, 1, jump)
