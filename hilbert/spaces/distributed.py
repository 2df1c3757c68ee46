"""Vectors that are spread over MPI ranks. Inside the library they are this rank's NumPy array."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array, optional
from ..numerics.foreign import Products
from ..numerics.vectors import by_parts, dot, double
from ..objects import Constructed, construct, insides_of
from .base import Euclidean, Space, Weighted, on_ranks, scaled_norm
from .processes import SERIAL, Processes, Ranks, communicator_of, is_distributed_array, local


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
    """Products with a pylops-mpi operator, on local parts. Those of a stack lie end to end."""

    def __init__(self, operator: Any, name: str) -> None:
        super().__init__(operator, name)
        self._ranks = Ranks(communicator_of(operator))
        dtypes = self._ranks.gather(self.dtype)
        self.dtype = np.result_type(*dtypes)
        self._is_mixed = len({dtype.kind for dtype in dtypes}) > 1
        self._ends: list[int] = []  # of the parts of a stack, which a product shows

    def stacked_parts(self) -> int:
        """Return the number of arrays in the last image, or 0 if it was a plain one."""
        return len(self._ends)

    def _apply(self, method: str, size: int, x: Array) -> Array:
        if self._is_mixed:  # a rank with a real block needs two products, and all must keep step
            return by_parts(partial(self._call, method, size), x.astype(complex))
        return super()._apply(method, size, x)

    def _call(self, method: str, size: int, scratch: Array) -> Array:
        if method == "rmatvec" and self._ends:
            parts = list(map(self._ranks.join, np.split(scratch, self._ends[:-1])))
            argument = optional("pylops_mpi", "mpi").StackedDistributedArray(
                parts, self._ranks.comm
            )
        else:
            argument = self._ranks.join(scratch)
        output = getattr(self.operator, method)(argument)
        is_stack = method == "matvec" and hasattr(output, "distarrays")
        arrays = output.distarrays if is_stack else [output]
        if not all(is_distributed_array(a) and a.partition.name == "SCATTER" for a in arrays):
            raise TypeError(
                f"{method} of {self.name} must return a scattered DistributedArray, or for matvec "
                "a stack of them; a broadcast one is not supported"
            )
        if is_stack:
            self._ends = np.cumsum([a.local_array.size for a in arrays]).tolist()
        return double(np.concatenate([a.local_array.ravel() for a in arrays]))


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
    if not is_distributed_array(x):
        return space
    if x.partition.name != "SCATTER" or x.mask is not None or x.engine != "numpy":
        raise ValueError(
            "a DistributedArray must be a NumPy array with Partition.SCATTER and no mask; "
            "for a vector that every rank holds whole, pass its local_array"
        )
    if getattr(processes_of(space), "comm", None) == x.base_comm:
        return space
    if not movable:
        raise TypeError(f"{name} is distributed; give the operators space=hb.mpi.Distributed()")
    if (moved := onto_ranks(space, x.base_comm)) is None:
        raise ValueError(f"{name} is in {Distributed(x.base_comm)!r}, not in {space!r}")
    return moved


def onto_ranks(space: Space, comm: Any) -> Space | None:
    """Return the space whose part on each rank is this serial one, if its metric is diagonal."""
    if type(space) is Weighted and processes_of(space) is SERIAL:
        return on_ranks(space, comm)
    return Distributed(comm) if type(space) is Euclidean else None


def exported(x: Array, like: Any) -> Any:
    """Return x stored as the user's vector `like` is."""
    if not is_distributed_array(like):
        return x.reshape(np.shape(like))
    parts = {"axis": like.axis, "local_array": x, "local_shapes": like.local_shapes}
    return type(like)(like.global_shape, base_comm=like.base_comm, **parts)
