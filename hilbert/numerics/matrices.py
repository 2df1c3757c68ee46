"""Explicit matrices: one dense and one sparse form, their scaling and their products."""

from __future__ import annotations

import itertools
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, Map, as_array, floating
from . import threads
from .vectors import by_parts

# A two-dimensional ndarray, or a canonical csr_array.
Matrix: TypeAlias = Any

# A sparse matrix of up to this many entries, zeros included, may be made dense.
SMALL = 250_000
# With up to this many columns, an operation on a dense matrix takes less time than SciPy needs to
# check the arguments of a sparse one.
TINY = 40
# From this many nonzeros a product gains more from threads than it costs to wake them.
THREADED_NONZEROS = 300_000


def as_matrix(value: Any, name: str) -> Matrix:
    """Return a finite floating-point copy of a dense or sparse matrix. A vector is one row."""
    if not sp.issparse(value):
        dense = as_array(value, name)
        if dense.ndim not in (1, 2):
            raise ValueError(f"{name} must be a matrix, but has shape {dense.shape}")
        return np.atleast_2d(dense)
    value = value.copy()  # SciPy's conversions may sort their argument in place
    if value.ndim == 1:
        value = value.reshape(1, -1)
    matrix = canonical(value.astype(floating(value.dtype), copy=False))
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} contains NaN or infinity; every entry must be finite")
    return matrix


def canonical(matrix: Matrix) -> Matrix:
    """Return CSR without duplicates or stored zeros, with 32-bit indices if they suffice."""
    matrix = sp.csr_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def dense(matrix: Matrix) -> Array:
    """Return a matrix as an ndarray."""
    return matrix.toarray() if sp.issparse(matrix) else matrix


def is_small(matrix: Matrix) -> bool:
    """Tell whether a matrix is dense or may be made so."""
    return not sp.issparse(matrix) or matrix.shape[0] * matrix.shape[1] <= SMALL


def is_diagonal(matrix: Matrix) -> bool:
    """Tell whether all entries off the diagonal are zero."""
    entries = np.count_nonzero(matrix.data if sp.issparse(matrix) else matrix)
    return bool(entries == np.count_nonzero(matrix.diagonal()))


def diagonal(entries: Array) -> Matrix:
    """Return a sparse diagonal matrix."""
    index = np.int32 if entries.size < 2**31 - 1 else np.int64
    pointers = np.arange(entries.size + 1, dtype=index)
    matrix = sp.csr_array((entries.copy(), pointers[:-1].copy(), pointers), (entries.size,) * 2)
    if not entries.all():
        matrix.eliminate_zeros()
    return matrix


def fastest_diagonal(entries: Array) -> Matrix:
    """Return a diagonal matrix, which is dense if it is tiny."""
    return np.diag(entries) if entries.size <= TINY else diagonal(entries)


def fastest(matrix: Matrix) -> Matrix:
    """Return a matrix with a tiny number of columns in dense form, and any other as it is."""
    return dense(matrix) if matrix.shape[1] <= TINY and is_small(matrix) else matrix


def triplets(matrix: Matrix) -> tuple[Array, Array, Array]:
    """Return the rows, the columns and the values of the entries that are not 0."""
    if not sp.issparse(matrix):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    matrix = matrix.tocsr()
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    kept = slice(None) if matrix.data.all() else matrix.data != 0
    return rows[kept], matrix.indices[kept], matrix.data[kept]


def adjoint(matrix: Matrix) -> Matrix:
    """Return the conjugate transpose."""
    transposed = matrix.T.conj() if matrix.dtype.kind == "c" else matrix.T
    return transposed.tocsr() if sp.issparse(matrix) else transposed


