"""The Anderson acceleration of `loop/anderson.py`, with a history and a radius for each row."""

from __future__ import annotations

import numpy as np

from ...arguments import Array
from ...spaces.stacks import as_rows, dots
from ..loop.anderson import CHANGE, FAILED, FIRST_RADIUS, PAID, REGULARISATION
from .iterations import BatchIteration

# A longer memory saves fewer iterations than it costs passes.
_MEMORY = 5


class BatchAnderson:
    """Chooses the next governing vectors. A row that fails goes back to its last plain step."""

    def __init__(self, T: BatchIteration, Z: Array) -> None:
        self._T = T
        self._calls = 0
        (count, size) = as_rows(Z).shape
        self._moves, self._images = np.zeros((2, count, _MEMORY, size))
        self._gram = np.zeros((count, _MEMORY, _MEMORY))
        self._products = np.zeros((count, _MEMORY))
        self._plain, self._move, self._jump = np.zeros((3, *Z.shape), Z.dtype)
        self._radius, self._least, self._before, self._length = np.zeros((4, count))
        self._is_fresh = np.ones(count, bool)

    def reset(self, rows: Array) -> None:
        """Forget the past of these rows, because their T has changed."""
        self._is_fresh[rows] = True

    def advance(self, plain: Array, move: Array) -> Array:
        """Return the next vectors, from the images of the last and the moves to those."""
        residuals = self._T.norms(move)
        slot = self._calls % _MEMORY
        self._calls = self._calls + 1
        fresh = self._is_fresh
        jumped = (self._length > 0) & ~self._is_fresh
        failed = jumped & (residuals > FAILED * self._least)
        overshot = (residuals > PAID * self._before) & (
            dots(self._jump, self._T.times_metric(move)) < 0
        )
        shrinks = failed | (jumped & overshot)
        self._radius[jumped & (self._length >= self._radius)] *= CHANGE
        self._radius[shrinks] = np.maximum(self._length / CHANGE, self._before)[shrinks]
        self._before = np.where(failed, self._before, residuals)
        self._radius[fresh] = FIRST_RADIUS * residuals[fresh]
        self._least = np.where(fresh, residuals, np.minimum(self._least, residuals))
        plain[failed] = self._plain[failed]
        move[failed] = self._move[failed]

        moves = self._moves
        images = self._images
        change = move - self._move
        moves[:, slot] = as_rows(change)
        np.subtract(as_rows(plain), as_rows(self._plain), out=images[:, slot])
        products = (moves @ as_rows(self._T.times_metric(move))[..., np.newaxis])[..., 0]
        column = products - self._products
        column[:, slot] = dots(change, self._T.times_metric(change))
        self._gram[:, slot] = self._gram[:, :, slot] = column
        for part in (moves, images, self._gram, products):
            part[fresh | failed] = 0
        self._plain = plain
        self._move = move
        self._products = products
        self._is_fresh = np.zeros_like(fresh)

        system = self._gram.copy()
        own = np.arange(_MEMORY)
        diagonal = system[:, own, own]
        system[:, own, own] = np.where(diagonal > 0, diagonal * (1 + REGULARISATION[32]), 1.0)
        try:
            weights = np.linalg.solve(system, -products[..., np.newaxis])
        except np.linalg.LinAlgError:  # a history of rounding errors
            weights = 0 * products[..., np.newaxis]
            self._is_fresh = ~self._is_fresh
        jump = (weights.swapaxes(1, 2) @ images)[:, 0].view(plain.dtype)
        lengths = self._T.norms(jump)
        self._jump = jump
        self._length = np.minimum(lengths, self._radius)
        far = lengths > self._radius
        jump[far] *= (self._radius[far] / lengths[far])[:, np.newaxis]
        return plain + jump
