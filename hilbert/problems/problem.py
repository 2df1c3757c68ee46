"""A user's list of operators, checked once and prepared for a point."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from ..arguments import Array
from ..data import PerPoint
from ..errors import NeedsRealPoints, blaming
from ..indexes import attached, check, indexes
from ..numerics.cache import Cache
from ..numerics.vectors import epsilon
from ..objects import checksum_of
from ..progress import EPS, SLACK, Tolerance, default_rtol
from ..resolvents.adapters import (
    as_resolvents,
    common_space,
    holds_own_code,
    ingredients,
    labels_of,
)
from ..resolvents.base import Entry, field_of, is_set, prepare_term
from ..resolvents.mapped import AffineTerm, ComposedTerm, ForwardTerm, SetValued
from ..resolvents.per_point import ONLY_IN_BATCHES
from ..resolvents.prepared import Pair, Prepared, Term
from ..resolvents.recipes import for_point
from ..spaces.layout import Layout
from ..spaces.names import Named, check_known
from ..spaces.points import as_start

# (x, the pairs of one list of terms) ↦ the pairs of another list with the same sum.
PairMap: TypeAlias = Callable[[Array, list[Pair]], list[Pair]]


def unchanged(x: Array, pairs: list[Pair]) -> list[Pair]:
    """Return the pairs of a reformulation that keeps each term's graph."""
    return pairs


class Solution(NamedTuple):
    """A point, and a pair for each term; none if only the point is wanted."""

    x: Array
    pairs: list[Pair] = []  # noqa: RUF012, it is never changed


class Parent(NamedTuple):
    """The problem that another was made from, and the ways between their solutions."""

    problem: Problem
    restore: Callable[[Solution], Solution]
    lower: PairMap | None = None  # only the steps that lead to the standard form have it


@dataclass(frozen=True)
class Problem:
    """0 ∈ ΣAᵢx + weight·(x − `x`), from the start `x`."""

    terms: list[Term]
    layout: Layout
    x: Array
    weight: float
    cache: Cache  # for set-up that serves the next point too
    parent: Parent | None = None
    members: Sum | None = None  # as the user gave them, until the problem is reformulated
    units: Array | None = None  # of the unknowns, once the maps have been looked at

    def reformulated(self, restore: Callable[[Solution], Solution], **changes: Any) -> Problem:
        """Return an equivalent problem; `restore` takes its solution to that of this one."""
        return replace(self, parent=Parent(self, restore), members=None, **changes)

    def with_terms(
        self, terms: list[Term], restore: PairMap, lower: PairMap | None = None, **changes: Any
    ) -> Problem:
        """Return a problem in the same unknown. `restore` takes its pairs back, `lower` forth."""
        parent = Parent(self, lambda s: Solution(s.x, s.pairs and restore(*s)), lower)
        return replace(self, terms=terms, parent=parent, members=None, **changes)

    def restored(self, solution: Solution, origin: Problem | None = None) -> Solution:
        """Take a solution back to an earlier problem; by default to the user's."""
        if self.parent is None or self is origin:
            return solution
        return self.parent.problem.restored(self.parent.restore(solution), origin)

    def lowered(self, solution: Solution, origin: Problem) -> Solution:
        """Take a solution of an earlier problem to this one."""
        if self is origin:
            return solution
        assert self.parent is not None
        assert self.parent.lower is not None
        x, pairs = self.parent.problem.lowered(solution, origin)
        return Solution(x, self.parent.lower(x, pairs))

    def in_double(self) -> Problem | None:
        """Return the user's problem in double precision, unless it is, or runs the user's code."""
        layout = self.layout.double()
        if layout is self.layout or self.members is None or holds_own_code(self.members.operators):
            return None
        terms = self.members.terms(layout)
        return self.with_terms(terms, unchanged, layout=layout, x=self.x.astype(layout.dtype))

    @property
    def resolvents(self) -> list[Prepared]:
        """The terms that are used through their resolvents."""
        return [term for term in self.terms if isinstance(term, Prepared)]

    @property
    def sets(self) -> list[Prepared]:
        """Those of them that are known to be closed convex sets."""
        return [term for term in self.resolvents if term.is_set]

    @property
    def composed(self) -> list[ComposedTerm]:
        """The terms L*BL."""
        return [term for term in self.terms if isinstance(term, ComposedTerm)]

    @property
    def set_valued(self) -> list[SetValued]:
        """The resolvents and the terms L*BL, in their order."""
        return [term for term in self.terms if isinstance(term, Prepared | ComposedTerm)]

    @property
    def forward(self) -> list[ForwardTerm]:
        """The terms that are only evaluated."""
        return [term for term in self.terms if isinstance(term, ForwardTerm)]

    @property
    def affine(self) -> list[AffineTerm]:
        """The terms that are known by their linear maps and a constant."""
        return [term for term in self.terms if isinstance(term, AffineTerm)]

    @property
    def is_flat(self) -> bool:
        """Whether all terms are affine sets."""
        return all(term.is_flat for term in self.terms)

    @property
    def has_products(self) -> bool:
        """Whether a term is a product of operators on several blocks."""
        return any(term.blocks[1:] for term in self.terms)

    def tolerance(self, rtol: float | None, called: Sequence[Term] | None = None) -> Tolerance:
        """Return the accuracy to ask for when these terms are called; by default, all."""
        called = self.terms if called is None else called
        aim = default_rtol(self.x.dtype) if rtol is None else float(rtol)
        noise = epsilon(self.x.dtype) if called else EPS
        for term in called:
            with blaming(term.label):
                noise = max(noise, term.noise())
        data = max([EPS, *(term.precision for term in self.terms)])
        if not self.layout.is_serial:  # each rank knows only its own parts
            noise, data = map(self.layout.largest, (noise, data))
        return Tolerance(aim, SLACK * aim, self.layout.norm(self.x), noise, data)