def stack_rows(blocks: list[Matrix]) -> Matrix:
    """Stack matrices vertically; the result is sparse if any block is."""
    if any(sp.issparse(block) for block in blocks):
        return canonical(sp.vstack([sp.csr_array(block) for block in blocks], format="csr"))
    return np.vstack(blocks)


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """Return diag(rows)·matrix·diag(columns). A sparse result shares the index arrays."""
    if not sp.issparse(matrix):
        matrix = matrix if rows is None else matrix * rows[:, np.newaxis]
        return matrix if columns is None else matrix * columns
    data = matrix.data
    if rows is not None:
        data = data * np.repeat(rows, np.diff(matrix.indptr))
    if columns is not None:
        data = data * columns[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def squares(matrix: Matrix) -> Matrix:
    """Return the squared modulus of each entry, in double precision."""
    sizes = abs(matrix).astype(float, copy=False)
    return sizes.power(2) if sp.issparse(sizes) else np.square(sizes)


def inverse_row_norms(matrix: Matrix) -> Array:
    """Return 1/‖row‖ for each row, and 0 for an empty one, free of overflow."""
    if sp.issparse(matrix):
        filled = np.diff(matrix.indptr) > 0
        norms = np.zeros(matrix.shape[0])
        if matrix.nnz:
            sizes = np.abs(matrix.data).astype(float, copy=False)
            starts = matrix.indptr[:-1][filled]
            if sizes.min() > 1e-150 and sizes.max() < 1e150:
                norms[filled] = np.sqrt(np.add.reduceat(sizes * sizes, starts))
            else:
                norms[filled] = np.hypot.reduceat(sizes, starts)
    else:
        sizes = np.abs(matrix).astype(float, copy=False)
        largest = sizes.max(axis=1, initial=np.finfo(float).tiny)
        norms = largest * np.linalg.norm(sizes / largest[:, np.newaxis], axis=1)
    return np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 1e-305)


def asymmetry(matrix: Matrix) -> float:
    """Return max|M − Mᴴ| / max|M|."""
    largest = abs(matrix).max() if matrix.size else 0.0
    return float(abs(matrix - adjoint(matrix)).max() / largest) if largest else 0.0


def products(matrix: Matrix) -> tuple[Map, Map]:
    """Return x ↦ Ax and y ↦ Aᴴy. A large sparse matrix runs on threads, in blocks of rows."""
    if not sp.issparse(matrix):
        if matrix.dtype.kind == "c":
            return matrix.dot, lambda y: (matrix.T @ y.conj()).conj()
        # NumPy would copy a real matrix to complex on every product.
        return partial(by_parts, matrix.dot), partial(by_parts, matrix.T.dot)

    workers = threads.available() if matrix.nnz >= THREADED_NONZEROS else 1
    if workers == 1:
        transposed = cache(lambda: matrix.T.conj(copy=False))
        return matrix.__matmul__, lambda y: transposed() @ y
    return _threaded(matrix, workers), _threaded(adjoint(matrix), workers)


def _threaded(matrix: Matrix, workers: int) -> Map:
    rows, columns = matrix.shape
    work = matrix.indptr + np.arange(rows + 1)
    cuts = np.searchsorted(work, np.linspace(0, work[-1], workers + 1)[1:-1])
    blocks = []
    for start, stop in itertools.pairwise([0, *cuts, rows]):
        pointers = matrix.indptr[start : stop + 1]
        held = slice(pointers[0], pointers[-1])
        arrays = matrix.data[held], matrix.indices[held], pointers - pointers[0]
        blocks.append((slice(start, stop), sp.csr_array(arrays, shape=(stop - start, columns))))

    def product(x: Array) -> Array:
        y = np.empty((rows, *x.shape[1:]), np.result_type(matrix.dtype, x))

        def fill(span: slice, block: Matrix) -> None:
            y[span] = block @ x

        threads.run_all([partial(fill, *block) for block in blocks], workers, "products")
        return y

    return product


def by_column_length(matrix: Matrix) -> tuple[Matrix, Array]:
    """Sort the columns by their number of entries; return the matrix and each column's new place.

    Products with the transpose then meet runs of equal rows, and take half the time, because the
    processor no longer mispredicts where each row ends.
    """
    lengths = np.bincount(matrix.indices, minlength=matrix.shape[1]).clip(max=255).astype(np.uint8)
    places = np.empty(matrix.shape[1], matrix.indices.dtype)
    places[np.argsort(lengths, kind="stable")] = np.arange(matrix.shape[1])
    arrays = matrix.data, places[matrix.indices], matrix.indptr
    return sp.csr_array(arrays, shape=matrix.shape), places
