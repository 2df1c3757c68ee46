"""Vectors that are spread over MPI ranks. Inside the library they are this rank's NumPy array."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..arguments import Array, optional
from ..numerics.foreign import Products
from ..numerics.vectors import dot, double
from ..objects import Constructed, construct, insides_of
from .base import Euclidean, Space, scaled_norm

T = TypeVar("T")


class Processes:
    """The processes that share a vector; here, just one. Every one gets the same answers."""

    rank = 0

    def total(self, local: Any) -> Any:
        """Return the sum of a number or array over all processes."""
        return local

    def gather(self, local: T) -> list[T]:
        """Return each process's object."""
        return [local]

    def collectively(self, action: Callable[[], T]) -> T:
        """Run a local action; if it raises on one process, raise on all."""
        return action()

    def alike(self, part: Array) -> Array:
        """Return this process's part in the dtype that holds those of all."""
        return part


SERIAL = Processes()


class Ranks(Processes):
    """The ranks of a communicator."""

    def __init__(self, comm: Any) -> None:
        self.comm = optional("mpi4py.MPI", "mpi").COMM_WORLD if comm is None else comm
        self.rank = int(self.comm.Get_rank())

    def total(self, local: Any) -> Any:
        mine = np.array(local, dtype=float)
        total = np.empty_like(mine)
        self.comm.Allreduce(mine, total)
        return total[()]

    def gather(self, local: T) -> list[T]:
        return self.comm.allgather(local)

    def collectively(self, action: Callable[[], T]) -> T:
        try:
            value = action()
        except Exception as error:
            # Other ranks raise the nearest class that they are sure to have.
            kinds = (kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
            kind = next(kind for kind in kinds if not issubclass(kind, UnicodeError))
            self.total(1)
            self.comm.allgather((kind, f"{type(error).__name__}: {error}"))
            raise
        if self.total(0):
            rank, (kind, cause) = next(
                item for item in enumerate(self.comm.allgather(None)) if item[1]
            )
            raise kind(f"rank {rank} failed with {cause}")
        return value

    def alike(self, part: Array) -> Array:
        kinds = [dtype for dtype, size in self.gather((part.dtype, part.size)) if size]
        dtype = np.result_type(*kinds or [np.dtype(float)])
        return part.astype(dtype, copy=False) if part.size else np.empty(part.shape, dtype)

    def join(self, local: Array) -> Any:
        """Wrap each rank's part, without a copy, in an array that is split on its first axis."""
        shapes = self.gather(local.shape)
        rest = {shape[1:] for shape in shapes if math.prod(shape)} or {shapes[0][1:]}
        if len(rest) > 1:
            raise ValueError(
                f"the parts must agree beyond their first axis, but have shapes {shapes}"
            )
        shapes = [(shape[0] * bool(math.prod(shape)), *min(rest)) for shape in shapes]
        local = local.reshape(shapes[self.rank])
        whole = (sum(shape[0] for shape in shapes), *local.shape[1:])
        array = optional("pylops_mpi", "mpi").DistributedArray
        return array(whole, base_comm=self.comm, local_array=local, local_shapes=shapes)


class Distributed(Constructed, Euclidean):
    """The Euclidean space of pylops-mpi's scattered `DistributedArray`: ⟨x, y⟩ = Σᵣ ⟨xᵣ, yᵣ⟩.

    `project` and `find_zero` choose it when x₀ is a `DistributedArray`. Name it yourself to take
    global inner products inside your own resolvent.

    Parameters
    ----------
    comm : mpi4py.MPI.Comm, optional
        The ranks that share each vector; all of them by default.
    """

    def __init__(self, comm: Any = None) -> None:
        ranks = Ranks(comm)
        construct(self, partial(Distributed, ranks.comm), ranks)

    def inner(self, x: Any, y: Any) -> float:
        """Return ⟨x, y⟩ over all ranks, for `DistributedArray` or for local parts."""
        return float(insides_of(self).total(dot(np.asarray(local(x)), np.asarray(local(y)))))

    def norm(self, x: Any) -> float:
        """Return ‖x‖ over all ranks, for a `DistributedArray` or for its local part."""
        return scaled_norm(self, local(x), insides_of(self).total)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(<{insides_of(self).comm.Get_size()} ranks>)"


class DistributedProducts(Products):
    """Products with a pylops-mpi operator, on local parts."""

    def _call(self, method: str, size: int, scratch: Array) -> Array:
        output = getattr(self.operator, method)(Ranks(communicator_of(self.operator)).join(scratch))
        if not _is_array(output) or output.partition.name != "SCATTER":
            raise TypeError(
                f"{method} of {self.name} must return a scattered DistributedArray; a broadcast or "
                "stacked one is not supported, so pass each block as its own operator"
            )
        return double(np.array(output.local_array)).ravel()


def communicator_of(item: Any) -> Any:
    """Return the ranks of an array or operator. pylops-mpi's algebra forgets those of its parts."""
    held = [*getattr(item, "args", ()), getattr(item, "A", None)]
    parts = [part for part in held if hasattr(part, "base_comm") and hasattr(part, "matvec")]
    is_algebra = type(item).__module__ == "pylops_mpi.LinearOperator"
    return communicator_of(parts[0]) if is_algebra and parts else item.base_comm


def processes_of(*items: Any) -> Processes:
    """Return the processes behind the first distributed space, array or operator."""
    for item in items:
        if isinstance(item, Distributed):
            return insides_of(item)
        if hasattr(item, "base_comm"):
            return Ranks(communicator_of(item))
    return SERIAL


def space_for(x: Any, name: str, space: Space, movable: bool) -> Space:
    """Return the space of a point for operators in `space`; `movable` ones follow it onto ranks."""
    if not _is_array(x):
        return space
    if x.partition.name != "SCATTER" or x.mask is not None or x.engine != "numpy":
        raise ValueError(
            "a DistributedArray must be a NumPy array with Partition.SCATTER and no mask; "
            "for a vector that every rank holds whole, pass its local_array"
        )
    if isinstance(space, Distributed) and insides_of(space).comm == x.base_comm:
        return space
    if not movable:
        raise TypeError(f"{name} is distributed; give the operators space=hb.mpi.Distributed()")
    if type(space) is not Euclidean:
        raise ValueError(f"{name} is in {Distributed(x.base_comm)!r}, not in {space!r}")
    return Distributed(x.base_comm)


def exported(x: Array, like: Any) -> Any:
    """Return x stored as the user's vector `like` is."""
    if not _is_array(like):
        return x.reshape(np.shape(like))
    parts = {"axis": like.axis, "local_array": x, "local_shapes": like.local_shapes}
    return type(like)(like.global_shape, base_comm=like.base_comm, **parts)


def _is_array(value: object) -> bool:
    return hasattr(value, "local_array") and hasattr(value, "base_comm")


def local(x: Any) -> Any:
    """Return this rank's part of a distributed array, and anything else as it is."""
    return x.local_array if _is_array(x) else x
