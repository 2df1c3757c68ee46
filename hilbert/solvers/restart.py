"""Going on from an earlier result."""

from __future__ import annotations

import zlib
from collections.abc import Callable

import numpy as np

from ..arguments import Array
from ..problems.problem import Problem
from ..result import Origin, Result
from .options import Options


def origin_of(result: Result) -> Origin | None:
    """Return what a result knows of its run; nothing if it was made by hand."""
    return result._origin  # noqa: SLF001, a released field that is not for users


def checksum(problem: Problem, options: Options) -> int:
    """Return the checksum of x₀, which a restart of a projection must share."""
    value = zlib.crc32(problem.x.data)
    if problem.weight and options.restart is not None:
        origin = origin_of(options.restart)
        if problem.layout.total(origin is None or origin.checksum != value):
            raise ValueError(
                "restart comes from another x0, so it would lead to another projection"
            )
    return value


def resumed(earlier: Result, iteration: str, take: Callable[[Array], Array | None]) -> Array:
    """Return the governing vector that `take` makes of a result's z, or say why there is none."""
    if (origin := origin_of(earlier)) is not None and origin.iteration != iteration:
        raise ValueError(f"restart comes from the route {earlier.method!r}; use the same method")
    if (z := take(np.asarray(earlier.z))) is None:
        raise ValueError(f"restart has z of shape {np.shape(earlier.z)}, which does not fit")
    return z


def point_of(earlier: Result, problem: Problem) -> Array:
    """Return a result's x, which is all that another route can use of it."""
    x = problem.layout.imported(earlier.x, "restart.x")
    if problem.layout.total(x.size != problem.x.size):
        raise ValueError(f"restart has x of shape {x.shape}, not {problem.x.shape}")
    return x.reshape(problem.x.shape).astype(problem.x.dtype)
