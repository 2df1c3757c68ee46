"""Vectors that are spread over MPI ranks, through pylops-mpi.

`project` and `find_zero` run distributed when x₀ is a `DistributedArray`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .arguments import as_array, optional
from .spaces.distributed import Distributed
from .spaces.processes import Ranks

optional("pylops_mpi", "mpi")

__all__ = ["Distributed", "from_local_parts"]


def from_local_parts(local: Any, comm: Any = None) -> Any:
    """Return the `DistributedArray` whose part on this rank is a copy of `local`.

    Parameters
    ----------
    local : array_like
        The parts are joined along the first axis, in the order of the ranks. They get one dtype.
    comm : mpi4py.MPI.Comm, optional
        All ranks by default. Every one of them must make this call.
    """
    ranks = Ranks(comm)
    part = ranks.collectively(lambda: as_array(local, "local", finite=False))
    return ranks.join(ranks.alike(np.atleast_1d(part)))
