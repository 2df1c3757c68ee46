"""What all subspaces and affine sets share: complements and translates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array
from ..indexes import attached, indexes
from ..numerics.vectors import double, precision_of
from ..spaces.layout import Layout, as_parameter
from .base import BuiltinSet, Projector, definition_of, prepare, promises
from .guards import projector_noise
from .prepared import AffineTerm, ComposedTerm, EquationForm, Prepared, each_of, subspace


class Flat(BuiltinSet):
    """A closed affine subspace."""

    is_affine = True

    def complement(self) -> Flat:
        """Return the orthogonal complement U^⊥ of a subspace U; its projector is Id − P_U."""
        return complement(self)

    def translate(self, v: Any) -> Flat:
        """Return v + U; its projector is x ↦ v + P_U(x − v)."""
        return translate(self, v)


class _Derived(Flat):
    """A set made from another, whose factor it shares."""


def complement(U: Projector) -> Flat:
    """Return U^⊥."""
    if definition_of(U).is_translate:
        raise ValueError(
            f"{U!r} is not a linear subspace, so it has no orthogonal complement; "
            "for the normal directions of AffineSet(A, b), use Kernel(A).complement()"
        )

    def prepared(layout: Layout) -> Prepared:
        base = prepare(U, layout)
        if not base.is_linear:  # a subclass has its own projector
            noise = projector_noise(base.resolve, layout, "only a subspace has a complement: {}")
            base = subspace(base.resolve, layout, noise=lambda: noise)
        return complemented(base, layout)

    definition = replace(definition_of(U), prepare=prepared, distributes=True, rows=None)
    return _Derived(partial(complement, U), U.space, definition, attached(U))


def translate(C: Projector, v: Any) -> Flat:
    """Return v + C."""
    found, v, definition = attached(C) + indexes(v=v), as_parameter(v, "v"), definition_of(C)
    definition = replace(
        definition,
        prepare=lambda layout: translated(prepare(C, layout), layout, v),
        is_complex=definition.is_complex or v.dtype.kind == "c",
        distributes=True,
        is_translate=True,
        rows=None,
    )
    moved = _Derived(partial(translate, C, v), C.space, definition, found)
    moved.is_affine = promises(C, "is_affine")
    return moved


def complemented(U: Prepared, layout: Layout) -> Prepared:
    """Return the record of U^⊥."""

    def project(x: Array, step: float) -> Array:
        x -= U.resolve(x.copy(), step)
        return x

    def each(X: Array) -> Array:
        X -= each_of(U)(X.copy())
        return X

    return U.complement or subspace(
        project,
        layout,
        each=U.each and each,
        complement=U,
        noise=U.noise,
        inner=U.inner,
        precision=U.precision,
    )


def translated(A: Any, layout: Layout, v: Array) -> Any:
    """Return the term x ↦ A(x − v), for any term but a forward one."""
    shift = np.broadcast_to(layout.fit(v, "v"), layout.shape)
    if isinstance(A, AffineTerm):
        return replace(A, c=A.c - A.linear(double(shift).astype(layout.double().dtype)))
    if isinstance(A, ComposedTerm):
        image = A.L.forward(double(shift).flatten()).reshape(A.codomain.shape)
        return replace(A, B=translated(A.B, A.codomain, image))

    def resolve(x: Array, step: Any) -> Array:
        x -= shift
        x = A.resolve(x, step)
        x += shift
        return x

    def each(terms: Any) -> Any:
        return terms and (lambda: [translated(term, layout, v) for term in terms()])

    equations = None
    if A.equations is not None:
        system, b = A.equations
        image = system.map.forward(double(shift).flatten())
        equations = EquationForm(system, image if b is None else b + image)
    return replace(
        A,
        resolve=resolve,
        derivative=lambda x, step: A.derivative((x - shift).astype(x.dtype), step),
        equations=equations,
        parts=each(A.parts),
        pieces=each(A.pieces),
        bounds=A.bounds and (A.bounds[0] + shift, A.bounds[1] + shift),
        precision=max(A.precision, precision_of(v)),
        complement=None,
        blocks=(),
        each=A.each and (lambda X: np.add(A.each(np.subtract(X, shift, out=X)), shift, out=X)),
        operator=None,
        is_zero=False,
    )
