"""Where the blocks of a vector lie, and vectors whose blocks have names."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import Array, as_array
from .base import Space, Weighted
from .layout import Layout
from .names import check_known, listing
from .product import Product


@dataclass(frozen=True, eq=False)
class Place:
    """The entries of a block in the flattened vectors of `whole`.

    A real block of a complex vector is its real part there. Arrays may have leading axes.
    """

    block: Layout
    whole: Layout
    where: slice | Array

    @cached_property
    def indices(self) -> Array:
        """The same entries as an array."""
        return np.arange(self.whole.size)[self.where]

    @cached_property
    def is_real_part(self) -> bool:
        """Whether the block is real and the whole complex."""
        return self.block.dtype.kind != self.whole.dtype.kind

    def take(self, x: Array) -> Array:
        """Return the block of x, which may be a view."""
        part = self._flat(x)[..., self.where]
        part = np.ascontiguousarray(part.real) if self.is_real_part else part
        return part.reshape(part.shape[:-1] + self.block.shape)

    def put(self, x: Array, part: Any) -> Array:
        """Overwrite the block of a contiguous x, and return x."""
        flat = self._flat(x)
        part = part.reshape(*flat.shape[:-1], -1) if np.ndim(part) else part
        (flat.real if self.is_real_part else flat)[..., self.where] = part
        return x

    def padded(self, part: Array, rest: Any = 0) -> Array:
        """Return the vector that has this block, and `rest` elsewhere."""
        return self.put(np.full(self.whole.shape, rest, np.asarray(part).dtype), part)

    def within(self, outer: Place) -> Place:
        """Return the place of this block, when its whole is the block of `outer`."""
        return Place(self.block, outer.whole, _compact(outer.indices[self.where]))

    def _flat(self, x: Array) -> Array:
        return x.reshape(*x.shape[: x.ndim - len(self.whole.shape)], math.prod(self.whole.shape))


def _compact(indices: Array) -> slice | Array:
    """Return increasing indices as a slice if they have no gaps, which needs no copies."""
    first, last = int(indices[0]), int(indices[-1])
    return slice(first, last + 1) if last - first + 1 == indices.size else indices


class NamedLayout(Layout):
    """Blocks of one precision, end to end in the order of their names. One alone keeps its shape.

    `stored` holds the dtype in which the user gets each block back.
    """

    def __init__(self, blocks: Mapping[str, Layout], stored: Mapping[str, Any] | None = None):
        self.blocks, self._stored_as = dict(sorted(blocks.items())), stored or {}
        parts = list(self.blocks.values())
        ends = [0, *itertools.accumulate(block.size for block in parts)]
        shape = (ends[-1],) if parts[1:] else parts[0].shape
        super().__init__(_joint_space(parts), shape, np.result_type(*(b.dtype for b in parts)))
        self._spans = dict(
            zip(self.blocks, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )
        kinds = [(name, block.shape, block.dtype.kind) for name, block in self.blocks.items()]
        self.key = self.space, [shape, *kinds]  # type: ignore[list-item]

    def astype(self, dtype: Any) -> Layout:
        if self.dtype == dtype or self.dtype.kind != np.dtype(dtype).kind:
            return super().astype(dtype)
        return NamedLayout({k: in_precision(b, dtype) for k, b in self.blocks.items()})

    def place(self, names: Collection[str]) -> Place:
        """Return where some blocks lie, as a layout with their names."""
        check_known(names, self.blocks, "the point")
        spans = [span for name, span in self._spans.items() if name in names]
        where = _compact(np.r_[tuple(spans)]) if spans[1:] else spans[0]
        return Place(NamedLayout({name: self.blocks[name] for name in names}), self, where)

    def unpack(self, x: Array) -> dict[str, Array]:
        """Return the blocks of x, or of a stack of vectors, which may be views."""
        return {k: Place(b, self, self._spans[k]).take(x) for k, b in self.blocks.items()}

    def export(self, x: Array, like: Any) -> Any:
        if not isinstance(like, Mapping):
            return super().export(x, like)
        parts = self.unpack(x)
        return {
            name: parts[name]
            .astype(self._stored_as.get(name, parts[name].dtype))
            .reshape(np.shape(like[name]))
            for name in like
        }

    def imported(self, x: Any, name: str) -> Array:
        if not isinstance(x, Mapping) or x.keys() != self.blocks.keys():
            given = f"has {listing(x)}" if isinstance(x, Mapping) else f"is a {type(x).__name__}"
            raise ValueError(f"{name} must be a dict of {listing(self.blocks)}, but {given}")
        whole = np.zeros(self.shape, self.dtype)
        for key, block in self.blocks.items():
            part = np.atleast_1d(as_array(x[key], f"{name}[{key!r}]"))
            if part.shape != block.shape:
                raise ValueError(f"{name}[{key!r}] has shape {part.shape}, not {block.shape}")
            if part.dtype.kind == "c" != block.dtype.kind:
                raise TypeError(f"{name}[{key!r}] is complex; make that block of x0 complex too")
            whole.reshape(-1)[self._spans[key]] = part.ravel()
        return whole

    def require_array(self, reason: str) -> None:
        if len(self.blocks) > 1:
            raise TypeError(
                f"{reason}, but names none of the unknowns {listing(self.blocks)}; wrap it in "
                "on(name, …), or give its A or L as a dict of maps"
            )


def in_precision(layout: Layout, dtype: Any) -> Layout:
    """Return a layout, real or complex as it is, with the precision of `dtype`."""
    real = np.finfo(dtype).dtype
    return layout.astype(np.result_type(real, 1j) if layout.dtype.kind == "c" else real)


def _joint_space(blocks: list[Layout]) -> Space:
    """Return the product, as one space where that saves a pass over each block."""
    if len(blocks) == 1 or all(block.is_euclidean for block in blocks):
        return blocks[0].space
    weights: list[Any] = [block.weights for block in blocks]
    if all(w is not None for w in weights):
        return Weighted(np.concatenate(weights))
    return Product([block.space for block in blocks], [block.shape for block in blocks])