class Sum:
    """The operators of a sum, in one space."""

    def __init__(self, items: Any, name: str) -> None:
        self._name = name
        self.operators = as_resolvents(items, name, keep=(Entry,))
        self.labels = labels_of(self.operators, name)
        self.space = common_space(self.operators, self.labels)
        self.is_complex = field_of(self.operators)
        self.are_sets = all(map(is_set, self.operators))
        self.cache = Cache()
        self.indexes = [
            index._replace(source=f"{index.source} of {name}[{position}]")
            for position, A in enumerate(self.operators)
            for index in attached(A) or attached(A.space)
        ]

    @cached_property
    def checksum(self) -> int:
        """A number that changes with the operators, except inside users' code and operators."""
        return checksum_of(self.operators, zlib.crc32(repr(self.labels).encode()))

    @cached_property
    def stacks(self) -> list[tuple[str, PerPoint]]:
        """Each argument that has a value for each point, with the label of its operator."""
        labelled = zip(self.labels, map(ingredients, self.operators), strict=True)
        return [(label, a) for label, parts in labelled for a in parts if isinstance(a, PerPoint)]

    def of_point(self, k: int) -> Sum:
        """Return the sum for one point of a batch. It shares the cache, and so the factors."""
        if not self.stacks:
            return self
        own = Sum(for_point(self.operators, k), self._name)
        own.labels = self.labels
        own.cache = self.cache
        return own

    def terms(self, layout: Layout) -> list[Term]:
        """Prepare every operator, so that sizes are checked before any work."""
        return [
            prepare_term(A, layout, name)
            for A, name in zip(self.operators, self.labels, strict=True)
        ]

    def problem(self, x0: Any, weight: float = 0.0, layout: Layout | None = None) -> Problem:
        """Return the problem at a user's x₀, or at a vector of `layout`."""
        if layout is None:
            check(indexes(x0=x0) + self.indexes)
            for label, _ in self.stacks:
                raise TypeError(f"{label}: {ONLY_IN_BATCHES}")
        x, layout = (x0, layout) if layout else as_start(x0, self.space, self.is_complex)
        try:
            terms = self.terms(layout)
        except NeedsRealPoints:
            if x is x0 or not self.is_complex:
                raise
            x, layout = as_start(x0, self.space, False)  # complex data have widened x₀ in vain
            terms = self.terms(layout)
        problem = Problem(terms, layout, x, weight, self.cache, members=self)
        if isinstance(x0, Mapping) and isinstance(self.space, Named):
            with blaming("space="):
                check_known(self.space.spaces, x0, "x0")
        return problem
