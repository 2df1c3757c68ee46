"""A pass in two forms: by NumPy, and as a loop that Numba compiles if it is installed.

The loops release the interpreter lock and run on the library's own threads. Numba's are not used,
because none of its threading layers is always at hand, safe among threads and safe across a fork.
"""

from __future__ import annotations

import importlib
import itertools
import os
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from ..arguments import Array
from ..numerics import threads
from ..numerics.address_space import has_room_for_library
from . import workspace

# Loading Numba takes half a second, so it waits until a run's passes have covered this many
# entries. The count is the run's own, so that results do not depend on the process's past.
_ENTRIES_BEFORE_LOADING = 8_000_000
# From this many entries, a pass gains more from another thread than it costs to wake it.
_THREADED = 400_000
# NumPy works on pieces of this many entries, whose temporaries stay in the processor's cache.
PIECE = 2**15


def entry(parameter: Any, i: int) -> Any:
    """Return a flat array's entry i, or a number that stands for all entries."""
    return parameter[i] if isinstance(parameter, np.ndarray) else parameter


@cache
def _numba() -> Any:
    if not has_room_for_library():
        return None
    try:
        numba = importlib.import_module("numba")
    except ImportError:
        return None

    def compiled_entry(parameter: Any, i: Any) -> Any:
        if isinstance(parameter, numba.types.Array):
            return lambda parameter, i: parameter[i]
        return lambda parameter, i: parameter

    importlib.import_module("numba.extending").overload(entry, strict=False)(compiled_entry)
    return None if numba.config.DISABLE_JIT else numba


class Loop:
    """A function of plain loops, which is compiled on first use and cached on disk."""

    def __init__(self, function: Callable[..., None]) -> None:
        self.function = function

    def count_and_decide(self, entries: int) -> bool:
        """Count a pass over so many entries, and tell whether the compiled loop should make it."""
        if (run := workspace.current()) is None or not run.may_compile:
            return False
        is_long = run.entries >= _ENTRIES_BEFORE_LOADING
        run.entries += entries
        return is_long and os.environ.get("HILBERT_FAST") != "0" and _numba() is not None

    @cached_property
    def compiled(self) -> Callable[..., None]:
        """The machine code."""
        make = partial(_numba().njit, self.function, nogil=True, error_model="numpy")
        try:
            return make(cache=True)
        except RuntimeError:  # there is no folder to write the cache to
            return make()

    def run(self, count: int, entries: int, arguments: Callable[[slice], list[Any]]) -> None:
        """Share `count` items, which have so many entries in all, among threads."""
        if entries < _THREADED:
            self.compiled(*arguments(slice(0, count)))
            return
        workers = threads.available()
        cuts = itertools.pairwise(count * k // workers for k in range(workers + 1))
        tasks = [partial(self.compiled, *arguments(slice(*cut))) for cut in cuts]
        threads.run_all(tasks, workers, "kernels")


def is_long_and_real(x: Array) -> bool:
    """Tell an array that the loops can work on in place, and that is worth it."""
    return x.size >= workspace.LONG and x.dtype.char in "fd" and x.flags.carray


class EntrywisePass:
    """A pass that changes each entry of its first argument by the same entry of the others.

    The others are numbers, or arrays that broadcast against the first.
    """

    def __init__(self, by_numpy: Callable[..., object], loop: Callable[..., None]) -> None:
        self.by_numpy = by_numpy
        self.loop = Loop(loop)

    def __call__(self, x: Array, *parameters: Any) -> Array:
        """Change x, and return it."""
        flat = _flattened(x, parameters) if is_long_and_real(x) else None
        if flat is None:
            self.by_numpy(x, *parameters)
        elif self.loop.count_and_decide(x.size):
            self.loop.run(x.size, x.size, partial(_part, flat))
        else:
            for start in range(0, x.size, PIECE):
                self.by_numpy(*_part(flat, slice(start, start + PIECE)))
        return x


def _flattened(x: Array, parameters: tuple[Any, ...]) -> list[Any] | None:
    """Return x and the parameters as flat arrays and numbers, unless that needs a copy."""
    flat: list[Any] = [x.reshape(-1)]
    for parameter in parameters:
        if not isinstance(parameter, np.ndarray):
            flat.append(parameter)
        elif parameter.dtype.char not in "fd":
            return None
        elif parameter.size == 1:
            flat.append(parameter.item())
        elif parameter.shape == x.shape and parameter.flags.c_contiguous:
            flat.append(parameter.reshape(-1))
        else:
            return None
    return flat


def _part(arguments: list[Any], span: slice) -> list[Any]:
    return [a[span] if isinstance(a, np.ndarray) else a for a in arguments]
