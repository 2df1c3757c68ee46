"""Inner solves that a run lets start from their last answer, and stop early."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any


class InnerState:
    """What one Krylov solve inside a resolvent keeps between calls.

    Each `prepare` makes a new one, so it belongs to a run and never to the user's object. Outside
    `allowing`, the resolvent is exact and does not look at it.
    """

    def __init__(self) -> None:
        self.error: float | None = None  # allowed, relative to the argument; 0 for full accuracy
        self.last: Any = None


@contextmanager
def allowing(states: Sequence[InnerState], error: float) -> Iterator[None]:
    """Let these solves make a relative error, within a block."""
    for state in states:
        state.error = error
    try:
        yield
    finally:
        for state in states:
            state.error = None
