"""The two ways in which a solve fails, and how an error names its operator."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

from .result import Result, Status

P = ParamSpec("P")
T = TypeVar("T")


class SolverError(RuntimeError):
    """A failed solve, with its last result."""

    def __init__(self, result: Result) -> None:
        super().__init__(result.message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.result,), self.__dict__


class NotConverged(SolverError):
    """The solver could not vouch for the requested accuracy.

    Attributes
    ----------
    result : Result
        The last iterate and the status.

    Examples
    --------
    >>> try:
    ...     hb.project([3, 4], [hb.Ball(0, 1), hb.Box(0, 0.7)], max_iterations=2)
    ... except hb.NotConverged as failure:
    ...     print(failure.result.status)
    max_iterations
    """


class Infeasible(SolverError):
    """The sets have no common point.

    Attributes
    ----------
    result : Result
        The last iterate, the displacement vector and the distance to each set.

    Examples
    --------
    >>> try:
    ...     hb.project([0], [hb.Box(0, 1), hb.Box(2, 3)])
    ... except hb.Infeasible as failure:
    ...     print(failure.result.distances.sum().round(6))
    1.0
    """


class NeedsRealPoints(TypeError):
    """A term compares entries, and the points are complex."""


# What a resolvent may raise at a step or a point that it was not written for.
RESOLVENT_FAULTS = ArithmeticError, ValueError, SolverError, RuntimeWarning


def failure(result: Result) -> SolverError:
    """Return the exception that belongs to a failed result."""
    return (Infeasible if result.status is Status.INFEASIBLE else NotConverged)(result)


def blame(error: Exception, label: str) -> None:
    """Make an error name the operator that raised it."""
    kind = type(error)
    is_ours = kind in (ValueError, TypeError, MemoryError) or kind.__module__.startswith("hilbert.")
    if label and is_ours:
        error.args = (f"{label}: {error}",)
    elif label:
        error.add_note(f"raised by {label}")


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Make the errors of a block start with `label`."""
    try:
        yield
    except Exception as error:
        blame(error, label)
        raise


def blamed(call: Callable[P, T], label: str) -> Callable[P, T]:
    """Make the errors of a function start with `label`, at less cost than `blaming`."""

    def labelled(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return call(*arguments, **keywords)
        except Exception as error:
            blame(error, label)
            raise

    return labelled if label else call
