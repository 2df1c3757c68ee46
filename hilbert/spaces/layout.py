"""A space with a shape and a dtype: all that algorithms know about vectors."""

from __future__ import annotations

import contextlib
import math
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import Array, Map, as_array, fitted
from ..kernels.kernel import PIECE
from ..kernels.sums import squared_distance
from ..linsolve.approximate import ApproximateInverse, LocalMap
from ..numerics import matrices
from ..numerics.matrices import Matrix
from ..numerics.vectors import as_real, gaussian, seeded
from ..objects import cache_of, owner, still_holds
from ..progress import EPS
from . import metric
from .base import EUCLIDEAN, Euclidean, Space, scaled_norm
from .distributed import Distributed, DistributedProducts, exported, onto_ranks, processes_of
from .processes import SERIAL, Processes, local


class Layout:
    """The vectors of one problem. Under MPI, `shape` is this rank's and `size` that of all.

    Every decision rests on a number from here, so all ranks branch alike.
    """

    def __init__(
        self, space: Space, shape: metric.Shape, dtype: Any = float, on: Processes | None = None
    ) -> None:
        self.space, self.shape, self.dtype = space, shape, np.dtype(dtype)
        self.processes = on = on or processes_of(space)
        self.norm, self.total, self.collectively = space.norm, on.total, on.collectively
        self.is_serial, self.is_euclidean = on is SERIAL, is_euclidean(space)
        shapes = on.gather(shape)
        self.size = sum(map(math.prod, shapes))
        self.key = space, shapes  # with the dtype, it tells layouts apart alike on all ranks

    def astype(self, dtype: Any) -> Layout:
        """Return the layout for another dtype."""
        same = self.dtype == dtype
        return self if same else Layout(self.space, self.shape, dtype, self.processes)

    def double(self) -> Layout:
        """Return the layout in double precision."""
        return self.astype(np.result_type(self.dtype, float))

    def reweighted(self, factors: Array) -> Layout:
        """Return the layout whose metric is this diagonal one times `factors`."""
        assert self.weights is not None
        weights = self.weights.reshape(self.shape) * factors
        layout = Layout(_Diagonal(weights, self), self.shape, self.dtype, self.processes)
        layout.weights = weights.ravel()
        return layout

    @cached_property
    def coordinates(self) -> Space:
        """The Euclidean space on the same processes, for arrays of any shape."""
        return EUCLIDEAN if self.is_serial else Distributed(self.processes.comm)  # type: ignore[attr-defined]

    def rng(self) -> np.random.Generator:
        """Return a seeded generator for probes, different on each process."""
        return seeded(self.processes.rank)

    def random(self, count: int) -> Array:
        """Return a stack of seeded standard normal vectors."""
        return gaussian(self.rng(), (count, *self.shape), self.dtype)

    def fit(self, parameter: Array, name: str) -> Array:
        """Return a parameter in a form that combines with the vectors entry by entry."""
        return self.collectively(lambda: fitted(parameter, self.shape, name))

    def export(self, x: Array, like: Any) -> Any:
        """Return x stored as the user's vector `like` is."""
        return exported(x, like)

    def imported(self, x: Any, name: str) -> Array:
        """Return a checked copy of a vector that is stored as `export` stores them."""
        return as_parameter(x, name)

    def require_array(self, reason: str) -> None:
        """Refuse to go on if the vectors hold several unknowns."""

    def export_rows(self, y: Array) -> Any:
        """Return a vector that has no model among the user's: an array, or a distributed one."""
        return y if self.is_serial else self.processes.join(y)  # type: ignore[attr-defined]

    def largest(self, values: Any) -> float:
        """Return the greatest of some numbers that are not negative, over all processes."""
        mine = float(np.max(values, initial=0.0))
        return mine if self.is_serial else float(np.max(self.processes.gather(mine)))

    def require_serial(self) -> None:
        """Refuse to go on with a part of each vector."""
        if not self.is_serial:
            raise TypeError(
                "it cannot run distributed, because it needs the whole vector or a serial matrix; "
                "use pylops-mpi's operators, or your own resolvent"
            )

    def inner(self, x: Array, y: Array) -> float:
        """Return ⟨x, y⟩."""
        return self.space.inner(x, y).real

    def distance(self, x: Array, y: Array) -> float:
        """Return ‖x − y‖."""
        if self.space is EUCLIDEAN and x.size > PIECE:
            with np.errstate(over="ignore"):
                if 1e-280 < (square := squared_distance(x, y)) < 1e280:
                    return math.sqrt(square)
        return self.norm(x - y)

    def inners(self, stack: Array, y: Array) -> Array:
        """Return ⟨stack[i], y⟩ for every i, with one product with M where the space has that."""
        if not self.is_euclidean and self._product is None:
            return np.array([self.inner(x, y) for x in stack])
        image = as_real(self.apply_metric(y).astype(stack.dtype, copy=False))
        rows = as_real(stack).reshape(len(stack), image.size)
        if rows.dtype != float:  # single precision would overflow or underflow
            return self.total(np.einsum("ij,j->i", rows, image, dtype=float))
        return self.total(rows @ image)

    def apply_metric(self, x: Array) -> Array:
        """Return Mx for a shaped or a flat x. It may be x itself."""
        if self.is_euclidean:
            return x
        y = (self._product or self._assembled)(x.reshape(self.shape))
        return y.reshape(x.shape)

    def solve_metric(self, x: Array) -> Array:
        """Return M⁻¹x for a shaped or a flat x. It may be x itself."""
        return x if self.is_euclidean else self._solve(x.reshape(self.shape)).reshape(x.shape)

    @property
    def has_metric(self) -> bool:
        """Whether products with M are at hand, without assembling it from inner products."""
        return self.is_euclidean or self._product is not None

    def has_complex_metric(self) -> bool:
        """Check that the space fits the shape, and tell whether M makes real vectors complex."""

        def probe() -> bool:
            image: Any = self._product and self._product(np.ones(self.shape))
            return np.iscomplexobj(image) or metric.is_complex(self.space, self.shape)

        if self.is_euclidean or not self.is_serial:
            return False
        return np.iscomplexobj(self._stored) or cache_of(self.space).get("field", probe, self.size)

    @cached_property
    def weights(self) -> Array | None:
        """The diagonal of M as a flat vector, if M is diagonal."""
        if self.is_euclidean:
            return np.broadcast_to(1.0, math.prod(self.shape))
        return cache_of(self.space).get("weights", self._diagonal, self.key[1])

    @cached_property
    def matrix(self) -> Matrix | None:
        """M, if it is stored or diagonal."""
        return self._stored if self.weights is None else matrices.diagonal(self.weights)

    @property
    def _stored(self) -> Any:
        return metric.stored(self.space, self.shape) if self.is_serial else None

    @cached_property
    def _product(self) -> Map | None:
        """The space's `apply_metric`, if that needs no assembly and goes with `inner`."""
        usable = cache_of(self.space).get("applies", self._applies, self.size)
        return self.space.apply_metric if usable else None

    def _applies(self) -> bool:
        space, shape = self.space, self.shape
        if owner(space, "apply_metric") is Space:
            return self._stored is not None
        if still_holds(space, "apply_metric", "inner"):
            with contextlib.suppress(metric.NoMatrix):  # from a block of a product
                return space.apply_metric(np.ones(shape)) is not None
            return False
        if not self.is_serial or metric.shown(space, self.size) is not None:
            return self._stored is not None
        with contextlib.suppress(ValueError):  # the parent has another dimension
            return metric.agrees(space, shape, lambda v: space.apply_metric(v.reshape(shape)))
        return False

    @cached_property
    def _solve(self) -> Map:
        space = self.space
        own = owner(space, "solve_metric") is not Space and self._product is not None
        if own and still_holds(space, "solve_metric", "apply_metric"):
            return space.solve_metric
        self.require_serial()
        return lambda b: metric.inverse(space, self.shape, self._product)(b.ravel())

    def _assembled(self, x: Array) -> Array:
        self.require_serial()
        return Space.apply_metric(self.space, x)

    def _diagonal(self) -> Array | None:
        if (matrix := self._stored) is not None:
            return matrix.diagonal().real.astype(float) if matrices.is_diagonal(matrix) else None
        if self._product is not None:
            ones, probe = np.ones(self.shape), gaussian(self.rng(), self.shape, float)
            entries, image = self._product(ones).real, self._product(probe)
            differs = not np.allclose(image, entries * probe, rtol=8 * EPS, atol=0)
            return None if self.total(differs) else entries.ravel()
        if self.is_serial and self.size <= metric.ASSEMBLE_UP_TO:
            units = np.eye(self.size).reshape(self.size, *self.shape)
            entries = np.array([self.inner(unit, unit) for unit in units])
            valid = entries.all() and metric.agrees(
                self.space, self.shape, lambda v: entries * v, entries
            )
            return entries if valid else None
        return None


