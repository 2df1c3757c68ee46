"""Closed convex sets with exact projections."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array, count, positive, real
from ..indexes import indexes
from ..linear import maps
from ..numerics.simplex import onto_simplex, onto_simplices
from ..numerics.vectors import dot, double, precision_of
from ..spaces import stacks
from ..spaces.base import Space
from ..spaces.distributed import Processes, processes_of
from ..spaces.layout import Layout, as_parameter
from .base import BuiltinSet, Definition, checked_axis, diagonal_weights, real_only
from .derivative import Derivative, of_groups, of_linear, of_shrinking
from .prepared import Prepared, Term, at_once, box, each_entry, rows

_THRESHOLD = "a threshold does not give the projection in any other"


class Box(BuiltinSet):
    """The set {x : lower ≤ x ≤ upper}, entry by entry. The metric must be diagonal.

    Parameters
    ----------
    lower, upper : array_like or None
        Bounds that broadcast against x; None or an infinity, also inside, leaves a side open.
    space : Space, optional
        The space of x; Euclidean by default.

    Examples
    --------
    >>> hb.Box(0, [1, 1, None]).project([-1, 2, 3])
    array([0., 1., 3.])
    """

    is_entrywise = True

    def __init__(self, lower: Any = None, upper: Any = None, *, space: Space | None = None) -> None:
        given, found = (lower, upper), indexes(lower=lower, upper=upper)
        lower = as_parameter(lower, "lower", finite=False, gap=-np.inf)
        upper = as_parameter(upper, "upper", finite=False, gap=np.inf)
        if "c" in (lower.dtype.kind, upper.dtype.kind):
            raise TypeError("the bounds of a Box must be real")
        definition = Definition(partial(_box, lower, upper), distributes=True)
        super().__init__(partial(Box, lower, upper, space=space), space, definition, found)
        _check_order(lower, upper, processes_of(*given))


def _check_order(lower: Array, upper: Array, processes: Processes) -> None:
    def crossed() -> Any:
        is_flat = lower.size == upper.size and 1 in (lower.ndim, upper.ndim)
        low, high = (lower.ravel(), upper.ravel()) if is_flat else (lower, upper)
        try:
            return np.count_nonzero((low > high) | (low == np.inf) | (high == -np.inf))
        except ValueError:
            raise ValueError(f"lower has shape {lower.shape}, but upper {upper.shape}") from None

    if empty := int(processes.total(processes.collectively(crossed))):
        raise ValueError(f"the Box is empty: lower exceeds upper in {empty} entries")


def _box(lower: Array, upper: Array, layout: Layout) -> Prepared:
    real_only(layout, "Box")
    diagonal_weights(layout, "Box", "clipping is not the projection in any other")
    low, high = layout.fit(lower, "lower"), layout.fit(upper, "upper")
    if layout.total(lower.ndim and upper.ndim and lower.shape != upper.shape):
        _check_order(low, high, layout.processes)
    return replace(box(low, high, layout), precision=max(map(precision_of, (lower, upper))))


class Ball(BuiltinSet):
    """The set {x : ‖x − center‖ ≤ radius}, in the norm of the space.

    Parameters
    ----------
    center : array_like
        Broadcasts against x.
    radius : float
        At least 0; with infinity the set is the whole space.
    space : Space, optional
        The space of x; Euclidean by default.

    Examples
    --------
    >>> hb.Ball(0, 1).project([3, 4])
    array([0.6, 0.8])
    """

    def __init__(
        self, center: Any = 0.0, radius: float = 1.0, *, space: Space | None = None
    ) -> None:
        found, center, radius = (
            indexes(center=center),
            as_parameter(center, "center"),
            _radius(radius),
        )
        prepare = partial(_ball, center, radius)
        definition = Definition(prepare, is_complex=center.dtype.kind == "c", distributes=True)
        super().__init__(partial(Ball, center, radius, space=space), space, definition, found)


def _radius(radius: Any) -> float:
    return positive(radius, "radius", or_zero=True, or_infinite=True)


def _ball(center: Array, radius: float, layout: Layout) -> Prepared:
    center = layout.fit(center, "center")

    def project(x: Array, step: float) -> Array:
        offset = x - center
        distance = layout.norm(offset)
        if distance > radius:
            offset *= radius / distance
            np.add(center, offset, out=x)
        return x

    def derivative(x: Array, step: float) -> Derivative:
        offset = double(x - center)
        if (distance := layout.norm(offset)) <= radius:
            return Derivative(float(radius > 0))
        return _along(offset, layout).scaled(radius / distance)

    def each(X: Array) -> Array:
        if radius == math.inf:
            return X
        offsets = X - center
        distances = stacks.along(stacks.norms(layout, offsets), X)
        offsets *= radius / np.maximum(distances, max(radius, 1e-300))
        return np.add(center, offsets, out=X, where=distances > radius)

    return Prepared(project, derivative=derivative, each=each)


def _along(normal: Array, layout: Layout, step: Any = 1.0) -> Derivative:
    """Return the projector onto the hyperplane with this normal, in the metric over `step`."""
    moved = step * normal
    pair = moved.ravel() / -layout.inner(normal, moved), layout.apply_metric(normal).ravel()
    return Derivative(1.0, low_rank=[pair])


class HalfSpace(BuiltinSet):
    """The set {x : ⟨normal, x⟩ ≤ offset}, in the inner product of the space.

    Parameters
    ----------
    normal : array_like
        Points out of the set.
    offset : float
        With infinity, or with a zero normal and an offset of at least 0, it is the whole space.
    space : Space, optional
        The space of x; Euclidean by default.

    Examples
    --------
    >>> hb.HalfSpace([1, 1], 1).project([2, 1])
    array([1., 0.])
    """

    def __init__(self, normal: Any, offset: float = 0.0, *, space: Space | None = None) -> None:
        found, offset = indexes(normal=normal), real(offset, "offset", or_infinite=True)
        normal = as_parameter(normal, "normal")
        prepare = partial(_half_space, normal, offset)
        definition = Definition(prepare, is_complex=normal.dtype.kind == "c", distributes=True)
        super().__init__(partial(HalfSpace, normal, offset, space=space), space, definition, found)


def _half_space(normal: Array, offset: float, layout: Layout) -> Prepared:
    precision = max(precision_of(normal), precision_of(np.array(offset)))
    normal = np.broadcast_to(layout.fit(normal, "normal"), layout.shape).astype(
        layout.double().dtype
    )
    length = layout.norm(normal)
    if length == 0 and offset < 0:
        raise ValueError(f"the HalfSpace is empty: its normal is zero and its offset is {offset:g}")
    normal, offset = normal / (length or 1.0), offset / (length or 1.0)

    def project(x: Array, step: Any) -> Array:
        excess = layout.inner(normal, x) - offset
        if excess > 0 and np.ndim(step):
            x -= excess / layout.inner(normal, step * normal) * step * normal
        elif excess > 0:
            x -= excess * normal
        return x

    def derivative(x: Array, step: Any) -> Derivative:
        return _along(normal, layout, step) if layout.inner(normal, x) > offset else Derivative(1.0)

    def each(X: Array) -> Array:
        excess = np.maximum(layout.inners(double(X), normal) - offset, 0)
        X -= stacks.along(excess, X) * normal
        return X

    def pieces() -> list[Term]:
        row = maps.stored(layout.apply_metric(normal).reshape(1, -1))
        term = rows(row, np.full(1, -np.inf), np.full(1, offset), layout)
        return [replace(term, B=replace(term.B, precision=precision))]

    is_row = layout.is_serial and layout.has_metric and layout.dtype.kind != "c"
    groups = None if layout.weights is None else each_entry(layout)
    known: dict[str, Any] = {"groups": groups, "derivative": derivative, "precision": precision}
    return Prepared(project, pieces=pieces if is_row else None, each=each, **known)


def _metric(weights: Array | None, step: Any) -> Array | None:
    return weights if np.ndim(step) == 0 else (1.0 if weights is None else weights) / step


def _on_face(signs: Array, weights: Array | None) -> list[tuple[Array, Array]]:
    """Return the term of low rank that keeps Σ signs·x fixed."""
    moved = signs if weights is None else signs / weights
    total = dot(signs, moved)
    return [(moved.ravel() / -total, signs.ravel())] if total else []


class Simplex(BuiltinSet):
    """The set {x : x ≥ 0, Σxᵢ = total}. The metric must be diagonal.

    Parameters
    ----------
    total : float
        The sum of the entries.
    axis : int, optional
        Each vector along this axis sums to `total`. By default all entries together do.
    space : Space, optional
        The space of x; Euclidean by default.

    Examples
    --------
    >>> hb.Simplex().project([1, 0.5, -1])
    array([0.75, 0.25, 0.  ])
    """

    def __init__(
        self, total: float = 1.0, axis: int | None = None, *, space: Space | None = None
    ) -> None:
        total = positive(total, "total", or_zero=True)
        axis = None if axis is None else count(axis, "axis", -64)
        definition = Definition(partial(_simplex, total, axis))
        super().__init__(partial(Simplex, total, axis, space=space), space, definition)


def _simplex(total: float, axis: int | None, layout: Layout) -> Prepared:
    real_only(layout, "Simplex")
    weights = diagonal_weights(layout, "Simplex", _THRESHOLD)
    if axis is not None:
        checked_axis(layout, axis)
        axis = axis % len(layout.shape) - len(layout.shape)
    onto: Any = onto_simplex if axis is None else partial(onto_simplices, axis=axis)

    def project(x: Array, step: Any) -> Array:
        return onto(x, total, _metric(weights, step)).astype(x.dtype, copy=False)

    def derivative(x: Array, step: Any) -> Derivative:
        kept, metric = (project(x, step) > 0).astype(float), _metric(weights, step)
        if axis is None:
            return Derivative(kept.ravel(), low_rank=_on_face(kept, metric))
        moved = kept if metric is None else kept / metric
        sums = moved.sum(axis, keepdims=True)
        return of_groups(kept, [(moved / np.where(sums > 0, -sums, 1), kept)], axis)

    def each(X: Array) -> Array:
        axes = tuple(range(1, X.ndim)) if axis is None else axis
        return onto_simplices(X, total, weights, axes).astype(X.dtype, copy=False)

    return Prepared(project, groups=each_entry(layout), derivative=derivative, each=each)


class L1Ball(BuiltinSet):
    """The set {x : Σ|xᵢ| ≤ radius}. The metric must be diagonal.

    Parameters
    ----------
    radius : float
        At least 0; with infinity the set is the whole space.
    space : Space, optional
        The space of x; Euclidean by default.

    Examples
    --------
    >>> hb.L1Ball(3).project([3, -2])
    array([ 2., -1.])
    """

    def __init__(self, radius: float = 1.0, *, space: Space | None = None) -> None:
        radius = _radius(radius)
        definition = Definition(partial(_l1_ball, radius))
        super().__init__(partial(L1Ball, radius, space=space), space, definition)


def _l1_ball(radius: float, layout: Layout) -> Prepared:
    weights = diagonal_weights(layout, "L1Ball", _THRESHOLD)

    def project(x: Array, step: Any) -> Array:
        sizes = np.abs(x)
        if sizes.sum(dtype=float) > radius:
            shrunk = onto_simplex(sizes, radius, _metric(weights, step))
            x *= np.divide(shrunk, sizes, out=np.zeros_like(shrunk), where=sizes > 0)
        return x

    def derivative(x: Array, step: Any) -> Derivative:
        sizes, metric = np.abs(double(x)), _metric(weights, step)
        if sizes.sum() <= radius:
            return Derivative(float(radius > 0))
        shrunk = onto_simplex(sizes, radius, metric)
        signs = np.divide(x, sizes, out=np.zeros_like(double(x)), where=shrunk > 0)
        thresholds = np.where(shrunk > 0, sizes - shrunk, sizes + radius + 1)
        return replace(of_shrinking(x, thresholds), low_rank=_on_face(signs, metric))

    def each(X: Array) -> Array:
        sizes, axes = np.abs(X), tuple(range(1, X.ndim))
        outside = sizes.sum(axes, dtype=float) > radius
        shrunk = onto_simplices(sizes := sizes[outside], radius, weights, axes)
        X[outside] *= np.divide(shrunk, sizes, out=np.zeros_like(shrunk), where=sizes > 0)
        return X

    return Prepared(project, groups=each_entry(layout), derivative=derivative, each=each)


class PSDCone(BuiltinSet):
    """The Hermitian positive semidefinite matrices, on the last two axes.

    The projection of X is V·max(Λ, 0)·Vᴴ, where (X + Xᴴ)/2 = VΛVᴴ.

    Parameters
    ----------
    space : Space, optional
        Euclidean (the Frobenius norm), or with equal weights.

    Examples
    --------
    >>> hb.PSDCone().project([[1, 2], [2, 1]])
    array([[1.5, 1.5],
           [1.5, 1.5]])
    """

    def __init__(self, *, space: Space | None = None) -> None:
        super().__init__(partial(PSDCone, space=space), space, Definition(_psd_cone))


def _psd_cone(layout: Layout) -> Prepared:
    if len(layout.shape) < 2 or layout.shape[-1] != layout.shape[-2]:
        raise ValueError(f"PSDCone holds square matrices, not points of shape {layout.shape}")
    why = "cutting eigenvalues is the projection only in the Frobenius norm"
    weights = diagonal_weights(layout, "PSDCone", why)
    if weights is not None and np.ptp(weights) > 0:
        raise ValueError(f"PSDCone cannot work in {layout.space!r}: {why}")

    def hermitian(x: Array) -> Array:
        return (x + x.swapaxes(-1, -2).conj()) / 2

    def project(x: Array, step: float) -> Array:
        values, vectors = np.linalg.eigh(hermitian(x))
        kept = vectors * np.maximum(values, 0)[..., np.newaxis, :]
        return np.ascontiguousarray(hermitian(kept @ vectors.swapaxes(-1, -2).conj()))

    def derivative(x: Array, step: float) -> Derivative:
        """Scale each entry, in the basis of eigenvectors, by a divided difference of max(·, 0)."""
        values, V = np.linalg.eigh(hermitian(double(x)))
        a, b, back = values[..., np.newaxis], values[..., np.newaxis, :], V.swapaxes(-1, -2).conj()
        sizes = np.abs(a) + np.abs(b)
        shares = (np.maximum(a, 0) + np.maximum(b, 0)) / np.where(sizes > 0, sizes, 1.0)
        return of_linear(lambda d: V @ (shares * (back @ hermitian(d) @ V)) @ back, layout.double())

    return Prepared(project, derivative=derivative, each=at_once(project))
