"""Products of spaces, where governing vectors and the points of block operators live."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array
from ..numerics import matrices
from .base import Space
from .layout import Layout, is_euclidean
from .metric import Composite, Shape


class Product(Space, Composite):
    """X₁ × … × Xₖ. Blocks of these shapes lie end to end; without shapes, x[i] is in X₁."""

    def __init__(self, spaces: Sequence[Space], shapes: Sequence[Shape] | None = None) -> None:
        self.spaces, self.shapes = list(spaces), shapes and list(shapes)

    def split(self, x: Array) -> list[Array]:
        """Return views of the blocks, which are cut along the first axis."""
        if not self.shapes:
            return list(x if x.ndim > 1 else x[:, np.newaxis])
        ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))])
        cuts = zip(ends, self.shapes, strict=True)
        return [x[start:stop].reshape(shape + x.shape[1:]) for (start, stop), shape in cuts]

    def inner(self, x: Array, y: Array) -> float:
        pairs = zip(self._blocks(x), self.split(y), strict=True)
        return sum(space.inner(a, b).real for (space, a), b in pairs)

    def norm(self, x: Array) -> float:
        return math.hypot(*(space.norm(part) for space, part in self._blocks(np.asarray(x))))

    def apply_metric(self, x: Array) -> Array:
        parts = [Layout(space, a.shape).apply_metric(a) for space, a in self._blocks(x)]
        return join(parts).reshape(x.shape)

    def solve_metric(self, x: Array) -> Array:
        parts = [Layout(space, a.shape).solve_metric(a) for space, a in self._blocks(x)]
        return join(parts).reshape(x.shape)

    def matrix_for(self, shape: Shape) -> Any:
        parts = [Layout(X, a.shape).matrix for X, a in self._blocks(np.broadcast_to(0, shape))]
        if any(part is None for part in parts):
            return None
        return matrices.canonical(sp.block_diag(list(map(sp.csr_array, parts)), format="csr"))

    def simplified(self) -> Space:
        """Return a space with the same inner product that needs one pass, if there is one."""
        first = self.spaces[0]
        return first if is_euclidean(first) and all(s == first for s in self.spaces) else self

    def _blocks(self, x: Array) -> Iterator[tuple[Space, Array]]:
        return zip(itertools.cycle(self.spaces), self.split(x))


def join(blocks: Sequence[Array]) -> Array:
    """Return the flat vector that holds the blocks end to end."""
    return np.concatenate([block.ravel() for block in blocks])


class ProductLayout(Layout):
    """Vectors with a block in each layout: end to end, or `stacked` on a new first axis."""

    def __init__(self, blocks: Sequence[Layout], stacked: bool = False) -> None:
        self.blocks, shapes = list(blocks), [block.shape for block in blocks]
        self._product_space = Product([b.space for b in blocks], None if stacked else shapes)
        shape = (len(blocks), *shapes[0]) if stacked else (sum(map(math.prod, shapes)),)
        dtype = np.result_type(*(block.dtype for block in blocks))
        super().__init__(self._product_space.simplified(), shape, dtype, blocks[0].processes)

    def split(self, z: Array) -> list[Array]:
        """Return the blocks. A real one is stored as complex if another is complex."""
        pairs = zip(self._product_space.split(z), self.blocks, strict=True)
        return [part if b.dtype == z.dtype else part.real.astype(b.dtype) for part, b in pairs]

    def views(self, z: Array) -> list[Array]:
        """Return the blocks as they are stored, to write into."""
        return self._product_space.split(z)

    def inners(self, stack: Array, y: Array) -> Any:
        if self.is_euclidean:
            return super().inners(stack, y)
        split = self._product_space.split
        parts = zip(self.blocks, split(np.moveaxis(stack, 0, -1)), split(y), strict=True)
        return sum(block.inners(np.moveaxis(a, -1, 0), b) for block, a, b in parts)
