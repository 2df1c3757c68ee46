"""Closed convex sets with exact projections."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array, count, positive, real
from ..indexes import indexes
from ..linear import maps
from ..numerics.simplex import onto_simplex, onto_simplices
from ..numerics.vectors import dot, double, precision_of
from ..spaces.base import Space
from ..spaces.distributed import processes_of
from ..spaces.layout import Layout, as_parameter
from ..spaces.processes import Processes
from ..spaces.stacks import along, norms
from .axes import checked_axis
from .balls import PreparedBalls, checked_radii
from .base import BuiltinSet, Definition, real_only
from .coefficients import diagonal_weights, group_weights
from .derivative import Derivative, of_groups, of_linear, of_shrinking
from .mapped import rows
from .prepared import Bounds, PointsMap, Prepared, Step, Term, chooser
from .recipes import takes_data


class Box(BuiltinSet):
    """The set {x : lower ≤ x ≤ upper}, entry by entry.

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

    @takes_data("lower", "upper", varying=["lower", "upper"])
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
    diagonal_weights(layout)
    low, high = layout.fit(lower, "lower"), layout.fit(upper, "upper")
    if layout.total(lower.ndim and upper.ndim and lower.shape != upper.shape):
        _check_order(low, high, layout.processes)
    return Bounds(low, high, layout, max(precision_of(lower), precision_of(upper)))


class Ball(BuiltinSet):
    """The set {x : ‖x − center‖ ≤ radius}, in the norm of the space.

    With an axis, each vector of x − center along it has a Euclidean length of at most `radius`.

    Parameters
    ----------
    center : array_like
        Broadcasts against x.
    radius : float or array_like
        At least 0, and infinite for no bound. With an axis, there may be one for each vector.
    axis : int, optional
        The axis along which each vector runs.
    space : Space, optional
        The space of x; Euclidean by default.

    Examples
    --------
    >>> hb.Ball(0, 1).project([3, 4])
    array([0.6, 0.8])
    >>> hb.Ball(0, [1, 2], axis=0).project([[3, 0], [4, 1]])  # each column
    array([[0.6, 0. ],
           [0.8, 1. ]])
    """

    @takes_data("center", "radius", varying=["center", "radius"])
    def __init__(
        self,
        center: Any = 0.0,
        radius: Any = 1.0,
        axis: int | None = None,
        *,
        space: Space | None = None,
    ) -> None:
        found = indexes(center=center, radius=radius if axis == 0 else None)
        center = as_parameter(center, "center")
        prepare: Callable[[Layout], Prepared]
        if axis is None and np.size(radius) > 1:
            raise TypeError("radius must be one real number; for several balls, pass axis= too")
        if axis is None:
            arguments: tuple[Any, ...] = (center, _radius(radius))
            prepare = partial(PreparedBall, *arguments)
        else:
            arguments = (center, checked_radii(radius), count(axis, "axis", -64))
            prepare = partial(PreparedBalls, *arguments)
        is_complex = center.dtype.kind == "c"
        definition = Definition(prepare, is_complex=is_complex, distributes=True)
        super().__init__(partial(Ball, *arguments, space=space), space, definition, found)


def _radius(radius: Any) -> float:
    return positive(radius, "radius", or_zero=True, or_infinite=True)


class PreparedBall(Prepared):
    """A ball in the norm of the layout."""

    is_set = is_vectorised = has_stored_derivative = True

    def __init__(self, center: Array, radius: float, layout: Layout) -> None:
        super().__init__(layout)
        self.center = layout.fit(center, "center")
        self.radius = radius

    def resolve(self, x: Array, step: Step) -> Array:
        offset = x - self.center
        distance = self.layout.norm(offset)
        if distance > self.radius:
            offset *= self.radius / distance
            np.add(self.center, offset, out=x)
        return x

    def derivative(self, x: Array, step: Step) -> Derivative:
        offset = double(x - self.center)
        if (distance := self.layout.norm(offset)) <= self.radius:
            return Derivative(float(self.radius > 0))
        return _along(offset, self.layout).scaled(self.radius / distance)

    def project_stack(self, X: Array) -> Array:
        return self._onto(X, self.center, self.radius)

    def for_points(self, **stacks: Array) -> PointsMap:
        center = chooser(stacks.get("center"), self.center, self.layout.shape)
        radius = chooser(stacks.get("radius"), self.radius, (1,) * len(self.layout.shape))
        return lambda X, points: self._onto(X, center(points), radius(points))

    def _onto(self, X: Array, center: Array, radius: Array | float) -> Array:
        offsets = X - center
        distances = along(norms(self.layout, offsets), X)
        is_outside = distances > radius
        offsets *= np.divide(radius, distances, out=np.zeros(distances.shape), where=is_outside)
        return np.add(center, offsets, out=X, where=is_outside)


