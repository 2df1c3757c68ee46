"""The abstract space, and the two with a diagonal metric."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array, as_array, describe
from ..indexes import attach, indexes
from ..numerics.matrices import diagonal
from ..numerics.vectors import dot
from ..objects import CACHE, INDEXES, RECIPE, Constructed, construct, insides_of, recipe_of
from . import metric
from .processes import SERIAL, Processes, Ranks, is_distributed_array, local

# What a space has worked out, and not been given. Pickles of format 1 hold the last two.
_NO_PARAMETERS = RECIPE, CACHE, INDEXES, "_cache", "_complex"


class Space(ABC):
    """A real Hilbert space of arrays, with ⟨x, y⟩ = Re xᴴMy for a positive definite M.

    A subclass defines `inner`. That is enough for the schemes and for sets such as `Subspace`
    and `Ball`. `Kernel`, `Box` and their kin also need M: up to 1000 unknowns it is assembled
    from `inner`; beyond, define `as_matrix`, or else `apply_metric` and `solve_metric`.

    Examples
    --------
    >>> class Sobolev(hb.Space):
    ...     def inner(self, x, y):
    ...         return x @ y + np.diff(x) @ np.diff(y)
    >>> hb.AffineSet([1, 0, 0], 5, space=Sobolev()).project([0, 0, 0])
    array([5., 2., 1.])
    """

    @abstractmethod
    def inner(self, x: Array, y: Array) -> float:
        """Return the real number ⟨x, y⟩."""

    def norm(self, x: Array) -> float:
        """Return ‖x‖ = √⟨x, x⟩."""
        return scaled_norm(self, x)

    def as_matrix(self) -> Any:
        """Return M as a dense or sparse matrix on flattened points, or None if it is not stored."""
        return None

    def apply_metric(self, x: Array) -> Array:
        """Return Mx, in the shape of x."""
        return (metric.tabulated(self, x.shape) @ x.ravel()).reshape(x.shape)

    def solve_metric(self, x: Array) -> Array:
        """Return M⁻¹x, in the shape of x."""
        return metric.inverse(self, x.shape)(x.ravel()).reshape(x.shape)

    def __eq__(self, other: object) -> bool:
        if self is other or type(self) is not type(other):
            return self is other
        mine, theirs = _parameters(self), _parameters(other)
        return mine.keys() == theirs.keys() and all(_same(mine[k], theirs[k]) for k in mine)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        shown = getattr(recipe_of(self), "args", ())
        return f"{type(self).__name__}({', '.join(map(describe, shown))})"


def scaled_norm(space: Space, x: Array, total: Callable[[float], float] = float) -> float:
    """Return ‖x‖ even if its square overflows or underflows; `total` sums over processes."""
    square = space.inner(x, x).real
    if 1e-280 < square < 1e280:
        return math.sqrt(square)
    largest = total(float(np.abs(x).max(initial=0.0)))
    if not 1e-300 < largest < math.inf:
        return largest
    unit = np.asarray(x) / largest
    square = space.inner(unit, unit).real
    if not square > 0:
        raise ValueError(f"{space!r} is not positive definite: ⟨x, x⟩ ≤ 0 for some x ≠ 0")
    return largest * math.sqrt(square)


def _parameters(space: object) -> dict[Any, Any]:
    """Return what makes two spaces of one class equal."""
    found: dict[Any, Any] = dict(enumerate(getattr(recipe_of(space), "args", ())))
    if isinstance(state := object.__getstate__(space), tuple):
        found |= state[1]  # its slots
    return found | {k: v for k, v in vars(space).items() if k not in _NO_PARAMETERS}


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if getattr(a, "shape", None) != getattr(b, "shape", None):
        return False
    differences = a != b
    return not (differences.nnz if hasattr(differences, "nnz") else np.any(differences))


class Euclidean(Space):
    """The space with ⟨x, y⟩ = Re Σ conj(xᵢ)yᵢ, for arrays of any shape."""

    def inner(self, x: Array, y: Array) -> float:
        return dot(np.asarray(x), np.asarray(y))

    def apply_metric(self, x: Array) -> Array:
        return x

    def solve_metric(self, x: Array) -> Array:
        return x


class Weighted(Constructed, Space):
    """The space with ⟨x, y⟩ = Re Σ wᵢ conj(xᵢ)yᵢ.

    Parameters
    ----------
    w : array_like
        Positive weights, such as those of a quadrature rule: one per entry, or one for all. Under
        MPI, a distributed array or this rank's part.

    Examples
    --------
    The heavier entry moves less:

    >>> hb.AffineSet([1, 1], 4, space=hb.Weighted([1, 3])).project([0, 0])
    array([3., 1.])
    """

    def __init__(self, w: Any) -> None:
        attach(self, indexes(w=w))
        if is_distributed_array(w):
            self.base_comm = w.base_comm
        weights = processes_with(self).collectively(partial(_checked_weights, local(w)))
        construct(self, partial(Weighted, weights), weights)

    def inner(self, x: Array, y: Array) -> float:
        own = dot(np.asarray(local(x)), self.apply_metric(np.asarray(local(y))))
        return float(processes_with(self).total(own))

    def norm(self, x: Array) -> float:
        return scaled_norm(self, local(x), processes_with(self).total)

    def as_matrix(self) -> Any:
        w = insides_of(self)
        return diagonal(w.flatten()) if w.ndim and processes_with(self) is SERIAL else None

    def apply_metric(self, x: Array) -> Array:
        return x * _weights_for(insides_of(self), x)

    def solve_metric(self, x: Array) -> Array:
        return x / _weights_for(insides_of(self), x)


def _checked_weights(w: Any) -> Array:
    w = as_array(w, "w")
    if w.dtype.kind == "c" or not (w > 0).all():
        raise ValueError("the weights w must be real and positive for a positive definite metric")
    return w.astype(float, copy=False)


def processes_with(space: Space) -> Processes:
    """Return the processes of a space that has taken a communicator from its data."""
    comm = vars(space).get("base_comm")
    return SERIAL if comm is None else Ranks(comm)


def on_ranks(space: Weighted, comm: Any) -> Weighted:
    """Return the space that has the weights of a serial one as this rank's part."""
    moved = Weighted(insides_of(space))
    moved.base_comm = comm
    return moved


def _weights_for(w: Array, x: Array) -> Array:
    if w.ndim and w.size != x.size:
        raise ValueError(f"the space has {w.size} weights, but the point has size {x.size}")
    return w.reshape(x.shape) if w.ndim else np.broadcast_to(w, x.shape)


EUCLIDEAN = Euclidean()
