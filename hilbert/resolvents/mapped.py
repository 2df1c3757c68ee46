"""Prepared terms that are used through products with linear maps, or only evaluated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from ..arguments import Array, Map
from ..kernels.sums import combination
from ..linear import maps, probes
from ..linear.maps import LinearMap
from ..numerics.cache import Cache
from ..numerics.vectors import double
from ..progress import EPS
from ..spaces.blocks import Place
from ..spaces.layout import Layout
from .inexact import InnerState
from .prepared import Bounds, KnownPair, Pair, Prepared, Term

# A forward step is stable up to twice its length, and this many Lanczos steps show any eigenvalue
# that is twice the others. Their estimate is raised by this factor.
_SHORT, _RAISED = 7, 1.05


@dataclass(eq=False)
class AffineTerm(Term):
    """x ↦ M⁻¹(Sx + AᴴAx + c), for the metric M of the layout and a flat c.

    A fit also keeps the b of c = −Aᴴb, since Aᴴ(Ax − b) has far smaller rounding errors.
    """

    layout: Layout
    c: Array
    S: LinearMap | None = None
    A: LinearMap | None = None
    is_gradient: bool = True
    label: str = ""
    noise_of_maps: float = 0.0
    b: Array | None = None
    approximate_inverse: Map | None = None  # of S + AᴴA, up to a factor

    @property
    def maps(self) -> list[LinearMap]:
        return [M for M in (self.S, self.A) if M is not None]

    def noise(self) -> float:
        return self.noise_of_maps

    def linear(self, x: Array) -> Array:
        """Return Sx + AᴴAx as a flat vector."""
        x = x.ravel()
        image = np.zeros(x.size) if self.S is None else self.S.forward(x)
        if self.A is not None:
            image = image + self.A.backward(self.A.forward(x))
        return probes.in_field(image, x.dtype)

    def value(self, x: Array) -> Array:
        """Return the operator's value at x."""
        return self.layout.solve_metric(self.linear(x) + self.c).reshape(x.shape)

    def dual(self, pair: Pair, x: Array) -> Array:
        return pair.dual if isinstance(pair, KnownPair) else self.value(x)


def distance(layout: Layout, weight: float, center: Array) -> AffineTerm:
    """Return the term x ↦ weight·(x − center)."""
    S = maps.combination([weight], [maps.metric(layout)])
    point = double(np.broadcast_to(center, layout.shape)).flatten()
    return AffineTerm(layout, -S.forward(point), S)


class ForwardTerm(Term):
    """A cocoercive operator B, which is only evaluated."""

    layout: Layout

    def apply(self, x: Array) -> Array:
        """Return Bx, and leave x as it is."""
        raise NotImplementedError

    def dual(self, pair: Pair, x: Array) -> Array:
        return self.apply(x.astype(self.layout.dtype))

    def lipschitz(self) -> float:
        """Return an L for which B is 1/L-cocoercive."""
        raise NotImplementedError


class ForwardFunction(ForwardTerm):
    """A forward term that is known by a function, which may overwrite its argument."""

    def __init__(self, function: Map, constant: float, layout: Layout) -> None:
        self.layout = layout
        self.function = function
        self.constant = constant

    def apply(self, x: Array) -> Array:
        return self.function(x.copy())

    def lipschitz(self) -> float:
        return self.constant


@dataclass(eq=False)
class ForwardAffine(ForwardTerm):
    """The forward term of a sum of affine terms. The cache keeps the estimate of its constant."""

    summands: Sequence[AffineTerm]
    layout: Layout
    constant: float | None
    cache: Cache
    is_watched: bool = False  # whether another route takes over if the constant is too small
    has_pieces = True

    def apply(self, x: Array) -> Array:
        first, *others = (A.value(x) for A in self.summands)
        return sum(others, first).astype(x.dtype, copy=False)

    def lipschitz(self) -> float:
        if self.constant or self.is_watched:  # the latter serves only one run
            return self.constant or self.cache.get("L", self._estimate)
        # An operator may change between two solves, which one product shows.
        (probe,) = self.layout.double().random(1)
        key = self.layout.key, self.layout.norm(self._linear(probe))
        return self.cache.get("L", self._estimate, key)

    def _linear(self, x: Array) -> Array:
        first, *others = (A.linear(x) for A in self.summands)
        return self.layout.solve_metric(sum(others, first)).reshape(x.shape)

    def _estimate(self) -> float:
        if self.is_watched:
            return _RAISED * probes.top_eigenvalue(self._linear, self.layout, _SHORT)
        return probes.top_eigenvalue(self._linear, self.layout)

    def pieces(self) -> list[Term]:
        return [A.labelled(self.label) for A in self.summands]

    def noise(self) -> float:
        return max(A.noise() for A in self.summands)