def _along(normal: Array, layout: Layout, step: Step = 1.0) -> Derivative:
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

    @takes_data("normal", "offset", varying=["offset"])
    def __init__(self, normal: Any, offset: float = 0.0, *, space: Space | None = None) -> None:
        found, offset = indexes(normal=normal), real(offset, "offset", or_infinite=True)
        normal = as_parameter(normal, "normal")
        prepare = partial(PreparedHalfSpace, normal, offset)
        definition = Definition(prepare, is_complex=normal.dtype.kind == "c", distributes=True)
        super().__init__(partial(HalfSpace, normal, offset, space=space), space, definition, found)


class PreparedHalfSpace(Prepared):
    """A half-space, with a normal of length 1."""

    is_set = is_vectorised = has_stored_derivative = True

    def __init__(self, normal: Array, offset: float, layout: Layout) -> None:
        super().__init__(layout)
        self.precision = max(precision_of(normal), precision_of(np.array(offset)))
        normal = np.broadcast_to(layout.fit(normal, "normal"), layout.shape)
        normal = normal.astype(layout.double().dtype)
        length = layout.norm(normal)
        if length == 0 and offset < 0:
            raise ValueError(
                f"the HalfSpace is empty: its normal is zero and its offset is {offset:g}"
            )
        self._length = length or 1.0
        self.normal = normal / self._length
        self.offset = offset / self._length
        self.takes_array_step = layout.weights is not None
        self.has_pieces = layout.is_serial and layout.has_metric and layout.dtype.kind != "c"

    def resolve(self, x: Array, step: Step) -> Array:
        normal = self.normal
        excess = self.layout.inner(normal, x) - self.offset
        if excess > 0 and np.ndim(step):
            x -= excess / self.layout.inner(normal, step * normal) * step * normal
        elif excess > 0:
            x -= excess * normal
        return x

    def derivative(self, x: Array, step: Step) -> Derivative:
        if self.layout.inner(self.normal, x) > self.offset:
            return _along(self.normal, self.layout, step)
        return Derivative(1.0)

    def project_stack(self, X: Array) -> Array:
        return self._onto(X, self.offset)

    def for_points(self, **stacks: Array) -> PointsMap:
        offsets = stacks["offset"].ravel() / self._length
        return lambda X, points: self._onto(X, offsets[points])

    def _onto(self, X: Array, offset: Array | float) -> Array:
        excess = np.maximum(self.layout.inners(double(X), self.normal) - offset, 0)
        X -= along(excess, X) * self.normal
        return X

    def pieces(self) -> list[Term]:
        row = maps.stored(self.layout.apply_metric(self.normal).reshape(1, -1))
        upper = np.full(1, self.offset)
        return [rows(row, np.full(1, -np.inf), upper, self.layout, self.precision)]


def _metric(weights: Array | None, step: Step) -> Array | None:
    """Return the weights of the metric that an array of steps stands for; None for equal ones."""
    if np.ndim(step) == 0:
        return weights
    return np.divide(1.0 if weights is None else weights, step)


def _on_face(signs: Array, weights: Array | None) -> list[tuple[Array, Array]]:
    """Return the term of low rank that keeps Σ signs·x fixed."""
    moved = signs if weights is None else signs / weights
    total = dot(signs, moved)
    return [(moved.ravel() / -total, signs.ravel())] if total else []


class Simplex(BuiltinSet):
    """The set {x : x ≥ 0, Σxᵢ = total}.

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

    @takes_data("total", varying=["total"])
    def __init__(
        self, total: float = 1.0, axis: int | None = None, *, space: Space | None = None
    ) -> None:
        total = positive(total, "total", or_zero=True)
        axis = None if axis is None else count(axis, "axis", -64)
        definition = Definition(partial(PreparedSimplex, total, axis))
        super().__init__(partial(Simplex, total, axis, space=space), space, definition)


class PreparedSimplex(Prepared):
    """One simplex, or one along an axis, which counts from the last so that stacks work too."""

    is_set = is_vectorised = takes_array_step = has_stored_derivative = True

    def __init__(self, total: float, axis: int | None, layout: Layout) -> None:
        super().__init__(layout)
        real_only(layout, "Simplex")
        self.total = total
        self.axis = axis
        if axis is not None:
            checked_axis(layout, axis)
            self.axis = axis % len(layout.shape) - len(layout.shape)
        self.weights = diagonal_weights(layout)

    def resolve(self, x: Array, step: Step) -> Array:
        metric = _metric(self.weights, step)
        if self.axis is None:
            return onto_simplex(x, self.total, metric).astype(x.dtype, copy=False)
        return onto_simplices(x, self.total, metric, self.axis).astype(x.dtype, copy=False)

    def derivative(self, x: Array, step: Step) -> Derivative:
        kept = (self.resolve(x, step) > 0).astype(float)
        metric = _metric(self.weights, step)
        if self.axis is None:
            return Derivative(kept.ravel(), low_rank=_on_face(kept, metric))
        moved = kept if metric is None else kept / metric
        sums = moved.sum(self.axis, keepdims=True)
        return of_groups(kept, [(moved / np.where(sums > 0, -sums, 1), kept)], self.axis)

    def project_stack(self, X: Array) -> Array:
        return self._onto(X, self.total)

    def for_points(self, **stacks: Array) -> PointsMap:
        return lambda X, points: self._onto(X, along(stacks["total"][points], X))

    def _onto(self, X: Array, total: Array | float) -> Array:
        axes = tuple(range(1, X.ndim)) if self.axis is None else self.axis
        return onto_simplices(X, total, self.weights, axes).astype(X.dtype, copy=False)


class L1Ball(BuiltinSet):
    """The set {x : Σ|xᵢ| ≤ radius}.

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

    @takes_data("radius", varying=["radius"])
    def __init__(self, radius: float = 1.0, *, space: Space | None = None) -> None:
        radius = _radius(radius)
        definition = Definition(partial(PreparedL1Ball, radius))
        super().__init__(partial(L1Ball, radius, space=space), space, definition)


