"""The time limit of a solve, which the loops of the solves inside it also keep to."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple


class _Deadline(NamedTuple):
    time: float
    is_shared: bool  # by MPI ranks, whose clocks differ


_DEADLINE: ContextVar[_Deadline | None] = ContextVar("deadline", default=None)


class OutOfTime(BaseException):
    """Ends every loop up to the solve that set the limit. Like Ctrl-C, it is no fault to handle."""

    def __init__(self, deadline: float) -> None:
        self.deadline = deadline


@contextmanager
def time_limit(seconds: float | None, is_shared: bool = False) -> Iterator[float | None]:
    """Set a limit for a block, and yield its deadline.

    That is None if there is no limit, or if that of an enclosing block expires first. A shared
    limit always replaces the enclosing one.
    """
    outer = _DEADLINE.get()
    deadline = math.inf if seconds is None else time.monotonic() + seconds
    if deadline >= (outer.time if outer and not is_shared else math.inf):
        yield None
        return
    token = _DEADLINE.set(_Deadline(deadline, is_shared))
    try:
        yield deadline
    finally:
        _DEADLINE.reset(token)


def check_time(total: Callable[[bool], float] | None = None) -> None:
    """Raise `OutOfTime` after the deadline.

    Under MPI all ranks must stop together. So only the outer loop checks a shared deadline, and it
    passes `total`, the sum over the ranks.
    """
    deadline = _DEADLINE.get()
    if deadline is None or deadline.is_shared != (total is not None):
        return
    is_late = time.monotonic() >= deadline.time
    if total is not None:
        is_late = total(is_late) > 0
    if is_late:
        raise OutOfTime(deadline.time)
