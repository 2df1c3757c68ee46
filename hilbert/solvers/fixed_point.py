"""The iteration on T, with a choice of the next vector, a judge and step changes around it."""

from __future__ import annotations

from typing import Any

from ..arguments import Array
from ..progress import Progress, Run
from ..result import Status
from ..schemes.iteration import Iteration
from .acceleration import Plain
from .inexact import Evaluator
from .stepsize import StepTuner


def fixed_point(
    T: Iteration,
    z: Array,
    step: float,
    relaxation: float | None,
    judge: Any,
    method: Plain,
    tuner: StepTuner | None = None,
    evaluator: Evaluator | None = None,
) -> Run:
    """Yield one iterate for each evaluation of T. A rejected extrapolation repeats the last."""
    weight, state = relaxation or T.relaxation(step)[0], None
    evaluator, unconfirmed = evaluator or Evaluator(), False
    while True:
        at = evaluator.evaluate(T, z, step, judge.wants_pairs, unconfirmed or judge.is_near)
        if evaluator.refutes:
            judge.reset()
            method.reset()
        if (retreat := method.retreat(at)) is not None:
            assert state is not None
            yield state
            z = retreat
            continue
        status, change = judge.judge(at), None
        if unconfirmed := status is not None and not evaluator.was_exact:
            status = None
        if tuner is not None and status in (None, Status.STALLED):
            change = (
                tuner.rescue(at, judge.is_starved, judge.noise) if status else tuner.balance(at)
            )
        name = f"{T.name}+{method.name}" if method.name else T.name
        status = status if change is None else None
        state = Progress(name, at.residual, at.vectors, status, judge.error, step, at.move, at)
        yield state
        if status is not None:
            return
        if change is None:
            z = method.advance(at, weight)
        else:
            T, z, step = change
            weight = relaxation or T.relaxation(step)[0]
            judge.reset()
            method.reset()
