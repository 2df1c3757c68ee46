"""Maps and equations on some blocks of a vector, seen from the whole."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, Map
from ..numerics import matrices
from ..numerics.matrices import Matrix
from ..spaces.base import EUCLIDEAN, Space
from ..spaces.blocks import NamedLayout, Place
from ..spaces.layout import Layout
from ..spaces.names import Named
from . import maps
from .maps import LinearMap

# Dense blocks stay dense in a matrix of which they fill at least this share.
_FILLED = 0.25


def multiple(factor: complex, like: LinearMap) -> LinearMap:
    """Return factor·Id on the codomain of `like`."""
    size, dtype = like.shape[0], np.result_type(like.dtype.type(0).real, factor)
    matrix = matrices.canonical(matrices.diagonal(np.full(size, factor, dtype)))
    forward, backward = (partial(np.multiply, c) for c in (factor, factor.conjugate()))
    return replace(maps.stored(matrix, codomain=like.codomain), forward=forward, backward=backward)


def side_by_side(
    parts: Mapping[str, LinearMap], domain: Named, codomain: Space, dimsd: tuple[int, ...]
) -> LinearMap:
    """Return x ↦ Σ parts[name]·x[name]."""
    rows, sizes = next(iter(parts.values())).shape[0], domain.sizes
    ends = np.cumsum([0, *sizes.values()])
    spans = dict(zip(sizes, map(slice, ends[:-1], ends[1:]), strict=True))
    blocks = [parts[name].matrix() for name in sizes]
    if all(matrix is not None for matrix in blocks):
        if _stays_dense(blocks, rows * ends[-1]):
            matrix = np.hstack(list(map(matrices.dense, blocks)))
        else:
            matrix = matrices.canonical(sp.hstack(list(map(sp.csr_array, blocks)), format="csr"))
        return replace(maps.stored(matrix, domain, codomain), dimsd=dimsd)

    def forward(x: Array) -> Array:
        total, *others = (A.forward(x[spans[name]]) for name, A in parts.items())
        for image in others:
            total = np.add(total, image, out=total if total.dtype == image.dtype else None)
        return total

    def backward(y: Array) -> Array:
        return np.concatenate([parts[name].backward(y) for name in sizes])

    size, dtype = int(ends[-1]), np.result_type(*(A.dtype for A in parts.values()))
    return LinearMap(
        forward, backward, lambda: None, (rows, size), dtype, domain, codomain, (size,), dimsd,
        all(A.clinear for A in parts.values()),
    )  # fmt: skip


def widened(A: LinearMap, domain: Named) -> LinearMap:
    """Return a map of named blocks as a map of a domain that has more of them."""
    assert isinstance(A.domain, Named)
    blocks = {name: Layout(EUCLIDEAN, (size,)) for name, size in domain.sizes.items()}
    return replace(padded(A, NamedLayout(blocks).place(A.domain.sizes)), domain=domain)


def _stays_dense(blocks: list[Matrix], size: int) -> bool:
    return sum(block.size for block in blocks if not sp.issparse(block)) >= _FILLED * size


def with_columns_at(matrix: Matrix, place: Place, square: bool = False) -> Matrix:
    """Return a matrix with its columns, and if `square` its rows too, moved to their place."""
    size, at = place.whole.size, place.indices
    shape = (size if square else matrix.shape[0], size)
    if _stays_dense([matrix], shape[0] * size) and not sp.issparse(matrix):
        whole = np.zeros(shape, matrix.dtype)
        whole[np.ix_(at, at) if square else (slice(None), place.where)] = matrix
        return whole
    matrix = sp.csr_array(matrix)
    pointers, kind = matrix.indptr, np.int32 if max(size, matrix.nnz) < 2**31 else np.int64
    if square:
        pointers = np.zeros(size + 1, kind)
        pointers[at + 1] = np.diff(matrix.indptr)
        pointers = pointers.cumsum(dtype=kind)
    return sp.csr_array((matrix.data, at.astype(kind)[matrix.indices], pointers), shape)


def taking(apply: Map, place: Place) -> Map:
    """Return a map of the block's flat vectors as a map of the whole's."""
    return lambda x: apply(place.take(x.reshape(place.whole.shape)).ravel())


def padding(apply: Map, place: Place) -> Map:
    """Return a map into the block's flat vectors as a map into the whole's."""

    def call(y: Array) -> Array:
        part = apply(y)
        part = part.real.astype(np.result_type(part, 1j)) if place.is_real_part else part
        whole = np.zeros(place.whole.size, part.dtype)
        whole[place.where] = part
        return whole

    return call


def padded(A: LinearMap, place: Place, square: bool = False) -> LinearMap:
    """Return x ↦ A(block of x); with `square`, put back in that block."""

    def matrix() -> Any:
        is_stored = A.matrix() is not None and not place.is_real_part
        return with_columns_at(A.matrix(), place, square) if is_stored else None

    size, space = place.whole.size, place.whole.space
    forward, backward = taking(A.forward, place), padding(A.backward, place)
    whole = replace(
        A, matrix=cache(matrix), shape=(A.shape[0], size), domain=space, dims=(size,),
        clinear=A.clinear and not place.is_real_part, forward=forward, backward=backward,
        structure=lambda: None,
    )  # fmt: skip
    if not square:
        return whole
    return replace(
        whole, shape=(size, size), codomain=space, dimsd=(size,),
        forward=padding(forward, place), backward=taking(backward, place),
    )  # fmt: skip
