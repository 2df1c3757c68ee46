"""Operators whose resolvent is a whole solve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from ..arguments import Array
from ..indexes import attached, matching_rows
from ..linear.operator import adapt_blocks
from ..numerics.cache import Cache
from ..numerics.vectors import double
from ..objects import recipe_of
from ..problems.pieces import in_pieces, opened
from ..problems.problem import Problem, Sum
from ..problems.stack import stack_terms
from ..problems.tangent import tangent
from ..progress import default_rtol
from ..resolvents.adapters import listed
from ..resolvents.base import (
    Builtin,
    BuiltinSet,
    Definition,
    Resolvent,
    definition_of,
    of_catalogue,
    promises,
    real_only,
    runs_own_code,
)
from ..resolvents.coefficients import InCoefficients
from ..resolvents.derivative import Derivative, of_linear
from ..resolvents.mapped import ComposedTerm
from ..resolvents.prepared import Prepared, Step, Term, parts_of
from ..resolvents.recipes import takes_data
from ..resolvents.sets import Box
from ..resolvents.terms import Composed
from ..result import Result
from ..spaces.base import EUCLIDEAN, Space
from ..spaces.layout import Layout
from .api import project_onto, sum_of_sets
from .options import Options
from .routes.table import solution_of
from .solve import nearest_point, solve

# A nested solve aims at this power of the usual tolerance, which an outer one can then reach.
_TIGHTER = 1.25


class Intersection(BuiltinSet):
    """The set C₁ ∩ … ∩ Cₙ, which keeps its set-up, such as a stacked factor, for the next point.

    In the list of another solver it stands for its sets, and its own options are not used.

    Parameters
    ----------
    sets : list
        As for `project`.
    **options : dict
        The keywords of `project`.

    Examples
    --------
    >>> segment = hb.Intersection([hb.Box(0, 1), hb.AffineSet([1, 1], 1)])
    >>> segment.project([2, 0.5]), segment.project([1, 1])
    (array([1., 0.]), array([0.5, 0.5]))
    """

    def __init__(self, sets: Sequence[Any], **options: Any) -> None:
        members = sum_of_sets([_shallow(C) for C in listed(sets, "sets")])
        strict = replace(Options.of(options), strict=True, batch=False)  # a point has no status
        prepare = partial(PreparedIntersection, members, strict)
        definition = Definition(
            prepare, None, members.is_complex, True, members=members, takes_real_points=True
        )
        recipe = partial(Intersection, members.operators, **options)
        super().__init__(recipe, members.space, definition, members.indexes)
        for hook in () if runs_own_code(self) else ("is_affine", "is_entrywise"):
            if all(promises(C, hook) for C in members.operators):
                setattr(self, hook, True)

    def solve(self, x0: Any, **options: Any) -> Result:
        """Return the whole result of projecting x₀; keywords override those given at first."""
        members = definition_of(self).members
        chosen = Options.of(recipe_of(self).keywords | options)
        return project_onto(members, x0, chosen)

    @of_catalogue
    def project(self, x: Any, batch: bool | None = None) -> Any:
        """Return the point of the set nearest to x; with `batch`, to each ``x[k]``."""
        if recipe_of(self).keywords.get("batch") if batch is None else batch:
            return self.solve(x, batch=True, strict=True).x
        return super().project(x)


def _shallow(C: Any) -> Any:
    """If a member is an intersection that holds others, merge those into it, to bound the depth."""

    def is_plain(item: Any) -> bool:
        return type(item) is Intersection and not runs_own_code(item)

    sets = definition_of(C).members.operators if is_plain(C) else []
    if not any(map(is_plain, sets)):
        return C
    groups = (definition_of(D).members.operators if is_plain(D) else [D] for D in sets)
    return Intersection([D for group in groups for D in group])


class Polyhedron(BuiltinSet):
    """The set {x : lower ≤ Ax ≤ upper}. Rows with equal bounds are equations.

    "auto" puts its rows into the one outer solve. By itself, or in a named scheme, each
    projection is a whole solve to a relative error of 1e-10.

    Parameters
    ----------
    A : array_like, sparse matrix, operator, or dict of these
        Acts on the flattened point. A one-dimensional array is one row.
    lower, upper : array_like or None
        One for each row, or one for all; None or an infinity leaves a side open.
    space : Space, optional
        The space of x.

    Raises
    ------
    ValueError
        If a lower bound exceeds its upper one.
    Infeasible
        From `project`, if the rows contradict each other.

    Examples
    --------
    >>> increasing = hb.Polyhedron([[-1, 1, 0], [0, -1, 1]], lower=0)
    >>> hb.project([1, 4, 2], [increasing]).x
    array([1., 3., 3.])
    """

    @takes_data("A", "lower", "upper")
    def __init__(
        self, A: Any, lower: Any = None, upper: Any = None, *, space: Space | None = None
    ) -> None:
        A = adapt_blocks(A, "A", domain=space)
        if A.dtype.kind == "c":
            raise TypeError("a Polyhedron compares entries, so A must be real")
        try:
            bounds = Box(lower, upper, space=A.codomain)
        except (TypeError, ValueError) as error:
            raise type(error)(str(error).replace("Box", "Polyhedron")) from None
        columns = matching_rows(A, attached(bounds))
        rows = Sum([Composed(bounds, A, shape=A.shape[:1] if A.shape[0] else None)], "")
        rows.labels = [""]

        def prepare(layout: Layout) -> Prepared:
            real_only(layout, "a Polyhedron")
            return PreparedPolyhedron(rows, layout)

        recipe = partial(Polyhedron, A, *recipe_of(bounds).args, space=A.domain)
        definition = Definition(prepare, A.dims, distributes=True, rows=EUCLIDEAN)
        super().__init__(recipe, A.domain, definition, columns)


class Nested(Prepared):
    """An operator whose resolvent is a solve."""

    def __init__(self, options: Options, layout: Layout) -> None:
        super().__init__(layout)
        self._tight = default_rtol(layout.dtype) ** _TIGHTER
        self._rtol = options.rtol or self._tight
        self.options = replace(options, strict=True, rtol=self._rtol)

    def problem(self, x: Array, step: Step) -> Problem:
        """Return the problem whose zero is the resolvent at x."""
        raise NotImplementedError

    def resolve(self, x: Array, step: Step) -> Array:
        return solve(self.problem(x, step), self.options, x).x

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        """Each product with it solves the problem as linearised at its solution."""
        options = Options(rtol=self._tight)
        problem = in_pieces(opened(self.problem(x, step)))
        if (found := tangent(problem, solution_of(problem, options).pairs)) is None:
            return None
        linear, is_symmetric = found

        def apply(d: Array) -> Array:
            return solve(replace(linear, x=d), options, d).x

        return of_linear(apply, self.layout, is_symmetric)

    def noise(self) -> float:
        return self._rtol / 10


class PreparedComposition(Nested):
    """L*BL with a resolvent. Solvers take the composition, which is its only piece."""

    has_pieces = is_nested = True

    def __init__(self, prepare: Callable[[Layout], ComposedTerm], layout: Layout) -> None:
        super().__init__(Options(), layout)
        term = prepare(layout)
        self._prepare = prepare
        self.is_set = term.is_set
        self.is_foreign = term.B.is_foreign
        self.precision = term.precision
        self._term = term
        self._cache = Cache()

    def problem(self, x: Array, step: Step) -> Problem:
        weight = 1.0 if self.is_set else 1 / float(step)
        return Problem([self._term], self.layout, x, weight, self._cache)

    def resolve(self, x: Array, step: Step) -> Array:
        """In single precision, the metric would magnify the rounding errors of B."""
        if (precise := self.layout.double()) is self.layout:
            return super().resolve(x, step)
        twin = self._cache.get("double", partial(PreparedComposition, self._prepare, precise))
        return twin.resolve(double(x), step).astype(x.dtype)

    def pieces(self) -> list[Term]:
        return [self._term]


InCoefficients.with_resolvent = PreparedComposition


class PreparedSum(Nested):
    """A sum of operators."""

    def __init__(self, members: Sum, options: Options, layout: Layout) -> None:
        super().__init__(options, layout)
        self.members = members
        if layout.dtype.kind == "c":  # a member that needs real points must say so before the solve
            members.terms(layout)

    def problem(self, x: Array, step: Step) -> Problem:
        weight = 1.0 if self.members.are_sets else 1 / float(step)
        return self.members.problem(x, weight, self.layout)


class PreparedPolyhedron(PreparedSum):
    """A polyhedron, whose only piece is its rows."""

    has_pieces = is_nested = True

    def __init__(self, rows: Sum, layout: Layout) -> None:
        super().__init__(rows, Options(), layout)
        self._rows = rows.terms(layout)

    def pieces(self) -> list[Term]:
        return self._rows


class PreparedIntersection(PreparedSum):
    """An intersection. Solvers take its parts, so its own projection keeps the user's options."""

    is_intersection = True

    def __init__(self, members: Sum, options: Options, layout: Layout) -> None:
        super().__init__(members, options, layout)
        self.options = options

    def resolve(self, x: Array, step: Step) -> Array:
        return nearest_point(self.members.problem(x, 1.0, self.layout), self.options, x).x

    def parts(self) -> list[Term]:
        found = [part for term in self.members.terms(self.layout) for part in parts_of(term)]
        return stack_terms(found, self.layout, self.members.cache)

    def noise(self) -> float:
        return 0.0


