"""Operators whose resolvent is a whole solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ..objects import recipe_of
from ..problems.problem import Sum
from ..problems.stack import open_terms, stack_terms
from ..progress import default_rtol
from ..resolvents.base import (
    Builtin,
    BuiltinSet,
    Definition,
    Resolvent,
    definition_of,
    promises,
    runs_own_code,
)
from ..resolvents.prepared import Prepared
from ..result import Result
from ..spaces.layout import Layout
from .api import nearest_point, sum_of_sets
from .options import Options
from .solve import solve


class Intersection(BuiltinSet):
    """The set C₁ ∩ … ∩ Cₙ, which keeps its set-up, such as a stacked factor, for the next point.

    In the list of another solver it stands for its sets, and its own options are not used.

    Parameters
    ----------
    sets : list
        As for `project`.
    **options
        The keywords of `project`.
    """

    def __init__(self, sets: Sequence[Any], **options: Any) -> None:
        members = sum_of_sets(sets)
        strict = replace(Options.of(options), strict=True)  # a bare point has no status to carry

        def prepare(layout: Layout) -> Prepared:
            return Prepared(
                lambda x, step: nearest_point(members.problem(x, 1.0, layout), strict, x).x,
                parts=lambda: stack_terms(open_terms(members.terms(layout)), layout, members.cache),
            )

        definition = Definition(prepare, None, members.is_complex, True, members=members)
        recipe = partial(Intersection, members.operators, **options)
        super().__init__(recipe, members.space, definition)
        for hook in () if runs_own_code(self) else ("is_affine", "is_entrywise"):
            if all(promises(C, hook) for C in members.operators):
                setattr(self, hook, True)

    def solve(self, x0: Any, **options: Any) -> Result:
        """Return the whole result of projecting x₀; keywords override those given at first."""
        members, chosen = (
            definition_of(self).members,
            Options.of(recipe_of(self).keywords | options),
        )
        return nearest_point(members.problem(x0, 1.0), chosen, x0)


class _Solved(Builtin):
    pass


def resolvent_of_sum(operators: Sequence[Any], **options: Any) -> Resolvent:
    """Return A₁ + … + Aₙ as one operator. Each call of its resolvent is a run of `find_zero`.

    At x and step s, that run finds the zero of Σ(Aᵢ + (Id − x)/(ns)).

    Parameters
    ----------
    operators : list
        As for `find_zero`.
    **options
        The keywords of `find_zero`. Here rtol is 1e-10 by default.
    """
    members, given = Sum(operators, "operators"), Options.of(options)

    def prepare(layout: Layout) -> Prepared:
        # Tighter than usual, so that an outer solve can still reach the usual.
        rtol = given.rtol or default_rtol(layout.dtype) ** 1.25
        strict = replace(given, strict=True, rtol=rtol)
        return Prepared(
            lambda x, step: solve(members.problem(x, 1 / step, layout), strict, x).x,
            noise=lambda: rtol / 10,
        )

    definition = Definition(prepare, None, members.is_complex, distributes=True)
    return _Solved(
        partial(resolvent_of_sum, members.operators, **options), members.space, definition
    )
