"""Terms on blocks: taken apart to show each one's structure, and joined to save resolvents."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..arguments import Array
from ..resolvents.blocks import ForwardProduct, OnBlock, product_of
from ..resolvents.prepared import Block, Pair, Term
from ..spaces.blocks import Place
from .pieces import replaced
from .problem import Problem


def separated(problem: Problem) -> Problem:
    """Replace each product by one term for each of its blocks."""

    def split(term: Term) -> list[Term]:
        return [OnBlock(*block) for block in term.blocks] if term.blocks[1:] else [term]

    return replaced(problem, split) if problem.has_products else problem


def joined(problem: Problem, wanted: Callable[[Block], object] = bool) -> Problem:
    """Join the wanted resolvents on blocks that do not overlap into products, first come first."""
    old = problem.terms
    groups = disjoint_groups(problem, wanted)
    if len(groups) == len(old):
        return problem

    def product(group: list[int]) -> Term:
        term = product_of([old[i].blocks[0] for i in group])
        term.label = " with ".join(old[i].label for i in group)
        return term

    def restore(x: Array, pairs: list[Pair]) -> list[Pair]:
        own = {
            i: _on_block(pair, old[i].blocks[0].place, x) if group[1:] else pair
            for group, pair in zip(groups, pairs, strict=True)
            for i in group
        }
        return [own[i] for i in range(len(old))]

    def lower(x: Array, pairs: list[Pair]) -> list[Pair]:
        def together(group: list[int]) -> Pair:
            point = np.array(x, order="C")
            dual = np.zeros_like(point)
            for i in group:
                place = old[i].blocks[0].place
                place.put(point, place.take(pairs[i].point))
                place.put(dual, place.take(pairs[i].dual))
            return Pair(point, dual)

        return [together(group) if group[1:] else pairs[group[0]] for group in groups]

    return problem.with_terms([product(g) if g[1:] else old[g[0]] for g in groups], restore, lower)


def with_forward_products(problem: Problem) -> Problem:
    """Join the forward terms on blocks that do not overlap, which lowers their joint constant."""
    products = [term for term in problem.terms if isinstance(term, ForwardProduct)]
    groups = _disjoint([term.factors[0][1] for term in products], problem.layout.size)
    if len(groups) == len(products):
        return problem
    others = [term for term in problem.terms if term not in products]
    new = [
        ForwardProduct([products[i].factors[0] for i in group]).labelled(
            " with ".join(products[i].label for i in group)
        )
        for group in groups
    ]

    def restore(x: Array, pairs: list[Pair]) -> list[Pair]:
        kept = iter(pairs)  # a forward term's pair is never read
        return [pairs[-1] if term in products else next(kept) for term in problem.terms]

    return problem.with_terms(others + new, restore)


def disjoint_groups(problem: Problem, wanted: Callable[[Block], object] = bool) -> list[list[int]]:
    """Return the positions of the terms, in groups whose blocks do not overlap."""
    places = [
        term.blocks[0].place if len(term.blocks) == 1 and wanted(term.blocks[0]) else None
        for term in problem.terms
    ]
    return _disjoint(places, problem.layout.size)


def _disjoint(places: Sequence[Place | None], size: int) -> list[list[int]]:
    groups: list[list[int]] = []
    growing: list[tuple[Array, list[int]]] = []
    for i, place in enumerate(places):
        if place is None:
            groups.append([i])
            continue
        found = next((g for g in growing if not g[0][place.where].any()), None)
        if found is None:
            found = (np.zeros(size, bool), [])
            growing.append(found)
            groups.append(found[1])
        taken, group = found
        taken[place.where] = True
        group.append(i)
    return groups


def _on_block(pair: Pair, place: Place, x: Array) -> Pair:
    point = place.put(np.array(x, pair.point.dtype, order="C"), place.take(pair.point))
    return Pair(point, place.put(np.zeros_like(point), place.take(pair.dual)), pair.step)
