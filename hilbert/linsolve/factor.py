"""Factorisations, each returned as a function that solves with it."""

from __future__ import annotations

import importlib
import os
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..arguments import Array, Map
from ..numerics.cache import Cache
from ..numerics.matrices import Matrix
from ..numerics.threads import filtering_warnings
from ..numerics.vectors import by_parts, double
from . import pardiso
from .owned import Owned
from .pardiso import Kind

T = TypeVar("T")

# Below this order SuperLU is as fast as CHOLMOD and needs no import.
_CHOLMOD_FROM = 2000
# From this order on, PARDISO repays the time that it takes to load.
_PARDISO_FROM = 10_000
# From this order on, the supernodes are wide enough for wider panels.
_WIDER_FROM = 200_000
# Each dense row that is set aside costs a full vector. They may take this many times the memory of
# the matrix.
_BORDER_MEMORY = 20
# Rounding can make a semidefinite matrix indefinite. Its diagonal then grows by this factor, up to
# this share of itself.
_SHIFT_GROWTH, _LARGEST_SHIFT = 300, 1e-5

_TOO_LARGE: ContextVar[list[int]] = ContextVar("orders that ran out of memory")


def cholmod() -> ModuleType | None:
    """Return scikit-sparse's CHOLMOD module, unless it is missing or HILBERT_CHOLMOD is 0."""
    if os.environ.get("HILBERT_CHOLMOD") == "0":
        return None
    try:
        module = importlib.import_module("sksparse.cholmod")
    except ImportError:
        return None
    return module if hasattr(module, "analyze") else None


def cholesky(matrix: Matrix, least_pivot: float | None = None, fills_in: bool = False) -> Map:
    """Factor a Hermitian positive definite matrix.

    Raises `LinAlgError` on a breakdown, or on a pivot of at most `least_pivot` if that is given.
    A factor that `fills_in` repays a more careful ordering.
    """
    matrix = double(matrix)
    if sp.issparse(matrix):
        return _any_field(
            matrix, _bordered(matrix, partial(_sparse_cholesky, least_pivot, fills_in))
        )
    upper = scipy.linalg.cho_factor(matrix, check_finite=False)[0]
    _check_pivots(np.abs(np.diag(upper)) ** 2, least_pivot)
    # SciPy's cho_solve spends longer on its arguments than LAPACK on a small solve.
    potrs = scipy.linalg.get_lapack_funcs("potrs", [upper])
    return _any_field(matrix, lambda b: potrs(upper, b)[0] if b.size else b.copy())


def lu(matrix: Matrix) -> Map:
    """Factor a square matrix with partial pivoting."""
    matrix = double(matrix)
    if sp.issparse(matrix):
        return _any_field(matrix, _solve_of(_superlu(matrix)))
    factor, pivots = scipy.linalg.lu_factor(matrix, check_finite=False)
    # SciPy changes the pivots during a solve, so threads cannot share them.
    return _any_field(
        matrix, lambda b: scipy.linalg.lu_solve((factor, pivots.copy()), b, check_finite=False)
    )


def quasi_definite(matrix: Matrix, known: Cache, kind: Kind, fills_in: bool) -> Map:
    """Factor a sparse matrix that needs no pivoting; `known` keeps the analysis of its pattern."""

    def factorise(part: Matrix) -> Map:
        if not _suits_pardiso(part):
            return _unpivoted(known, part)
        unused: list[pardiso.Analysis] = known.get("analyses", list, (kind, part.shape))
        return pardiso.Factor(part, kind, fills_in, unused)

    matrix = double(matrix)
    return _any_field(matrix, _bordered(matrix, factorise))


def _suits_pardiso(matrix: Matrix) -> bool:
    is_large = matrix.shape[0] >= _PARDISO_FROM and matrix.nnz < 2**31
    return is_large and matrix.dtype == float and pardiso.is_available()


def shifted(factorise: Callable[[float], T], shift: float) -> tuple[T, float]:
    """Return `factorise(shift)` and the shift, which is raised until there is no breakdown."""
    while True:
        try:
            return factorise(shift), shift
        except np.linalg.LinAlgError:
            if shift >= _LARGEST_SHIFT:
                raise
            shift *= _SHIFT_GROWTH


def _any_field(matrix: Matrix, solve: Map) -> Map:
    if matrix.dtype.kind == "c":
        return lambda b: solve(b.astype(complex))
    return lambda b: solve(b) if b.dtype == float else by_parts(solve, double(b))


def _check_pivots(pivots: Array, least: float | None) -> None:
    if least is not None and not (pivots.real > least).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")


