"""Where an iterate comes from, so that it can be taken back to the user's problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..problems.problem import Problem, Solution
from ..progress import Progress, Run


@dataclass(frozen=True)
class Source:
    """An iteration on a reformulated problem."""

    problem: Problem
    iteration: str  # the name under which a restart can take its z
    solution: Callable[[Progress], Solution]  # with its pairs
    objection: Callable[[Progress], str] = lambda state: ""  # the optimality condition that fails
    judged: Any = None  # the earlier problem that a splitting solves
    graph: Any = None  # of that problem, if it has been formed


def sourced(run: Run, source: Source) -> Run:
    """Mark each iterate of a run with its source."""
    for state in run:
        state.source = source
        yield state
