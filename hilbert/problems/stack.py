"""The stored equations of several sets joined into one system."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arguments import Array
from ..linear.multipliers import multipliers
from ..linear.system import System
from ..numerics.cache import Cache
from ..resolvents.equations import InnerSolve, solution_set
from ..resolvents.guards import named
from ..resolvents.prepared import EquationForm, Pair, Term
from ..spaces.layout import Layout
from .problem import Problem


def stacked(problem: Problem) -> Problem:
    """Replace the sets that have stored equations by their intersection."""
    stored, layout = _stored(problem.terms), problem.layout
    if len(stored) < 2:
        return problem
    terms, place = stack_terms(problem.terms, layout, problem.cache), min(stored)

    def pairs(x: Array, found: list[Pair]) -> list[Pair]:
        whole: Any = terms[place]
        v = found[place].multiplier
        v = multipliers(whole.equations.system, found[place].dual) if v is None else v
        maps = [C.equations.system.map for C in stored.values()]
        parts = np.split(v, np.cumsum([A.shape[0] for A in maps])[:-1])
        own = {
            i: Pair(x, layout.solve_metric(A.backward(part)).reshape(x.shape), multiplier=part)
            for i, A, part in zip(stored, maps, parts, strict=True)
        }
        others = iter(found[:place] + found[place + 1 :])
        return [own[i] if i in own else next(others) for i in range(len(problem.terms))]

    return problem.with_terms(terms, pairs)


def stacked_if_factored(problem: Problem) -> Problem:
    """Stack, unless the stack has no factor and would nest a Krylov solve in a scheme."""
    joined = stacked(problem)
    systems = [term.equations.system for term in joined.resolvents if term.equations]
    factored = all(system.map.matrix() is None or system.factor for system in systems)
    return joined if joined.is_flat or factored else problem


def _stored(terms: list[Any]) -> dict[int, Any]:
    forms = [getattr(term, "equations", None) for term in terms]
    return {i: terms[i] for i, f in enumerate(forms) if f and f.system.map.matrix() is not None}


def stack_terms(terms: list[Term], layout: Layout, cache: Cache) -> list[Term]:
    """Do `stacked` to a list. The cache keeps the joined system and its factor."""
    if len(stored := _stored(terms)) < 2:
        return terms
    sets = list(stored.values())
    equations = [C.equations for C in sets]
    systems = [system for system, _ in equations]
    system = cache.get("stack", lambda: System.stacked(systems), systems)
    b = np.concatenate([np.zeros(A.map.shape[0]) if b is None else b for A, b in equations])
    precision = max(C.precision for C in sets)
    joined = solution_set(
        EquationForm(system, b if b.any() else None), layout, precision, InnerSolve()
    )
    rest = [term for i, term in enumerate(terms) if i not in stored]
    label = "the intersection of " + ", ".join(C.label for C in sets)
    rest.insert(min(stored), named(joined, label))
    return rest
