"""The processes that share a vector: one, or the ranks of an MPI communicator."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..arguments import Array, optional

T = TypeVar("T")


class Processes:
    """The processes that share a vector; here, just one. Every one gets the same answers."""

    rank = 0
    axis: int | None = None  # along which arrays are split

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

    def split_along(self, axis: int) -> Processes:
        """Return the same processes, for arrays that are split along this axis."""
        return self


SERIAL = Processes()


class Ranks(Processes):
    """The ranks of a communicator."""

    def __init__(self, comm: Any, axis: int = 0) -> None:
        self.axis = axis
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

    def split_along(self, axis: int) -> Processes:
        return Ranks(self.comm, axis)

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


def communicator_of(item: Any) -> Any:
    """Return the ranks of an array or operator. pylops-mpi's algebra forgets those of its parts."""
    held = [*getattr(item, "args", ()), getattr(item, "A", None)]
    parts = [part for part in held if hasattr(part, "base_comm") and hasattr(part, "matvec")]
    is_algebra = type(item).__module__ == "pylops_mpi.LinearOperator"
    return communicator_of(parts[0]) if is_algebra and parts else item.base_comm


def is_distributed_array(value: object) -> bool:
    """Tell a `DistributedArray` of pylops-mpi."""
    return hasattr(value, "local_array") and hasattr(value, "base_comm")


def local(x: Any) -> Any:
    """Return this rank's part of a distributed array, and anything else as it is."""
    return x.local_array if is_distributed_array(x) else x
