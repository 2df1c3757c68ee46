"""What all subspaces and affine sets share: complements and translates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from ..indexes import attached, indexes
from ..objects import COLLAPSE_FROM, DEPTH, recipe_of
from ..spaces.layout import Layout, as_parameter
from .base import BuiltinSet, Projector, definition_of, prepare, promises, runs_own_code
from .guards import CheckedSubspace, projector_noise
from .prepared import Prepared
from .recipes import holds_data, takes_data
from .transforms import OrthogonalComplement, Translated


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


def complement(operator: Projector) -> Flat:
    """Return U^⊥, for the subspace U of an operator."""
    U = operator
    if definition_of(U).is_translate:
        raise ValueError(
            f"{U!r} is not a linear subspace, so it has no orthogonal complement; "
            "for the normal directions of AffineSet(A, b), use Kernel(A).complement()"
        )

    def prepared(layout: Layout) -> Prepared:
        base = prepare(U, layout)
        if not base.is_linear:  # a subclass has its own projector
            noise = projector_noise(base.resolve, layout, "only a subspace has a complement: {}")
            base = CheckedSubspace(base.resolve, layout, noise)
        return base.complement or OrthogonalComplement(base)

    definition = replace(
        definition_of(U), prepare=prepared, distributes=True, rows=None, takes_real_points=False
    )
    return _Derived(partial(complement, U), U.space, definition, attached(U))


@takes_data("v", varying=["v"])
def translate(operator: Projector, v: Any) -> Flat:
    """Return v + C, for the set C of an operator."""
    found = attached(operator) + indexes(v=v)
    v = as_parameter(v, "v")
    C = _collapsed(operator)
    definition = definition_of(C)
    definition = replace(
        definition,
        prepare=lambda layout: Translated(prepare(C, layout), v),
        is_complex=definition.is_complex or v.dtype.kind == "c",
        distributes=True,
        is_translate=True,
        rows=None,
        takes_real_points=v.dtype.kind != "c",
    )
    moved = _Derived(partial(translate, C, v), C.space, definition, found)
    moved.is_affine = promises(C, "is_affine")
    return moved


def _collapsed(C: Projector) -> Projector:
    """Make one translate of the last two in a long chain, which then needs no deep recursion."""

    def is_plain(D: Any) -> bool:
        is_translate = type(D) is _Derived and recipe_of(D).func is translate
        return is_translate and not (runs_own_code(D) or holds_data(D))

    if vars(C).get(DEPTH, 0) < COLLAPSE_FROM or not is_plain(C):
        return C
    inner, last = recipe_of(C).args
    if not is_plain(inner) or recipe_of(inner).args[1].shape != last.shape:
        return C
    return translate(recipe_of(inner).args[0], recipe_of(inner).args[1] + last)
