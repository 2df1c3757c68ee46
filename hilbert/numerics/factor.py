"""Factorisations, each returned as a function that solves with it."""

from __future__ import annotations

import importlib
import os
import warnings
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..arguments import Array, Map
from .matrices import Matrix
from .vectors import by_parts, double

# Below this order SuperLU is as fast as CHOLMOD and needs no import.
_CHOLMOD_FROM = 2000
# Each dense row that is set aside costs a solve and a full vector.
_MOST_DENSE_ROWS = 64
# The diagonal gives the pivot unless it is this much smaller than its column.
_PIVOT_THRESHOLD = 1e-3


def cholmod() -> ModuleType | None:
    """Return scikit-sparse's CHOLMOD module, unless it is missing or HILBERT_CHOLMOD is 0."""
    if os.environ.get("HILBERT_CHOLMOD") == "0":
        return None
    try:
        module = importlib.import_module("sksparse.cholmod")
    except ImportError:
        return None
    return module if hasattr(module, "analyze") else None


def cholesky(matrix: Matrix, least_pivot: float | None = None) -> Map:
    """Factor a Hermitian positive definite matrix.

    Raises `LinAlgError` on a breakdown, or on a pivot of at most `least_pivot` if that is given.
    """
    matrix = double(matrix)
    if sp.issparse(matrix):
        return _any_field(matrix, _bordered(matrix, partial(_sparse_cholesky, least_pivot)))
    factor = scipy.linalg.cho_factor(matrix, check_finite=False)
    _check_pivots(np.abs(np.diag(factor[0])) ** 2, least_pivot)
    return _any_field(matrix, partial(scipy.linalg.cho_solve, factor, check_finite=False))


def lu(matrix: Matrix) -> Map:
    """Factor a square matrix with partial pivoting."""
    matrix = double(matrix)
    if sp.issparse(matrix):
        return _any_field(matrix, _superlu(matrix).solve)
    factor = scipy.linalg.lu_factor(matrix, check_finite=False)
    return _any_field(matrix, partial(scipy.linalg.lu_solve, factor, check_finite=False))


def saddle(matrix: Matrix) -> Map:
    """Factor a sparse Hermitian saddle-point matrix, leaving the diagonal only where needed."""
    matrix = double(matrix)
    return _any_field(
        matrix, _bordered(matrix, lambda block: _symmetric_lu(block, _PIVOT_THRESHOLD).solve)
    )


def quasi_definite(matrix: Matrix) -> Map:
    """Factor a sparse matrix that needs no pivoting in any order."""
    matrix = double(matrix)
    return _any_field(matrix, _bordered(matrix, lambda block: _symmetric_lu(block, 0.0).solve))


def _any_field(matrix: Matrix, solve: Map) -> Map:
    if matrix.dtype.kind == "c":
        return lambda b: solve(b.astype(complex))
    return lambda b: by_parts(solve, double(b))


def _check_pivots(pivots: Array, least: float | None) -> None:
    if least is not None and not (pivots.real > least).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")


def _superlu(matrix: Matrix, **options: Any) -> Any:
    matrix = sp.csc_array(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    try:
        # With relaxed supernodes, a matrix in a banded order can take a hundred times longer.
        return splu(matrix, relax=1, **options)
    except (RuntimeError, SystemError) as error:
        # SuperLU reports exhausted memory in several wordings, and singularity in one.
        kind = np.linalg.LinAlgError if "singular" in str(error) else MemoryError
        raise kind(str(error)) from error


def _symmetric_lu(matrix: Matrix, threshold: float) -> Any:
    return _superlu(
        matrix,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=threshold,
        options={"SymmetricMode": True},
    )


def _sparse_cholesky(least_pivot: float | None, matrix: Matrix) -> Map:
    library = cholmod() if matrix.shape[0] >= _CHOLMOD_FROM else None
    if library is None:
        factor = _symmetric_lu(matrix, 0.0)
        if least_pivot is not None:
            on_diagonal = factor.perm_r == factor.perm_c
            _check_pivots(factor.U.diagonal() * on_diagonal.all(), least_pivot)
        return factor.solve
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", library.CholmodWarning)
            # The default also tries METIS, which takes longer than the whole factorisation.
            factor = library.cholesky(sp.csc_matrix(matrix), ordering_method="amd")
    except (library.CholmodOutOfMemoryError, library.CholmodTooLargeError) as error:
        raise MemoryError(str(error)) from error
    except library.CholmodNotPositiveDefiniteError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    if least_pivot is not None:
        _check_pivots(factor.D(), least_pivot)
    return factor.solve_A


def _bordered(matrix: Matrix, factor: Callable[[Matrix], Map]) -> Map:
    """Eliminate a few dense rows last, by a Schur complement.

    Minimum degree ordering takes quadratic time on a row such as a global mean.
    """
    matrix = sp.csr_array(matrix)
    size = matrix.shape[0]
    is_dense = np.diff(matrix.indptr) > max(10 * np.sqrt(size), 1000)
    if not 0 < is_dense.sum() <= _MOST_DENSE_ROWS:
        return factor(matrix)
    inner, border = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    upper, lower = matrix[inner], matrix[border]
    solve_inner = factor(upper[:, inner])
    coupling, across = solve_inner(upper[:, border].toarray()), lower[:, inner]
    solve_border = factor(sp.csr_array(lower[:, border].toarray() - across @ coupling))

    def solve(b: Array) -> Array:
        x = np.empty_like(b)
        part = solve_inner(b[inner])
        x[border] = solve_border(b[border] - across @ part)
        x[inner] = part - coupling @ x[border]
        return x

    return solve
