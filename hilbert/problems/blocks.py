"""Terms on blocks: taken apart to show each one's structure, and joined to save resolvents."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import Array
from ..resolvents.blocks import blockwise, placed
from ..resolvents.prepared import Block, Pair
from .pieces import replaced
from .problem import Problem


def separated(problem: Problem) -> Problem:
    """Replace each product by one term for each of its blocks."""

    def split(term: Any) -> list[Any]:
        return [placed(*block) for block in term.blocks] if term.blocks[1:] else [term]

    return replaced(problem, split) if problem.has_products else problem


def joined(problem: Problem, wanted: Callable[[Block], object] = bool) -> Problem:
    """Join the wanted terms on blocks that do not overlap into products, first come first."""
    groups = disjoint_groups(problem, wanted)
    if len(groups) == len(problem.terms):
        return problem
    old: list[Any] = problem.terms

    def product(group: list[int]) -> Any:
        label = " with ".join(old[i].label for i in group)
        return replace(blockwise([old[i].blocks[0] for i in group]), label=label)

    def pairs(x: Array, found: list[Pair]) -> list[Pair]:
        own = {
            i: _on_block(pair, old[i].blocks[0], x) if group[1:] else pair
            for group, pair in zip(groups, found, strict=True)
            for i in group
        }
        return [own[i] for i in range(len(old))]

    return problem.with_terms([product(g) if g[1:] else old[g[0]] for g in groups], pairs)


def disjoint_groups(problem: Problem, wanted: Callable[[Block], object] = bool) -> list[list[int]]:
    """Return the positions of the terms, in groups of one kind whose blocks do not overlap."""
    groups: list[list[int]] = []
    growing: list[tuple[type, Array, list[int]]] = []
    for i, term in enumerate(problem.terms):
        if len(term.blocks) != 1 or not wanted(term.blocks[0]):
            groups.append([i])
            continue
        where = term.blocks[0].place.where
        fitting = (g for g in growing if g[0] is type(term) and not g[1][where].any())
        if (found := next(fitting, None)) is None:
            growing.append(found := (type(term), np.zeros(problem.layout.size, bool), []))
            groups.append(found[2])
        found[1][where] = True
        found[2].append(i)
    return groups


def _on_block(pair: Pair, block: Block, x: Array) -> Pair:
    point, dual = (block.place.take(v) for v in pair[:2])
    rest = np.array(x, pair.point.dtype, order="C")
    return Pair(block.place.put(rest, point), block.place.put(0 * rest, dual), pair.step)
