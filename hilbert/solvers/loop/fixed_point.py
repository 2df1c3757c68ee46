"""The iteration on T, with a choice of the next vector, a stopping rule and step changes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from ...arguments import Array
from ...deadline import check_time
from ...result import Status
from ...schemes.iteration import Evaluation, Iteration
from ..optimality.verdict import Verdict
from .acceleration import Plain
from .inexact import Evaluator
from .stepsize import StepTuner


class StoppingRule(Protocol):
    """Says when an iteration ends."""

    @property
    def is_near(self) -> bool:
        """Whether the next iterate may be the last."""

    @property
    def verdict(self) -> Verdict | None:
        """What the optimality test said of the last iterate, if it was tested."""

    def judge(self, at: Evaluation, inner_solves_were_exact: bool) -> Status | None:
        """Return a status if the iteration should end, which needs exact inner solves."""

    def reset(self) -> None:
        """Forget the past, because T has changed."""


class Outcome(NamedTuple):
    """An evaluation that counts as an iterate."""

    at: Evaluation
    method: str
    status: Status | None


def fixed_point(
    T: Iteration,
    z: Array,
    step: float,
    relaxation: float | None,
    stopping: StoppingRule,
    method: Plain,
    tuner: StepTuner | None = None,
    evaluator: Evaluator | None = None,
) -> Iterator[Outcome]:
    """Yield one iterate for each evaluation of T. A rejected extrapolation repeats the last."""
    evaluator = evaluator or Evaluator()
    weight = relaxation or T.relaxation(step)[0]
    outcome = None
    while True:
        at = evaluator.evaluate(T, z, step, exact=stopping.is_near)
        if evaluator.refutes:
            stopping.reset()
            method.reset()
        if (retreat := method.retreat(at)) is not None:
            assert outcome is not None
            yield outcome
            z = retreat
            continue
        status = stopping.judge(at, evaluator.was_exact)
        change = None
        if tuner is not None and status is None:
            change = tuner.balance(at)
        elif tuner is not None and status is Status.STALLED:
            verdict = stopping.verdict
            is_unbalanced = verdict is not None and verdict.stationarity > verdict.allowed
            change = tuner.rescue(at, is_unbalanced, evaluator.noise)
        name = f"{T.name}+{method.name}" if method.name else T.name
        outcome = Outcome(at, name, status if change is None else None)
        yield outcome
        if outcome.status is not None:
            return
        check_time()
        if change is None:
            z = method.advance(at, weight)
        else:
            T, z, step = change
            weight = relaxation or T.relaxation(step)[0]
            stopping.reset()
            method.reset()
