"""Safeguarded type-II Anderson acceleration, after Fu, Zhang and Boyd."""

from __future__ import annotations

import math

import numpy as np

from ..arguments import Array
from ..numerics.vectors import combine
from ..spaces.layout import Layout

# The memory is 5 steps, or as many up to 40 as fit in this many numbers.
_ENTRIES = 1_000_000


class Anderson:
    """Extrapolates from the last plain steps so as to minimise the residual.

    The extrapolation is a combination of plain iterates, so on affine problems it keeps the
    limit. Its point stands only if it passes `accepts`; otherwise the plain step is taken.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._memory = min(max(_ENTRIES // layout.size, 5), 40)
        self._moves, self._images = np.empty((2, self._memory, *layout.shape), layout.dtype)
        self._gram = np.zeros((self._memory, self._memory))
        self._products, self._lengths = np.zeros((2, self._memory))
        self._regularisation = 1e-12 if np.finfo(layout.dtype).bits == 64 else 1e-7
        self.reset()

    def reset(self) -> None:
        """Forget the past, because T has changed."""
        self._last: tuple[Array, Array] | None = None
        self._stored = self._accepted = 0
        self._first, self._bar = 0.0, math.inf

    def accepts(self, residual: float) -> bool:
        """Judge the latest point by its residual."""
        if residual <= self._bar:
            return True
        self._bar, self._stored = math.inf, 0
        return False

    def extrapolate(self, plain: Array, move: Array, residual: float) -> Array:
        """Return the next point, given the plain step from an accepted one and its Tz − z."""
        last, self._last = self._last, (plain, move)
        if last is None:
            self._first = self._first or residual
            return plain
        slot, self._stored = self._stored % self._memory, self._stored + 1
        k = min(self._stored, self._memory)
        np.subtract(move, last[1], out=self._moves[slot])
        np.subtract(plain, last[0], out=self._images[slot])
        # Inner products with the new difference follow from those with the last two residuals.
        products = self._layout.inners(self._moves[:k], move)
        column = products - self._products[:k]
        column[slot] = self._layout.inner(self._moves[slot], self._moves[slot])
        self._gram[slot, :k] = self._gram[:k, slot] = column
        self._products[:k] = products
        self._lengths[slot] = self._layout.inner(self._images[slot], self._images[slot])

        gram = self._gram[:k, :k]
        damping = self._regularisation * (gram.diagonal() + self._lengths[:k])
        scales = np.sqrt(gram.diagonal() + damping)
        if not (np.isfinite(scales).all() and scales.all()):
            self._stored, self._bar = 0, math.inf
            return plain
        system = (gram + np.diag(damping)) / scales / scales[:, np.newaxis]
        try:
            weights = np.linalg.solve(system, products / scales) / scales
        except np.linalg.LinAlgError:
            self._stored, self._bar = 0, math.inf
            return plain
        # A summable envelope, so that the residual vanishes if extrapolation goes on for ever.
        self._accepted += 1
        self._bar = min(2 * residual, 1e4 * self._first / self._accepted**1.01)
        point = combine(-weights, self._images[:k])
        point += plain
        return point