@dataclass(eq=False)
class ComposedTerm(Term):
    """L*BL, with B prepared for the layout of Lx."""

    B: Prepared
    L: LinearMap
    domain: Layout
    label: str = ""
    stated_norm: float | None = None  # the user's bound on ‖L‖
    norms: Cache | None = None  # keeps the estimate of ‖L‖ for the next solve
    noise_of_map: float = 0.0
    selects: Place | None = None  # the entries of x that Lx is a copy of, if that is all L does

    def __post_init__(self) -> None:
        self.codomain = self.B.layout
        self.is_set = self.B.is_set
        self.is_affine = self.B.is_affine
        self.precision = self.B.precision

    @property
    def maps(self) -> list[LinearMap]:
        return [self.L]

    def noise(self) -> float:
        return max(self.B.noise(), self.noise_of_map)

    def inner_solves(self) -> list[InnerState]:
        return self.B.inner_solves()

    def dual(self, pair: Pair, x: Array) -> Array:
        return self.adjoint(pair.dual, x.dtype)

    def with_inner(self, B: Prepared) -> Term:
        """Return the term with another B."""
        return replace(self, B=B)

    @cached_property
    def norm(self) -> float:
        """An upper bound on ‖L‖."""
        key = self.domain.dtype.kind, self.domain.key
        known = self.stated_norm or self.known_norm
        return known or (self.norms or Cache()).get("norm", self.estimated_norm, key)

    @cached_property
    def known_norm(self) -> float | None:
        """An upper bound on ‖L‖ that needs no probing, if there is one."""
        known = self.L.structure()
        is_plain = self.domain.is_euclidean and self.codomain.is_euclidean
        return known.norm_bound() if known and is_plain else None

    def estimated_norm(self, steps: int | None = None) -> float:
        """Bound ‖L‖ from above; with `steps`, from below."""

        def gram(x: Array) -> Array:
            return self.adjoint(self.apply(x), x.dtype)

        return probes.top_eigenvalue(gram, self.domain, steps) ** 0.5 or float(steps is None)

    @cached_property
    def _magnitudes(self) -> probes.Magnitudes:
        return probes.Magnitudes(self.L, self.domain)

    def spread(self, sizes: Array) -> Array:
        """Return about |L|·sizes."""
        return self._magnitudes.forward(sizes.ravel()).reshape(self.codomain.shape)

    def gathered(self, sizes: Array) -> Array:
        """Return about |L|ᵀ·sizes."""
        return self._magnitudes.backward(sizes.ravel()).reshape(self.domain.shape)

    def apply(self, x: Array) -> Array:
        """Return Lx, in the precision of x."""
        y = self.L.forward(x.ravel())
        is_complex = "c" in (y.dtype.kind, self.codomain.dtype.kind)
        field = np.result_type(x.real.dtype, 1j) if is_complex else x.real.dtype
        return y.astype(field, copy=False).reshape(self.codomain.shape)

    def adjoint(self, y: Array, dtype: DTypeLike | None = None) -> Array:
        """Return L*y, by default in the precision of the domain."""
        X = self.domain
        dtype = np.dtype(dtype or X.dtype)
        back = probes.in_field(self.L.backward(self.codomain.apply_metric(y).ravel()), dtype)
        return X.solve_metric(back).reshape(X.shape).astype(dtype, copy=False)


class ProductsInPlace:
    """The products of a composition that write into given vectors. It serves one run."""

    def __init__(self, term: ComposedTerm, dtype: DTypeLike) -> None:
        """`dtype` is that of the vectors to write into, which must be contiguous."""
        X, Y = term.domain, term.codomain
        is_plain = X.is_euclidean and Y.is_euclidean and X.dtype == Y.dtype == dtype
        self._term = term
        self._forward = term.L.structure() if is_plain else None
        self._backward = self._forward and self._forward.adjoint()

    def image(self, x: Array, out: Array) -> Array:
        """Return Lx, which may have been written to `out`."""
        if self._forward is None:
            return self._term.apply(x)
        self._forward.apply(x.reshape(-1), out.reshape(-1))
        return out

    def add_adjoint(self, x: Array, factor: float, y: Array) -> None:
        """Do x += factor·L*y."""
        if self._backward is None:
            combination(x, factor, self._term.adjoint(y), out=x)
        else:
            self._backward.add_to(x.reshape(-1), factor, y.reshape(-1))


# A term of the form L*BL, where L may be the identity.
SetValued: TypeAlias = Prepared | ComposedTerm


def rows(
    L: LinearMap,
    lower: Array,
    upper: Array,
    layout: Layout,
    precision: float = EPS,
    dtype: DTypeLike | None = None,
) -> ComposedTerm:
    """Return the term of {x : lower ≤ Lx ≤ upper}."""
    codomain = Layout(layout.coordinates, lower.shape, dtype or layout.dtype)
    return ComposedTerm(Bounds(lower, upper, codomain, precision), L, layout)
