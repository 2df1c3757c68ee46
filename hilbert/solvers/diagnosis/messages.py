"""Why a solve failed, and what to try that is not already in use."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...arguments import Array
from ...deadline import OutOfTime
from ...driver import run_to_end
from ...errors import Infeasible, NotConverged
from ...numerics.cache import Cache
from ...numerics.vectors import epsilon
from ...problems.problem import Problem
from ...progress import default_rtol
from ...resolvents.adapters import holds_own_code
from ...resolvents.base import runs_own_code
from ...resolvents.prepared import Prepared, Term
from ...result import Result, Status
from ..iterate import Start
from ..optimality.verdict import Verdict
from ..options import Options

# A change of x by this share is far above rounding errors, even in single precision.
_NUDGE = 1e-2
# Beyond this condition number, still smaller singular values are likely to be hidden.
_ILL_POSED = 1e9
# The message of a run that has converged without such a solve.
ESTIMATED = (
    "no solve with the linearised optimality conditions was affordable, so the error is estimated "
    "from the residuals of the run; the conditions hold entry by entry"
)


def explanation(result: Result, problem: Problem, options: Options, verdict: Verdict | None) -> str:
    """Return the message of a run that has not converged, with the verdict on its last iterate."""
    method = result.method
    iterations = f"{result.iterations} iterations"
    if result.status is Status.STOPPED:
        return f"the callback stopped {method} after {iterations}"
    if result.status is Status.INTERRUPTED:
        return f"{method} was interrupted after {iterations}"
    if result.status is Status.TIME_LIMIT:
        return (
            f"{method} reached the time limit of {options.time_limit:g} s after {iterations}; try "
            "a larger time_limit with restart=result"
        )
    if result.status is Status.UNBOUNDED:
        return (
            "there is no zero: the sets meet, but x can go on for ever in a direction that no term "
            "resists; check the signs of the linear terms, or add the missing bounds"
        )
    stalled = result.status is Status.STALLED
    ending = f"stalled after {iterations}" if stalled else f"did not converge in {iterations}"
    if problem.forward and (steep := _too_steep(problem, result.x)):
        return f"{method} {ending}: {steep}"
    objection = _failed_condition(verdict)
    noisy = _noisiest(problem)
    gain = result.error / max(noisy.noise() if noisy else 0.0, epsilon(problem.x.dtype))
    if stalled and not objection and _ILL_POSED < gain < math.inf:
        return (
            f"{method} {ending} (estimated error {result.error:.1e}): the problem is "
            f"ill-conditioned{_cause_in_sets(problem)}, and magnifies rounding errors at least "
            f"{gain:.0e} times. The true error may be far larger, at any rtol; regularise it, for "
            "example by LeastSquares in place of equations and a small SquaredDistance"
        )
    is_limit = stalled or (
        noisy and noisy.noise() > (options.rtol or default_rtol(problem.x.dtype))
    )
    causes = [objection, _limit_of_precision(problem, noisy) if is_limit else ""]
    cause = ", and ".join(filter(None, causes)) or "it converges too slowly"
    advice = ", or ".join(_advice(problem, options, stalled, bool(objection)))
    if is_limit and noisy and noisy.noise() > default_rtol(float):
        advice = "more iterations (niter) or a higher precision there, or a looser rtol"
    return f"{method} {ending} (estimated error {result.error:.1e}): {cause}; try {advice}"


def _failed_condition(verdict: Verdict | None) -> str:
    if verdict is None or verdict.backward_error <= verdict.allowed:
        return ""
    if verdict.primal >= verdict.stationarity:
        return f"x disagrees with {verdict.farthest} (primal residual {verdict.primal:.0e})"
    return f"the duals do not cancel (stationarity residual {verdict.stationarity:.0e})"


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


def _noisiest(problem: Problem) -> Term | None:
    """Return the term with the largest error of its own, if that is more than rounding."""
    noisy = max(problem.terms, key=lambda term: term.noise())
    return noisy if noisy.noise() > np.finfo(problem.x.dtype).eps else None


def _limit_of_precision(problem: Problem, noisy: Term | None) -> str:
    if noisy is not None:
        return f"{noisy.label} is accurate only to {noisy.noise():.0e}"
    if not problem.is_flat:
        return "rounding errors hide what is left to do"
    if len(problem.terms) == 1 and not problem.terms[0].is_intersection:
        return f"the rows of {problem.terms[0].label} are nearly dependent"
    return "the sets meet at too small an angle for the precision"


def _cause_in_sets(problem: Problem) -> str:
    return f", since {_limit_of_precision(problem, None)}" if problem.is_flat else ""


def _advice(problem: Problem, options: Options, stalled: bool, is_violated: bool) -> list[str]:
    own = problem.members is not None and holds_own_code(problem.members.operators)
    conditions = {
        "leaving out step": options.step is not None and not problem.is_flat,
        "method='auto'": not options.is_auto,
        "accelerate=True": not options.accelerate,
        "an x0 in double precision": np.finfo(problem.x.dtype).bits < 64,
        "a larger max_iterations with restart=result": not stalled,
        "hilbert.testing.check_resolvent on your own resolvents": any(
            runs_own_code(term.B.operator) for term in problem.set_valued
        ),
        "units in which the unknowns have similar sizes": own and is_violated,
        # A condition that fails at the limit of precision would fail at a looser one too.
        "a looser rtol": not (stalled and is_violated),
    }
    found = [advice for advice, applies in conditions.items() if applies]
    return found or ["sets that overlap by more, or terms of more similar size"]


def with_gaps(
    result: Result, problem: Problem, displacement: Array | None, start: Start, budget: int
) -> Result:
    """Add the message and the evidence of an infeasible problem."""
    moves, distances = _offsets(problem, result.x, start, budget)
    farthest = int(np.argmax(np.nan_to_num(distances, nan=-1.0)))
    label = problem.terms[farthest].label
    distance = distances[farthest]
    message = (
        result.message
        or f"{label or 'it'} is empty, since its constraints contradict each other; check them"
        if distance == math.inf
        else f"the sets have no common point: the last iterate is {distance:.3g} away from "
        f"{label}; result.distances has every distance"
    )
    displacement = moves if displacement is None else displacement
    return replace(result, message=message, displacement=displacement, distances=distances)


def _offsets(problem: Problem, x: Array, start: Start, budget: int) -> tuple[Array, Array]:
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
                moves[i] = run_to_end(start(alone, Options()), x, budget) - x
            else:
                distances[i] = math.inf
                continue
            distances[i] = problem.layout.norm(moves[i])
        except (Infeasible, NotConverged, OutOfTime) as error:
            distances[i] = math.inf if isinstance(error, Infeasible) else math.nan
    return moves, distances
