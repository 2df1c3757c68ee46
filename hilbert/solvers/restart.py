"""Going on from an earlier result."""

from __future__ import annotations

import zlib
from collections.abc import Callable

import numpy as np

from ..arguments import Array
from ..problems.pieces import opened
from ..problems.problem import Problem
from ..result import Origin, Result


def origin_of(result: Result) -> Origin | None:
    """Return what a result knows of its run; nothing if it was made by hand."""
    return result._origin  # noqa: SLF001, a released field that is not for users


def origin_for(problem: Problem) -> Origin:
    """Return what a restart of this projection must share with it."""
    sets = problem.members.checksum if problem.weight and problem.members else 0
    return Origin("", zlib.crc32(problem.x.data), (0.0, sets))


def usable(earlier: Result | None, problem: Problem, new: Origin) -> Result | None:
    """Return the result to go on from, unless that would lead to another projection."""
    if earlier is None or not problem.weight:
        return earlier
    old = origin_of(earlier)
    is_same = (
        old is not None and old.checksum == new.checksum and old.request[1] in (0, new.request[1])
    )
    if not problem.layout.total(not is_same):
        return earlier
    # On affine sets only the start remembers x₀, and it has moved along the old sets' normals.
    return None if all(term.is_affine for term in opened(problem).terms) else earlier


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
