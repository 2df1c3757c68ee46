"""An iterate of an outer solve, which can be taken back to the user's problem."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

from ..arguments import Array
from ..problems.problem import Problem, Solution
from ..progress import Progress
from .optimality.test import OptimalityTest
from .optimality.verdict import Verdict
from .options import Options


@dataclass(frozen=True)
class Source:
    """An iteration on a reformulated problem."""

    problem: Problem
    iteration: str  # a result keeps it, and a restart must bring the same
    test: OptimalityTest | None = None  # None if the problem is affine
    is_scheme: bool = True  # whether a result's z is the governing vector


@dataclass(slots=True, kw_only=True)
class Iterate(Progress):
    """An iterate with its source."""

    source: Source
    solution: Callable[[], Solution]  # of the source's problem, with its pairs
    verdict: Verdict | None = None  # if the optimality test has judged it

    @classmethod
    def of(cls, state: Progress, source: Source, solve: Callable[[Array], Solution]) -> Iterate:
        """Return an iterate whose pairs follow from its x by `solve`."""
        return cls(
            state.method,
            state.residual,
            state.vectors,
            state.status,
            state.error,
            state.step,
            state.displacement,
            source=source,
            solution=lambda: solve(state.vectors()[1]),
        )

    def with_verdict(self, verdict: Verdict) -> Iterate:
        """Record a verdict, and take the corrected point if it has one."""
        self.verdict = verdict
        self.error = verdict.error
        source = self.source
        if (corrected := verdict.corrected) is not None and source.test is not None:
            vectors = self.vectors
            self.vectors = lambda: (vectors()[0], corrected.x)
            self.solution = lambda: corrected
            self.source = replace(source, problem=source.test.form.problem)
        return self


OuterRun: TypeAlias = Iterator[Iterate]


class Start(Protocol):
    """Sets up the run of another problem; with `watch`, it may end as infeasible or unbounded."""

    def __call__(self, problem: Problem, options: Options, watch: bool = True) -> OuterRun:
        """Return the run."""