class _PreparedMembers(PreparedSum):
    """A user's sum. One with options of its own keeps its own solve."""

    def __init__(self, members: Sum, options: Options, layout: Layout) -> None:
        super().__init__(members, options, layout)
        self.is_sum = options.restart is None and options == Options()

    def parts(self) -> list[Term]:
        return self.members.terms(self.layout)


class _Solved(Builtin):
    pass


def resolvent_of_sum(operators: Sequence[Any], **options: Any) -> Resolvent:
    """Return A₁ + … + Aₙ as one operator. Each call of its resolvent is a run of `find_zero`.

    At x and step s, that run finds the zero of Σ(Aᵢ + (Id − x)/(ns)). In the list of "auto", a
    sum without options stands for its operators.

    Parameters
    ----------
    operators : list
        As for `find_zero`.
    **options : dict
        The keywords of `find_zero`. Here rtol is 1e-10 by default.

    Examples
    --------
    >>> hb.calculus.resolvent_of_sum([hb.L1(1), hb.Box(-1, 1)]).resolve([3, 1.5])
    array([1. , 0.5])
    """
    members = Sum(operators, "operators")
    given = Options.of(options)
    if given.batch:
        raise TypeError("only project and Intersection take batch=True")
    prepare = partial(_PreparedMembers, members, given)
    definition = Definition(
        prepare, None, members.is_complex, distributes=True, takes_real_points=True
    )
    recipe = partial(resolvent_of_sum, members.operators, **options)
    return _Solved(recipe, members.space, definition, members.indexes)
