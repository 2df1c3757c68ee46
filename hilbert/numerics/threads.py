"""Threads for work that releases the interpreter lock."""

from __future__ import annotations

import contextlib
import contextvars
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

T = TypeVar("T")

# Sparse products are bound by memory, which a few threads saturate.
_MOST = 4
_FILTERS = threading.RLock()


def available() -> int:
    """Return how many threads a sparse product may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(asked) if asked.isdigit() else _MOST, _MOST))


@cache
def _pool(purpose: str, workers: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(workers, thread_name_prefix=f"hilbert-{purpose}")


def run_all(tasks: Sequence[Callable[[], T]], workers: int, purpose: str) -> list[T]:
    """Run tasks on `workers` threads, this one included.

    This thread takes back every task that no other has begun, so nested calls cannot deadlock.
    """
    if workers == 1 or len(tasks) == 1:
        return [task() for task in tasks]
    futures: dict[int, Future[T]] = {}
    with contextlib.suppress(RuntimeError):  # after the main thread has ended, no pool takes work
        pool = _pool(purpose, workers - 1, os.getpid())
        for i in (i for i in range(len(tasks)) if i % workers):
            futures[i] = pool.submit(contextvars.copy_context().run, tasks[i])
    try:
        own = {i: task() for i, task in enumerate(tasks) if i not in futures}
        own |= {i: tasks[i]() for i in reversed(futures) if futures[i].cancel()}
    finally:
        wait([future for future in futures.values() if not future.cancel()])
    return [own[i] if i in own else futures[i].result() for i in range(len(tasks))]


@contextlib.contextmanager
def filtering_warnings() -> Iterator[None]:
    """Do `warnings.catch_warnings` one thread at a time, or one would restore another's filter."""
    with _FILTERS, warnings.catch_warnings():
        yield
