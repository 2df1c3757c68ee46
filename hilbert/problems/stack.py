"""Intersections opened, and the stored equations of several sets joined into one system."""

from __future__ import annotations

import numpy as np

from ..linear.system import System
from ..numerics.cache import Cache
from ..resolvents.equations import InnerSolve, solution_set
from ..resolvents.guards import blaming, named
from ..resolvents.prepared import EquationForm, Prepared, Term
from ..spaces.layout import Layout
from .problem import Problem


def opened(problem: Problem) -> Problem:
    """Replace each intersection by its sets."""
    return problem.reformulated(terms=open_terms(problem.terms))


def stacked(problem: Problem) -> Problem:
    """Replace the sets that have stored equations by their intersection."""
    return problem.reformulated(terms=stack_terms(problem.terms, problem.layout, problem.cache))


def stacked_if_factored(problem: Problem) -> Problem:
    """Stack, unless the stack has no factor and would nest a Krylov solve in a scheme."""
    joined = stacked(problem)
    systems = [term.equations.system for term in joined.resolvents if term.equations]
    factored = all(system.map.matrix() is None or system.factor for system in systems)
    return joined if joined.is_flat or factored else problem


def open_terms(terms: list[Term]) -> list[Term]:
    """Do `opened` to a list."""
    found: list[Term] = []
    for term in terms:
        if isinstance(term, Prepared) and term.parts is not None:
            with blaming(term.label):
                found += [named(part, term.label) for part in term.parts()]
        else:
            found.append(term)
    return found


def stack_terms(terms: list[Term], layout: Layout, cache: Cache) -> list[Term]:
    """Do `stacked` to a list. The cache keeps the joined system and its factor."""
    stored = {
        i: (term.equations, term)
        for i, term in enumerate(terms)
        if isinstance(term, Prepared)
        and term.equations is not None
        and term.equations.system.map.matrix() is not None
    }
    if len(stored) < 2:
        return terms
    equations, sets = zip(*stored.values(), strict=True)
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
