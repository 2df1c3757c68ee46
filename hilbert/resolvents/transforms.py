"""Prepared operators that are made from another, each with an exact resolvent."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arguments import Array, fitted_stack
from ..linear.maps import combination
from ..numerics.cache import Cache
from ..numerics.vectors import double, precision_of
from ..spaces.layout import Layout
from .derivative import Derivative
from .mapped import AffineTerm, ComposedTerm, ForwardAffine, distance
from .prepared import (
    EquationForm,
    PointsMap,
    Prepared,
    Steepness,
    Step,
    Term,
    Transformed,
    Wrapper,
    pieces_of,
)


class Translated(Wrapper):
    """x ↦ A(x − v), with the resolvent x ↦ v + J(x − v)."""

    def __init__(self, inner: Prepared, v: Array) -> None:
        super().__init__(inner)
        self.v = v
        self.shift = np.broadcast_to(inner.layout.fit(v, "v"), inner.layout.shape)
        self.is_linear = self.is_zero = False
        self.complement = self.operator = None
        self.blocks = ()
        self.precision = max(inner.precision, precision_of(v))
        if inner.bounds is not None:
            self.bounds = (inner.bounds[0] + self.shift, inner.bounds[1] + self.shift)
        if inner.equations is not None:
            system, b = inner.equations
            image = system.map.forward(double(self.shift).flatten())
            self.equations = EquationForm(system, image if b is None else b + image)

    def resolve(self, x: Array, step: Step) -> Array:
        x -= self.shift
        x = self.inner.resolve(x, step)
        x += self.shift
        return x

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        return self.inner.derivative((x - self.shift).astype(x.dtype), step)

    def project_stack(self, X: Array) -> Array:
        X -= self.shift
        return np.add(self.inner.project_stack(X), self.shift, out=X)

    def for_points(self, **stacks: Array) -> PointsMap | None:
        if self.is_nested or self.is_intersection or not self.is_set:
            return None
        shifts = fitted_stack(stacks["v"], self.layout.shape)

        def project(X: Array, points: Array) -> Array:
            X -= shifts[points]
            return np.add(self.inner.project_stack(X), shifts[points], out=X)

        return project

    def pieces(self) -> list[Term]:
        return [translated(piece, self.v) for piece in self.inner.pieces()]

    def parts(self) -> list[Term]:
        return [translated(part, self.v) for part in self.inner.parts()]


def translated(A: Term, v: Array) -> Term:
    """Return the term x ↦ A(x − v), for any term but a forward one."""
    if isinstance(A, Prepared):
        return Translated(A, v)
    if isinstance(A, AffineTerm):
        shift = _flat(v, A.layout)
        b = None if A.A is None or A.b is None else A.b + A.A.forward(shift)
        return replace(A, c=A.c - A.linear(shift), b=b)
    assert isinstance(A, ComposedTerm)
    image = A.L.forward(_flat(v, A.domain)).reshape(A.codomain.shape)
    return A.with_inner(Translated(A.B, image))


def _flat(v: Array, layout: Layout) -> Array:
    return np.broadcast_to(layout.fit(v, "v"), layout.shape).astype(layout.double().dtype).ravel()


class Scaled(Transformed):
    """factor·A, whose resolvent at step s is that of A at step factor·s."""

    def __init__(self, inner: Prepared, factor: float) -> None:
        super().__init__(inner)
        self.factor = factor
        self.has_pieces = inner.has_pieces
        self.is_nested = inner.is_nested

    def resolve(self, x: Array, step: Step) -> Array:
        return self.inner.resolve(x, step * self.factor)

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        return self.inner.derivative(x, step * self.factor)

    def steepness(self) -> Steepness:
        curvature, slope = self.inner.steepness()
        return Steepness(self.factor * curvature, self.factor * slope)

    def pieces(self) -> list[Term]:
        return [scaled(piece, self.factor) for piece in self.inner.pieces()]


def scaled(A: Term, factor: float) -> Term:
    """Return factor·A, for a resolvent or one of its pieces."""
    if A.is_set:
        return A
    if isinstance(A, Prepared):
        return Scaled(A, factor)
    if isinstance(A, ComposedTerm):
        return A.with_inner(Scaled(A.B, factor))
    assert isinstance(A, AffineTerm)
    S = A.S and combination([factor], [A.S])
    rows = A.A and combination([factor**0.5], [A.A])
    b = None if A.b is None else factor**0.5 * A.b
    return replace(A, c=factor * A.c, S=S, A=rows, b=b)


class PlusIdentity(Transformed):
    """x ↦ Ax + weight·(x − center)."""

    def __init__(self, inner: Prepared, weight: float, center: Array) -> None:
        super().__init__(inner)
        self.weight = weight
        self.center = self.layout.fit(center.astype(self.layout.dtype, copy=False), "center")
        self.has_pieces = self.layout.has_metric
        self.is_nested = inner.is_nested and self.has_pieces

    def _arguments(self, x: Array, step: Step) -> tuple[Array, Step]:
        share = step * self.weight
        x += share * self.center
        x *= 1 / (1 + share)
        return x, step / (1 + share)

    def resolve(self, x: Array, step: Step) -> Array:
        return self.inner.resolve(*self._arguments(x, step))

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        J = self.inner.derivative(*self._arguments(x, step))
        return J and J.scaled(1.0, 1 / (1 + step * self.weight))

    def steepness(self) -> Steepness:
        curvature, slope = self.inner.steepness()
        return Steepness(curvature + self.weight, slope)

    def pieces(self) -> list[Term]:
        return [*pieces_of(self.inner), distance(self.layout, self.weight, self.center)]


class PlusConstant(Transformed):
    """x ↦ Ax + c, with the resolvent x ↦ J(x − step·c)."""

    def __init__(self, inner: Prepared, c: Array) -> None:
        super().__init__(inner)
        layout = self.layout
        self.c = np.broadcast_to(layout.fit(c.astype(layout.dtype), "c"), layout.shape)
        self.has_pieces = layout.has_metric
        self.is_nested = inner.is_nested and self.has_pieces

    def resolve(self, x: Array, step: Step) -> Array:
        x -= step * self.c
        return self.inner.resolve(x, step)

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        return self.inner.derivative((x - step * self.c).astype(x.dtype), step)

    def steepness(self) -> Steepness:
        curvature, slope = self.inner.steepness()
        return Steepness(curvature, slope + self.layout.norm(self.c))

    def pieces(self) -> list[Term]:
        cost = self.layout.apply_metric(double(self.c)).flatten()
        return [*pieces_of(self.inner), AffineTerm(self.layout, cost)]


class Inverse(Transformed):
    """A⁻¹, with the resolvent x ↦ x − s·J_{1/s}(x/s) (Moreau)."""

    def resolve(self, x: Array, step: Step) -> Array:
        x -= step * self.inner.resolve((x / step).astype(x.dtype, copy=False), 1 / step)
        return x

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        J = self.inner.derivative((x / step).astype(x.dtype, copy=False), 1 / step)
        return J and J.scaled(step, 1 / step).complement()

    def steepness(self) -> Steepness:
        curvature = self.inner.steepness().curvature
        return Steepness(curvature and 1 / curvature)


class OrthogonalComplement(Transformed):
    """The orthogonal complement of a subspace, with the projector Id − P."""

    is_set = is_flat = is_linear = True

    def __init__(self, inner: Prepared) -> None:
        super().__init__(inner)
        self.complement = inner
        self.takes_array_step = False  # in another metric, the complement is another set
        self.is_vectorised = inner.is_vectorised
        self.precision = inner.precision

    def resolve(self, x: Array, step: Step) -> Array:
        x -= self.inner.resolve(x.copy(), step)
        return x

    def project_stack(self, X: Array) -> Array:
        X -= self.inner.project_stack(X.copy())
        return X


class Parallel(Transformed):
    """The subspace C − C of an affine set C."""

    is_set = is_flat = is_linear = True

    def resolve(self, x: Array, step: Step) -> Array:
        return self.inner.parallel(x, step)


class InMetric(Transformed):
    """The same function or set in `layout`, whose metric is the old one times `factors`."""

    def __init__(self, inner: Prepared, layout: Layout, factors: Array) -> None:
        super().__init__(inner)
        self.layout = layout
        self.factors = factors
        self.is_set = inner.is_set
        self.is_zero = inner.is_zero
        self._steps = 1 / factors if inner.takes_array_step else 1 / layout.largest(factors)

    def resolve(self, x: Array, step: Step) -> Array:
        return self.inner.resolve(x, step * self._steps)

    def steepness(self) -> Steepness:
        layout = self.layout
        if not (affine := _affine_pieces(self.inner, layout)):
            return self.inner.steepness()
        (probe,) = layout.double().random(1) / np.sqrt(self.factors)
        at_zero = np.sum([A.value(0 * probe) for A in affine], axis=0)
        at_probe = np.sum([A.value(probe) for A in affine], axis=0)
        return Steepness(layout.norm(at_probe - at_zero) / layout.norm(probe), layout.norm(at_zero))


def in_metric(term: Term, layout: Layout, factors: Array | None) -> Term:
    """Return a term for the metric of `layout`, with that of its resolvent times `factors`."""
    if isinstance(term, ComposedTerm):
        B = term.B
        if factors is not None:
            B = InMetric(B, B.layout.reweighted(factors), factors)
        return replace(term, B=B, domain=layout, stated_norm=None, norms=None)
    if factors is None:
        return term
    if isinstance(term, Prepared):
        return InMetric(term, layout, factors)
    is_watched = isinstance(term, ForwardAffine) and term.is_watched
    pieces = _affine_pieces(term, layout)
    return ForwardAffine(pieces, layout, None, Cache(), is_watched).labelled(term.label)


def _affine_pieces(term: Term, layout: Layout) -> list[AffineTerm]:
    return [replace(A, layout=layout) for A in pieces_of(term) if isinstance(A, AffineTerm)]
