"""Operator splitting in Hilbert space: project onto an intersection, or find a zero of a sum.

The public names are those below, and those that `analysis`, `calculus`, `mpi`, `plot`,
`testing` and `torch` list in ``__all__``. The other modules are the implementation.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import calculus
from . import migration as migration
from .derivatives import vjp as _vjp  # noqa: F401, it supplies `Result.vjp`
from .errors import Infeasible, NotConverged
from .linear.operator import LinearOperator, aslinearoperator, vstack
from .resolvents.adapters import asresolvent
from .resolvents.base import Projector, Resolvent
from .resolvents.cone import SecondOrderCone
from .resolvents.distance import SquaredDistance
from .resolvents.equations import AffineSet, Kernel, Range
from .resolvents.linear import LeastSquares, MonotoneLinear, Quadratic
from .resolvents.norms import L1, L21
from .resolvents.on import on
from .resolvents.per_point import per_point
from .resolvents.sets import Ball, Box, HalfSpace, L1Ball, PSDCone, Simplex
from .resolvents.subspace import Subspace
from .resolvents.terms import Composed, Forward
from .result import Result, State, Status
from .schemes.base import Scheme
from .schemes.campoy import Campoy
from .schemes.graph import GraphDouglasRachford
from .schemes.malitsky_tam import MalitskyTam
from .schemes.pocs import POCS
from .schemes.ryu import Ryu
from .solvers.api import find_zero, iterate, project
from .solvers.nested import Intersection, Polyhedron
from .spaces.base import Euclidean, Space, Weighted
from .spaces.gram import Gram

if TYPE_CHECKING:
    from . import analysis as analysis
    from . import mpi as mpi
    from . import plot as plot
    from . import testing as testing
    from . import torch as torch

__version__ = "0.3.0"

__all__ = [
    "L1",
    "L21",
    "POCS",
    "AffineSet",
    "Ball",
    "Box",
    "Campoy",
    "Composed",
    "Euclidean",
    "Forward",
    "Gram",
    "GraphDouglasRachford",
    "HalfSpace",
    "Infeasible",
    "Intersection",
    "Kernel",
    "L1Ball",
    "LeastSquares",
    "LinearOperator",
    "MalitskyTam",
    "MonotoneLinear",
    "NotConverged",
    "PSDCone",
    "Polyhedron",
    "Projector",
    "Quadratic",
    "Range",
    "Resolvent",
    "Result",
    "Ryu",
    "Scheme",
    "SecondOrderCone",
    "Simplex",
    "Space",
    "SquaredDistance",
    "State",
    "Status",
    "Subspace",
    "Weighted",
    "aslinearoperator",
    "asresolvent",
    "calculus",
    "find_zero",
    "iterate",
    "on",
    "per_point",
    "project",
    "vstack",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("analysis", "mpi", "plot", "testing", "torch"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
