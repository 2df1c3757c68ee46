"""The memory of a run, from which its iterations take their long vectors.

A fresh long array costs a page fault for every few hundred entries, which is more than a pass over
it. So a run keeps the memory of each array that is no longer referred to, and hands it out again.
Code therefore owns what `empty` returns for as long as it likes, as with `numpy.empty`.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import DTypeLike

from ..arguments import Array

# The allocator itself reuses the memory of arrays with fewer entries than this.
LONG = 2**14


class Workspace:
    """Unused memory by its size, and what decides whether to compile."""

    def __init__(self) -> None:
        self.may_compile = False  # whether passes over vectors are the main work of the run
        self.entries = 0  # that such passes have covered
        self._unused: dict[int, list[memoryview]] = {}

    def take(self, size: int, dtype: np.dtype[np.generic]) -> Array:
        """Return a flat array, whose memory comes back when it and all its views are gone."""
        length = size * dtype.itemsize
        try:
            memory = self._unused[length].pop()
        except (KeyError, IndexError):
            memory = np.empty(length, np.uint8).data
        array = np.frombuffer(memory, dtype)
        weakref.finalize(array, _give_back, weakref.ref(self), memory).atexit = False
        return array

    def give_back(self, memory: memoryview) -> None:
        """Keep some memory for the next array of its size."""
        self._unused.setdefault(memory.nbytes, []).append(memory)

    def clear(self) -> None:
        """Free the unused memory."""
        self._unused.clear()


def _give_back(owner: weakref.ref[Workspace], memory: memoryview) -> None:
    if (workspace := owner()) is not None:
        workspace.give_back(memory)


_CURRENT: ContextVar[Workspace | None] = ContextVar("workspace", default=None)
current = _CURRENT.get


@contextmanager
def for_one_run() -> Iterator[None]:
    """Give a block a workspace. A solve inside another shares that of the outer one."""
    token = _CURRENT.set(current() or Workspace())
    try:
        yield
    finally:
        _CURRENT.reset(token)


def allow_compiling() -> None:
    """Let this run, whose main work is passes over vectors, turn to Numba once it is long."""
    if (workspace := current()) is not None:
        workspace.may_compile = True


@contextmanager
def set_aside() -> Iterator[None]:
    """Free the unused memory for a block that needs much, and runs too seldom to reuse any."""
    if (workspace := current()) is not None:
        workspace.clear()
    token = _CURRENT.set(None)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an array with arbitrary entries."""
    size = math.prod(shape)
    if size < LONG or (workspace := current()) is None:
        return np.empty(shape, dtype)
    return workspace.take(size, np.dtype(dtype)).reshape(shape)


def copy_of(x: Array) -> Array:
    """Return a contiguous copy."""
    if x.size < LONG:
        return x.copy()
    copy = empty(x.shape, x.dtype)
    np.copyto(copy, x)
    return copy