class PreparedL1Ball(Prepared):
    """An ℓ¹ ball, whose projection is that of the moduli onto a simplex."""

    is_set = is_vectorised = takes_array_step = has_stored_derivative = True

    def __init__(self, radius: float, layout: Layout) -> None:
        super().__init__(layout)
        self.weights = diagonal_weights(layout)
        self.radius = radius

    def resolve(self, x: Array, step: Step) -> Array:
        sizes = np.abs(x)
        if sizes.sum(dtype=float) > self.radius:
            shrunk = onto_simplex(sizes, self.radius, _metric(self.weights, step))
            x *= np.divide(shrunk, sizes, out=np.zeros_like(shrunk), where=sizes > 0)
        return x

    def derivative(self, x: Array, step: Step) -> Derivative:
        sizes = np.abs(double(x))
        if sizes.sum() <= self.radius:
            return Derivative(float(self.radius > 0))
        metric = _metric(self.weights, step)
        shrunk = onto_simplex(sizes, self.radius, metric)
        signs = np.divide(x, sizes, out=np.zeros_like(double(x)), where=shrunk > 0)
        thresholds = np.where(shrunk > 0, sizes - shrunk, sizes + self.radius + 1)
        return replace(of_shrinking(x, thresholds), low_rank=_on_face(signs, metric))

    def project_stack(self, X: Array) -> Array:
        return self._onto(X, np.full(len(X), self.radius))

    def for_points(self, **stacks: Array) -> PointsMap:
        return lambda X, points: self._onto(X, stacks["radius"][points])

    def _onto(self, X: Array, radii: Array) -> Array:
        axes = tuple(range(1, X.ndim))
        sizes = np.abs(X)
        outside = sizes.sum(axes, dtype=float) > radii
        sizes = sizes[outside]
        shrunk = onto_simplices(sizes, along(radii[outside], X), self.weights, axes)
        X[outside] *= np.divide(shrunk, sizes, out=np.zeros_like(shrunk), where=sizes > 0)
        return X


class PSDCone(BuiltinSet):
    """The Hermitian positive semidefinite matrices, on the last two axes.

    In the Frobenius norm, the projection of X is V·max(Λ, 0)·Vᴴ, where (X + Xᴴ)/2 = VΛVᴴ.

    Parameters
    ----------
    space : Space, optional
        The space of x; Euclidean by default.

    Examples
    --------
    >>> hb.PSDCone().project([[1, 2], [2, 1]])
    array([[1.5, 1.5],
           [1.5, 1.5]])
    """

    def __init__(self, *, space: Space | None = None) -> None:
        super().__init__(partial(PSDCone, space=space), space, Definition(PreparedPSDCone))


class PreparedPSDCone(Prepared):
    """The semidefinite cone on the last two axes."""

    is_set = is_vectorised = True

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        if len(layout.shape) < 2 or layout.shape[-1] != layout.shape[-2]:
            raise ValueError(f"PSDCone holds square matrices, not points of shape {layout.shape}")
        group_weights(layout, (-2, -1))

    def resolve(self, x: Array, step: Step) -> Array:
        values, vectors = np.linalg.eigh(_hermitian(x))
        kept = vectors * np.maximum(values, 0)[..., np.newaxis, :]
        return np.ascontiguousarray(_hermitian(kept @ vectors.swapaxes(-1, -2).conj()))

    def derivative(self, x: Array, step: Step) -> Derivative:
        """Scale each entry, in the basis of eigenvectors, by a divided difference of max(·, 0)."""
        values, V = np.linalg.eigh(_hermitian(double(x)))
        back = V.swapaxes(-1, -2).conj()
        a = values[..., np.newaxis]
        b = values[..., np.newaxis, :]
        sizes = np.abs(a) + np.abs(b)
        shares = (np.maximum(a, 0) + np.maximum(b, 0)) / np.where(sizes > 0, sizes, 1.0)

        def apply(d: Array) -> Array:
            return V @ (shares * (back @ _hermitian(d) @ V)) @ back

        return of_linear(apply, self.layout.double())

    def project_stack(self, X: Array) -> Array:
        return self.resolve(X, 1.0)


def _hermitian(x: Array) -> Array:
    return (x + x.swapaxes(-1, -2).conj()) / 2
