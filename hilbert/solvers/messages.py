"""Why a solve failed, and what to try that is not already in use."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import Array
from ..driver import finish
from ..errors import Infeasible, NotConverged
from ..numerics.cache import Cache
from ..problems.problem import Problem
from ..progress import default_rtol
from ..resolvents.adapters import holds_own_code
from ..resolvents.base import runs_own_code
from ..resolvents.prepared import Prepared
from ..result import Result, Status
from .options import MAX_ITERATIONS, Options
from .routes import start

# A change of x by this share is far above rounding errors, even in single precision.
_NUDGE = 1e-2


def explanation(result: Result, problem: Problem, options: Options, objection: str) -> str:
    """Return the message of a run; `objection` is a condition that fails."""
    method, iterations = result.method, f"{result.iterations} iterations"
    if result.status is Status.STOPPED:
        return f"the callback stopped {method} after {iterations}"
    if result.status is Status.INTERRUPTED:
        return f"{method} was interrupted after {iterations}"
    if result.status is Status.UNBOUNDED:
        return (
            "there is no zero: the sets meet, but x can go on for ever in a direction that no term "
            "resists; check the signs of the linear terms, or add the missing bounds"
        )
    stalled = result.status is Status.STALLED
    ending = f"stalled after {iterations}" if stalled else f"did not converge in {iterations}"
    if problem.forward and (steep := _too_steep(problem, result.x)):
        return f"{method} {ending}: {steep}"
    noisy = _noisiest(problem)
    is_limit = stalled or (
        noisy and noisy.noise() > (options.rtol or default_rtol(problem.x.dtype))
    )
    causes = [objection, _limit_of_precision(problem, noisy) if is_limit else ""]
    cause = ", and ".join(filter(None, causes)) or "it converges too slowly"
    advice = ", or ".join(_advice(problem, options, stalled, objection))
    if is_limit and noisy and noisy.noise() > default_rtol(float):
        better = "a larger niter" if "pyproximal" in noisy.label else "a higher precision"
        advice = f"{better} there, or a looser rtol"
    return f"{method} {ending} (estimated error {result.error:.1e}): {cause}; try {advice}"


def _too_steep(problem: Problem, x: Array) -> str:
    """Name a forward term that changes faster near x than its constant allows."""
    layout = problem.layout
    (nudge,) = layout.random(1)
    nudge *= _NUDGE * (layout.norm(x) or 1.0) / layout.norm(nudge)
    for term in problem.forward:
        change = term.apply(x + nudge) - term.apply(x)
        if (slope := layout.norm(change) / layout.norm(nudge)) > (1 + _NUDGE) * term.lipschitz():
            return f"{term.label} changes at the rate {slope:.3g}; its lipschitz must be no less"
    return ""


def _noise(term: Any) -> float:
    return term.noise()


def _noisiest(problem: Problem) -> Any:
    """Return the term with the largest error of its own, if that is more than rounding."""
    terms = [replace(A.B, label=A.label) for A in problem.composed]
    noisy: Any = max([*terms, *problem.resolvents, *problem.forward], key=_noise)
    return noisy if noisy.noise() > np.finfo(problem.x.dtype).eps else None


def _limit_of_precision(problem: Problem, noisy: Any) -> str:
    if noisy is not None:
        return f"{noisy.label} is accurate only to {noisy.noise():.0e}"
    if not problem.is_flat:
        return "rounding errors hide what is left to do"
    if len(problem.terms) == 1 and problem.sets[0].parts is None:
        return f"the rows of {problem.terms[0].label} are nearly dependent"
    return "the sets meet at too small an angle for the precision"


def _advice(problem: Problem, options: Options, stalled: bool, objection: str) -> list[str]:
    own = problem.members is not None and holds_own_code(problem.members.operators)
    conditions = {
        "leaving out step": options.step is not None and not problem.is_flat,
        "method='auto'": not options.is_auto,
        "accelerate=True": not options.accelerate,
        "an x0 in double precision": np.finfo(problem.x.dtype).bits < 64,
        "a larger max_iterations with restart=result": not stalled,
        "hilbert.testing.check_resolvent on your own resolvents": any(
            runs_own_code(term.operator) for term in problem.called
        ),
        "units in which the unknowns have similar sizes": own and bool(objection),
        # A condition that fails at the limit of precision would fail at a looser one too.
        "a looser rtol": not (stalled and objection),
    }
    found = [advice for advice, applies in conditions.items() if applies]
    return found or ["sets that overlap by more, or terms of more similar size"]


def with_gaps(result: Result, problem: Problem, displacement: Array | None) -> Result:
    """Add the message and the evidence of an infeasible problem."""
    moves, distances = _offsets(problem, result.x)
    farthest = int(np.argmax(np.nan_to_num(distances, nan=-1.0)))
    label, distance = problem.terms[farthest].label, distances[farthest]
    message = (
        result.message
        or f"{label or 'it'} is empty, since its rows contradict each other; check their bounds"
        if distance == math.inf
        else f"the sets have no common point: the last iterate is {distance:.3g} away from "
        f"{label}; result.distances has every distance"
    )
    displacement = moves if displacement is None else displacement
    return replace(result, message=message, displacement=displacement, distances=distances)


def _offsets(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Return the stack of Pᵢx − x over the user's operators, and the distances to them."""
    moves = np.zeros((len(problem.terms), *x.shape), x.dtype)
    distances = np.full(len(moves), math.nan)
    sets = [i for i, term in enumerate(problem.terms) if term.is_set]
    for i in sets:
        term = problem.terms[i]
        try:
            if isinstance(term, Prepared) and not term.is_nested:
                moves[i] = term.resolve(x.copy(), 1.0) - x
            elif len(sets) > 1:
                alone = replace(problem, terms=[term], x=x, weight=1.0, cache=Cache(), members=None)
                moves[i] = finish(start(alone, Options()), x, MAX_ITERATIONS) - x
            else:
                distances[i] = math.inf
                continue
            distances[i] = problem.layout.norm(moves[i])
        except (Infeasible, NotConverged) as error:
            distances[i] = math.inf if isinstance(error, Infeasible) else math.nan
    return moves, distances
