"""The stored equations of several sets joined into one system."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from ..linear.multipliers import multipliers
from ..linear.system import System
from ..numerics.cache import Cache
from ..resolvents.equations import InnerSolve, SolutionSet
from ..resolvents.prepared import EquationForm, Pair, Term
from ..spaces.layout import Layout
from .problem import Problem


def stacked(problem: Problem) -> Problem:
    """Replace the sets that have stored equations by their intersection."""
    layout = problem.layout
    stored = _stored(problem.terms)
    if len(stored) < 2:
        return problem
    terms = stack_terms(problem.terms, layout, problem.cache)
    place = min(stored)

    def restore(x: Array, pairs: list[Pair]) -> list[Pair]:
        v = pairs[place].multiplier
        if v is None:
            v = multipliers(_stored(terms)[place].system, pairs[place].dual)
        maps = [system.map for system, _ in stored.values()]
        parts = np.split(v, np.cumsum([A.shape[0] for A in maps])[:-1])
        own = {
            i: Pair(x, layout.solve_metric(A.backward(part)).reshape(x.shape), multiplier=part)
            for i, A, part in zip(stored, maps, parts, strict=True)
        }
        others = iter(pairs[:place] + pairs[place + 1 :])
        return [own[i] if i in own else next(others) for i in range(len(problem.terms))]

    return problem.with_terms(terms, restore)


def stacked_if_factored(problem: Problem) -> Problem:
    """Stack, unless the stack has no factor and would nest a Krylov solve in a scheme."""
    joined = stacked(problem)
    systems = [term.equations.system for term in joined.resolvents if term.equations]
    factored = all(system.map.matrix() is None or system.factor for system in systems)
    return joined if joined.is_flat or factored else problem


def _stored(terms: list[Term]) -> dict[int, EquationForm]:
    """Return the equations that are matrices, by the positions of their sets."""
    forms = enumerate(term.equations for term in terms)
    return {i: form for i, form in forms if form and form.system.map.matrix() is not None}


def stack_terms(terms: list[Term], layout: Layout, cache: Cache) -> list[Term]:
    """Do `stacked` to a list. The cache keeps the joined system and its factor."""
    if len(stored := _stored(terms)) < 2:
        return terms
    sets = [terms[i] for i in stored]
    equations = list(stored.values())
    systems = [system for system, _ in equations]
    system = cache.get("stack", lambda: System.stacked(systems), systems)
    b = np.concatenate([np.zeros(A.map.shape[0]) if b is None else b for A, b in equations])
    precision = max(C.precision for C in sets)
    joined = SolutionSet(
        EquationForm(system, b if b.any() else None), layout, precision, InnerSolve()
    )
    rest = [term for i, term in enumerate(terms) if i not in stored]
    label = "the intersection of " + ", ".join(C.label for C in sets)
    rest.insert(min(stored), joined.labelled(label))
    return rest
