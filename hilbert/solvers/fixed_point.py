"""The iteration z ← (1 − λ)z + λTz, with optional Anderson acceleration and step changes."""

from __future__ import annotations

from ..arguments import Array
from ..progress import Progress, Run
from ..result import Status
from ..schemes.iteration import Iteration
from .anderson import Anderson
from .stepsize import StepTuner
from .stopping import Monitor


def fixed_point(
    T: Iteration,
    z: Array,
    step: float,
    relaxation: float | None,
    monitor: Monitor,
    accelerate: bool = False,
    tuner: StepTuner | None = None,
) -> Run:
    """Yield one iterate for each evaluation of T. A rejected extrapolation repeats the last."""
    anderson = Anderson(T.governing) if accelerate else None
    method = T.name + "+anderson" * accelerate
    weight, plain, state = relaxation or T.relaxation(step)[0], z, None
    while True:
        at = T.evaluate(z, step)
        if anderson is not None and not anderson.accepts(at.residual):
            assert state is not None
            yield state
            z = plain
            continue
        status, change = monitor.judge(at), None
        if tuner is not None and status is Status.CONVERGED:
            change = tuner.enlarge(at, monitor.scale)
        elif tuner is not None and status is None:
            change = tuner.balance(at)
        status = status if change is None else None
        state = Progress(method, at.residual, at.vectors, status, monitor.error, step, at.move)
        yield state
        if status is not None:
            return
        if change is not None:
            z, step = change
            weight = relaxation or T.relaxation(step)[0]
            monitor.reset()
            if anderson is not None:
                anderson.reset()
            continue
        z = plain = at.relaxed(weight)
        if anderson is not None:
            z = anderson.extrapolate(plain, at.move, at.residual)
