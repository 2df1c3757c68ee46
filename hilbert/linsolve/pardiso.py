"""Intel's PARDISO as a back end for real sparse matrices that need no pivoting.

It comes with the package `mkl`. pypardiso is not used, because it analyses each matrix anew, and
searches the whole environment on import.
"""

from __future__ import annotations

import ctypes
import importlib.metadata
import os
import threading
import weakref
from enum import IntEnum
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array
from ..numerics import matrices, threads
from ..numerics.address_space import has_room_for_library
from ..numerics.matrices import Matrix


class Kind(IntEnum):
    """PARDISO's numbers for the kinds of matrix."""

    DEFINITE = 2
    SYMMETRIC = -2
    GENERAL = 11


_ANALYSE, _FACTOR, _SOLVE, _RELEASE = 11, 22, 33, -1
_NO_MEMORY, _OVERFLOW = (-2, -9), -8
# The indices of its settings.
_OWN_SETTINGS = 0  # 1 to use these and not the defaults
_ORDERING = 1
_PIVOT_EXPONENT = 9  # it replaces pivots below 10 to minus this power
_FROM_ZERO = 34  # 1 to count indices from 0
_MINIMUM_DEGREE, _NESTED_DISSECTION = 0, 2
# A factor that does not fill in gains from threads only from this order on.
_THREADED = 200_000


@cache
def _library() -> Any:
    if not has_room_for_library():
        return None
    try:
        files = importlib.metadata.files("mkl") or []
        path = next(file.locate() for file in files if "mkl_rt" in file.name)
        library = ctypes.CDLL(str(path))
    except (ImportError, OSError, StopIteration):
        return None
    library.pardiso.argtypes = [ctypes.c_void_p] * 16
    library.pardiso.restype = None
    return library


def is_available() -> bool:
    """Tell whether it is installed, and HILBERT_FAST is not 0."""
    return os.environ.get("HILBERT_FAST") != "0" and _library() is not None


class Analysis:
    """The symbolic factor of a pattern, with the numbers of one matrix at a time."""

    def __init__(self, pattern: Matrix, kind: Kind, fills_in: bool) -> None:
        """The pattern is canonical, has a full diagonal, and is upper triangular if symmetric."""
        self.pattern = pattern
        self._kind = kind
        self._keys: Array | None = None
        self._threads = threads.available() if fills_in or pattern.shape[0] >= _THREADED else 1
        self._values = np.ones(pattern.nnz)
        self._structure = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
        self._handle = np.zeros(64, np.int64)
        self._settings = np.zeros(64, np.int32)
        self._settings[[_OWN_SETTINGS, _FROM_ZERO]] = 1
        self._settings[_ORDERING] = _NESTED_DISSECTION if fills_in else _MINIMUM_DEGREE
        self._settings[_PIVOT_EXPONENT] = 100
        release = partial(_call, _RELEASE, self._handle, kind, self._settings, *self._structure)
        weakref.finalize(self, release).atexit = False
        self._run(_ANALYSE)

    def try_factor(self, matrix: Matrix) -> bool:
        """Factor a matrix. Return False, without that, if an entry lies outside the pattern."""
        values = matrix.data
        if matrix is not self.pattern:
            self._keys = _keys(self.pattern) if self._keys is None else self._keys
            keys = _keys(matrix)
            places = np.searchsorted(self._keys, keys)
            if (self._keys[places] != keys).any():
                return False
            values = np.bincount(places, values, self._keys.size)
        self._values = values
        self._run(_FACTOR)
        return True

    def solve(self, b: Array) -> Array:
        """Return the solution for a vector, or for each column of a matrix."""
        b = np.asfortranarray(b)
        x = np.empty_like(b)
        if not b.size:
            return x
        self._run(_SOLVE, b, x)
        return x

    def _run(self, phase: int, *vectors: Array) -> None:
        state = self._handle, self._kind, self._settings
        set_threads = _library().MKL_Set_Num_Threads_Local
        before = set_threads(self._threads)
        try:
            _call(phase, *state, *self._structure, self._values, *vectors)
        finally:
            set_threads(before)


def _call(
    phase: int,
    handle: Array,
    kind: Kind,
    settings: Array,
    pointers: Array,
    indices: Array,
    values: Array | None = None,
    b: Array | None = None,
    x: Array | None = None,
) -> None:
    def number(value: int) -> Array:
        return np.array([value], np.int32)

    order = pointers.size - 1
    error = number(0)
    columns = 1 if b is None else b.size // order
    first = handle, *map(number, [1, 1, kind, phase, order])  # there is one factor, the first
    last = None, number(columns), settings, number(0), b, x, error  # no permutation, no messages
    arrays = *first, values, pointers, indices, *last
    _library().pardiso(*(None if array is None else array.ctypes.data for array in arrays))
    if error[0] in (*_NO_MEMORY, _OVERFLOW):
        raise MemoryError("PARDISO's factor does not fit in memory")
    if error[0]:
        raise np.linalg.LinAlgError(f"PARDISO has failed with the error {error[0]}")


def _keys(matrix: Matrix) -> Array:
    """Return the number of each entry, counted along the rows."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return rows * matrix.shape[1] + matrix.indices


class Factor:
    """The solve with a matrix. When it is freed, its analysis goes to `unused` for the next one."""

    def __init__(self, matrix: Matrix, kind: Kind, fills_in: bool, unused: list[Analysis]) -> None:
        matrix = _in_its_form(matrix, kind)
        try:
            analysis = unused.pop()
        except IndexError:
            analysis = Analysis(matrix, kind, fills_in)
        if not analysis.try_factor(matrix):
            both = abs(analysis.pattern) + abs(matrix)
            analysis = Analysis(_in_its_form(both, kind), kind, fills_in)
            analysis.try_factor(matrix)
        self._analysis = analysis
        self._lock = threading.Lock()  # a solve writes to the handle
        weakref.finalize(self, unused.append, analysis).atexit = False

    def __call__(self, b: Array) -> Array:
        with self._lock:
            return self._analysis.solve(b)


def _in_its_form(matrix: Matrix, kind: Kind) -> Matrix:
    if not matrix.diagonal().all():
        raise np.linalg.LinAlgError("the matrix has a zero on its diagonal")
    if kind is Kind.GENERAL:
        return matrices.canonical(matrix.copy())
    rows, columns, values = matrices.triplets(matrix)
    kept = columns >= rows
    pointers = np.cumsum(np.bincount(rows[kept] + 1, minlength=matrix.shape[0] + 1))
    return matrices.canonical(sp.csr_array((values[kept], columns[kept], pointers), matrix.shape))
