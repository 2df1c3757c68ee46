"""Sets whose data differ from one point of a batch to the next."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..arguments import Array, as_array
from ..data import PerPoint, is_tensor, values_of
from .prepared import Prepared, Step, Transformed

ONLY_IN_BATCHES = "per_point data need project(X, sets, batch=True)"

_POINTS: ContextVar[Array] = ContextVar("the positions in the batch of the rows of a stack")


def per_point(values: Any) -> PerPoint:
    """Mark an argument of a set as having one value for each point of a batch.

    It may stand for ``b`` of `AffineSet`, the bounds of `Box` and `Polyhedron`, the ``center`` and
    ``radius`` of `Ball`, the ``radius`` of `L1Ball`, the ``offset`` of `HalfSpace`, the ``total``
    of `Simplex`, and the ``v`` of `calculus.translate`. All points share the factorisations.

    Parameters
    ----------
    values : array_like
        ``values[k]`` is the argument for the point ``X[k]``.

    Examples
    --------
    >>> line = hb.AffineSet([1, 1], hb.per_point([1, 4]))
    >>> hb.project([[0, 0], [0, 0]], [line], batch=True).x
    array([[0.5, 0.5],
           [2. , 2. ]])
    """
    tensor = values if is_tensor(values) else None
    array = as_array(values if tensor is None else values_of(tensor), "per_point", finite=False)
    if array.ndim == 0 or not len(array):
        raise ValueError("per_point needs an array whose first axis has an entry for each point")
    return PerPoint(array, tensor)


@contextmanager
def at_points(points: Array) -> Iterator[None]:
    """Tell `Varying` sets which points of the batch are being projected."""
    token = _POINTS.set(points)
    try:
        yield
    finally:
        _POINTS.reset(token)


class Varying(Transformed):
    """A set with data for each point. `inner` is that of the first point.

    It shows neither bounds nor equations, so no reformulation takes the first point's for all.
    """

    is_set = is_vectorised = True

    def __init__(self, inner: Prepared, stacks: dict[str, Array]) -> None:
        super().__init__(inner)
        self.takes_array_step = inner.bounds is not None
        self.is_entrywise = inner.bounds is not None
        self.precision = inner.precision
        self._project = inner.for_points(**stacks)
        self.is_nested = self._project is None  # so that each point gets a solve of its own

    def resolve(self, x: Array, step: Step) -> Array:
        raise TypeError(ONLY_IN_BATCHES)

    def project_stack(self, X: Array) -> Array:
        assert self._project is not None
        return self._project(X, _POINTS.get())
