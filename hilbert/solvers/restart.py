"""Going on from an earlier result."""

from __future__ import annotations

import zlib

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


def first_vector(lifted: Array, iteration: str, options: Options) -> Array:
    """Return the first governing vector: that of the earlier result, if there is one."""
    if (earlier := options.restart) is None:
        return lifted
    if (origin := origin_of(earlier)) is not None and origin.iteration != iteration:
        raise ValueError(f"restart comes from the route {earlier.method!r}; use the same method")
    if np.shape(earlier.z) != lifted.shape:
        raise ValueError(f"restart has z of shape {np.shape(earlier.z)}, not {lifted.shape}")
    return np.array(earlier.z, dtype=lifted.dtype)
