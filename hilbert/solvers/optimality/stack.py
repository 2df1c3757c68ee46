"""The optimality test for many projections at once.

A solve with F′ for each point would cost more than its whole iteration. So a batch is judged as
other problems are where none is affordable: by the backward error, with the residual estimate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...arguments import Array
from ...problems.equilibrate import units_of
from ...problems.nearest import with_distance_term
from ...problems.problem import Problem, Solution
from ...problems.standard.form import StandardForm
from ...resolvents.prepared import NO_PAIR, Pair
from ...spaces import stacks
from .conditions import Conditions


class StackTest:
    """The conditions of the projection onto a problem's sets, from any point x₀."""

    def __init__(self, problem: Problem) -> None:
        centred = with_distance_term(replace(problem, x=np.zeros_like(problem.x)))
        self._form = form = StandardForm(centred, units_of(centred))
        self._user = problem.layout
        self._unit = problem.layout.norm(form.unscaled(np.ones(form.columns)))

    def holds(self, X: Array, X0: Array, pairs: list[Pair], allowed: float) -> Array:
        """Tell for each X[k] whether its backward error, as the projection of X0[k], is allowed."""
        form = self._form
        shape = (len(X), *form.layout.shape)
        candidate = form.candidate(Solution(X.reshape(shape), [*pairs, NO_PAIR]))
        means = np.sqrt(stacks.dots(candidate.x, candidate.x) / form.columns)
        scales = np.maximum(stacks.norms(self._user, X0), 1e-300)
        typical = np.maximum(means, scales / self._unit)[:, np.newaxis]
        conditions = Conditions(form, candidate, typical, form.scaled(X0.reshape(shape)))
        stationarity, primal = conditions.backward_errors(conditions.first())
        return np.asarray((stationarity <= allowed).all(axis=1) & (primal <= allowed).all(axis=1))
