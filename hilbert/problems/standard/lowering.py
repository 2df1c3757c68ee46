"""From a list of terms to the standard form."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from ...arguments import Array, Map
from ...resolvents.blocks import is_plain_box
from ...resolvents.prepared import Term, Wrapper
from ...spaces.layout import Layout
from ..blocks import joined, separated
from ..equilibrate import units_of
from ..nearest import with_distance_term
from ..pieces import MultiplierSolve, in_pieces, with_rows
from ..polyhedron import merged
from ..problem import Problem, Solution, unchanged
from ..tabulate import is_stored, tabulated
from .form import Candidate, StandardForm


def stored_form(problem: Problem) -> StandardForm | None:
    """Return the standard form, if all its maps are matrices and all its metrics diagonal."""
    if not problem.layout.is_serial:
        return None
    problem = _merged(in_pieces(problem))
    if problem.forward or not all(map(is_stored, problem.terms)):
        return None
    form = StandardForm(problem, units_of(problem))
    return form if form.is_stored else None


def preconditioned_form(problem: Problem, approximate_inverse: Map) -> StandardForm | None:
    """Return the standard form for a preconditioner of its G′, if G is affine."""
    problem = _merged(in_pieces(with_rows(problem)))
    if problem.forward or any(term.codomain.weights is None for term in problem.composed):
        return None
    return StandardForm(problem, units_of(problem), approximate_inverse)


def _merged(problem: Problem) -> Problem:
    return joined(merged(with_distance_term(problem)), is_plain_box)


def _without_metric(problem: Problem) -> Problem:
    """Compare the duals as they are, if a space has only `inner` and no map needs its metric."""
    X = problem.layout
    if X.has_metric or X.weights is not None or any(term.maps for term in problem.terms):
        return problem
    plain = Layout(X.coordinates, X.shape, X.dtype)
    moved: dict[Term, Wrapper] = {term: Wrapper(term) for term in problem.resolvents}
    for term in moved.values():
        term.layout = plain
    terms = [moved.get(term, term) for term in problem.terms]
    return problem.with_terms(terms, unchanged, unchanged, layout=plain)


class Lowering:
    """The standard form of a problem, which is made on first use, and the way into it."""

    def __init__(
        self,
        origin: Problem,
        build: Callable[[], tuple[Problem, StandardForm]],
        units: Array | None = None,
    ) -> None:
        """`build` gives the form, and the problem that it came from: `origin`, or one like it."""
        self.origin = origin
        self._build = build
        self._units = units

    @classmethod
    def of_form(cls, form: StandardForm) -> Lowering:
        """Return the lowering of a problem that is in standard form."""
        return cls(form.problem, lambda: (form.problem, form))

    @classmethod
    def in_full(
        cls,
        origin: Problem,
        precise: Callable[[], Problem],
        solve: MultiplierSolve,
        units: Array | None,
    ) -> Lowering:
        """Show every map as rows, and store the small ones.

        `precise` gives the problem in the highest precision that it allows. `units` are those of
        the unknowns, if they are known.
        """

        def build() -> tuple[Problem, StandardForm]:
            source = precise()
            problem = in_pieces(with_rows(separated(source)), solve=solve)
            problem = _merged(tabulated(_without_metric(problem)))
            return source, StandardForm(problem, units_of(problem) if units is None else units)

        return cls(origin, build, units)

    @cached_property
    def units(self) -> Array:
        """The units of the origin's unknowns, without making the form."""
        return units_of(self.origin, by_products=True) if self._units is None else self._units

    @cached_property
    def _built(self) -> tuple[Problem, StandardForm]:
        return self._build()

    @property
    def form(self) -> StandardForm:
        """The standard form."""
        return self._built[1]

    def candidate(self, problem: Problem, solution: Solution) -> Candidate:
        """Take a solution of any reformulation of the origin into the standard form."""
        source, form = self._built
        return form.candidate(form.problem.lowered(problem.restored(solution, self.origin), source))