def _superlu(matrix: Matrix, **options: Any) -> Any:
    """Factor the transpose, whose transposed solve is up to twice as fast as the plain one."""
    too_large = _TOO_LARGE.get([])
    if any(matrix.shape[0] >= order for order in too_large):
        raise MemoryError("a factor of this order has run out of memory before")
    matrix = matrix.tocsr().T
    matrix.indices = matrix.indices.astype(np.intc)
    matrix.indptr = matrix.indptr.astype(np.intc)
    try:
        # With relaxed supernodes, a matrix in a banded order can take a hundred times longer.
        # Narrow panels save up to a third of the time, since most supernodes are narrow too.
        panel = 2 if matrix.shape[0] < _WIDER_FROM else 6
        return Owned(partial(splu, matrix, relax=1, panel_size=panel, **options))
    except (RuntimeError, SystemError, MemoryError) as error:
        # SuperLU reports exhausted memory in several wordings, and singularity in one.
        if "singular" in str(error):
            raise np.linalg.LinAlgError(str(error)) from error
        too_large.append(matrix.shape[0])
        raise MemoryError(str(error)) from error


@contextmanager
def remembering_failed_factors() -> Iterator[None]:
    """Within a block, give SuperLU no matrix of the order of one that ran out of memory.

    SuperLU does not give back the memory of a failed factor, and the fallback needs what is left.
    """
    token = _TOO_LARGE.set(_TOO_LARGE.get([]))  # an inner solve shares the outer one's list
    try:
        yield
    finally:
        _TOO_LARGE.reset(token)


def _solve_of(factor: Any) -> Map:
    return lambda b: factor.solve(b, "T")


def _pattern(matrix: Matrix) -> tuple[bytes, int]:
    return matrix.indptr.tobytes(), zlib.crc32(np.ascontiguousarray(matrix.indices).data)


def _unpivoted(order: Cache | None, matrix: Matrix) -> Map:
    known: list[Any] = order.get("order", list, _pattern(matrix)) if order else []
    if not known:
        factor = _symmetric_lu(matrix)
        known += np.argsort(factor.perm_c), factor.perm_c.copy()
        return _solve_of(factor)
    old, new = known[:2]
    if len(known) == 2:  # the pattern has come again, so it pays to permute it once for all
        places = sp.csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
        places = places[old]
        places.indices = new[places.indices].astype(places.indptr.dtype)
        places.has_sorted_indices = False
        places.sort_indices()
        known.append(places)
    places = known[2]
    rows = sp.csr_array((matrix.data[places.data], places.indices, places.indptr), matrix.shape)
    solve = _solve_of(_symmetric_lu(rows, "NATURAL"))
    return lambda b: solve(b[old])[new]


def _symmetric_lu(matrix: Matrix, ordering: str = "MMD_AT_PLUS_A") -> Any:
    return _superlu(
        matrix,
        permc_spec=ordering,
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )


def _sparse_cholesky(least_pivot: float | None, fills_in: bool, matrix: Matrix) -> Map:
    library = cholmod() if matrix.shape[0] >= _CHOLMOD_FROM else None
    if (fills_in or library is None) and not least_pivot and _suits_pardiso(matrix):
        return pardiso.Factor(matrix, Kind.DEFINITE, fills_in, [])
    if library is None:
        if least_pivot is None:
            return _unpivoted(None, matrix)
        factor = _symmetric_lu(matrix)
        on_diagonal = factor.perm_r == factor.perm_c
        _check_pivots(factor.U.diagonal() * on_diagonal.all(), least_pivot)
        return _solve_of(factor)
    try:
        with filtering_warnings():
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
    matrix = matrix.tocsr()
    size = matrix.shape[0]
    is_dense = np.diff(matrix.indptr) > max(10 * np.sqrt(size), 1000)
    if not 0 < is_dense.sum() <= min(_BORDER_MEMORY * matrix.nnz / size, size / 2):
        return factor(matrix)
    inner = np.flatnonzero(~is_dense)
    border = np.flatnonzero(is_dense)
    upper = matrix[inner]
    lower = matrix[border]
    solve_inner = factor(upper[:, inner])
    coupling = solve_inner(upper[:, border].toarray())
    across = lower[:, inner]
    solve_border = factor(sp.csr_array(lower[:, border].toarray() - across @ coupling))

    def solve(b: Array) -> Array:
        x = np.empty_like(b)
        part = solve_inner(b[inner])
        x[border] = solve_border(b[border] - across @ part)
        x[inner] = part - coupling @ x[border]
        return x

    return solve