class _Diagonal(Space):
    def __init__(self, weights: Array, like: Layout) -> None:
        self._weights, self._plain, self._total = weights, like.coordinates, like.total

    def inner(self, x: Array, y: Array) -> float:
        return self._plain.inner(x, self._weights * y)

    def norm(self, x: Array) -> float:
        return scaled_norm(self, x, self._total)

    def apply_metric(self, x: Array) -> Array:
        return x * self._weights

    def solve_metric(self, x: Array) -> Array:
        return x / self._weights


def is_euclidean(space: Space) -> bool:
    """Tell whether the inner product is the plain sum, on one process or on many."""
    return space is EUCLIDEAN or owner(space, "inner") in (Euclidean, Distributed)


def admits(space: Space, other: Space) -> bool:
    """Tell whether an operator in `other` can act in `space`, which may be `other` on ranks."""
    if other == space or (other == EUCLIDEAN and owner(space, "inner") is Distributed):
        return True
    comm = getattr(space, "base_comm", None)
    return comm is not None and onto_ranks(other, comm) == space


def approximate_inverse_on(layout: Layout, given: Any, dtype: Any, definite: bool = True) -> Map:
    """Return a user's preconditioner, checked. Under MPI, a callable gets this rank's part."""
    size = math.prod(layout.shape)
    if layout.is_serial:
        return ApproximateInverse(given, size, dtype, definite)
    if not is_serial(given):
        given = DistributedProducts(given, "preconditioner").forward
    own = layout.collectively(lambda: LocalMap(given, size))
    return ApproximateInverse(
        lambda r: layout.collectively(lambda: own(r)),
        size,
        dtype,
        definite,
        layout.coordinates.inner,
    )


def as_parameter(value: Any, name: str, **options: Any) -> Array:
    """Return a checked copy of an array that goes with points: of this process's part of it."""
    processes = processes_of(value)
    return processes.alike(processes.collectively(lambda: as_array(local(value), name, **options)))


def count_in(mask: Any, *parameters: Any) -> int:
    """Count the true entries of a mask made from these parameters, over all their parts."""
    return int(processes_of(*parameters).total(np.count_nonzero(mask)))


def is_serial(*items: Any) -> bool:
    """Tell whether these spaces, arrays or operators all live on one process."""
    return processes_of(*items) is SERIAL
