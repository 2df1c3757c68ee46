"""A direction that proves that there is no zero (Banjac, Goulart, Stellato and Boyd, 2019)."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice, pairwise
from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...errors import RESOLVENT_FAULTS
from ...linear.probes import Magnitudes
from ...numerics.vectors import double
from ...problems.pieces import in_pieces
from ...problems.problem import Problem
from ...problems.recession import from_afar
from ...progress import SLACK
from ...resolvents.mapped import AffineTerm, ForwardTerm, SetValued
from ...result import Status
from ...spaces.base import Space
from ...spaces.layout import Layout
from ..iterate import OuterRun, Start
from ..options import Options

# The path is looked at in iterations 8, 16, 32, …; x runs off if it is this many times further from
# its start, twice in a row.
_FIRST_LOOK, _GROWTH = 8, 1.5
# A direction counts as free if a change of this relative size to the matrices makes it so:
# 1e-9 in double precision.
_FREE_POWER, _LEAST_FREE = 4 / 7, 1e-6


def watched(
    run: OuterRun, problem: Problem, balanced: Layout, options: Options, start: Start
) -> OuterRun:
    """Pass a run through, and end it as unbounded if x runs off along a ray of descent."""
    look = _FIRST_LOOK
    path = list[Array]()
    second = None
    undecided = not (problem.weight or all(term.is_set for term in problem.terms))
    for k, state in enumerate(run):
        if undecided and (k == look or state.status is Status.STALLED):
            look = 2 * k
            path = [*path[-2:], double(state.vectors()[1]) - problem.x]
            lengths = list(map(balanced.norm, path))
            runs_off = len(path) > 2 and all(b > _GROWTH * a for a, b in pairwise(lengths))
            stalled = state.status is Status.STALLED
            leaps = runs_off and lengths[2] > SLACK * lengths[1]
            if runs_off and not (leaps or stalled) and _is_resisted(problem, path):
                runs_off = False
            if (runs_off and state.status is not Status.CONVERGED) or (stalled and second):
                # One leap may only be the step finding its scale. After another, the run has
                # little time left before it loses all precision.
                budget = options.diagnosis_budget if stalled or (leaps and second) else 2 * k
                second = second or _search(problem, balanced, path, start)
                with np.errstate(all="ignore"):  # so far out, numbers may overflow
                    found = next((v for v in islice(second, budget) if v is not None), None)
                undecided = found is None
                if found:
                    state = replace(state, status=Status.UNBOUNDED, error=math.inf)
        yield state


def _is_resisted(problem: Problem, path: list[Array]) -> bool:
    """Tell whether the quadratic terms grow with x. Along a ray of descent they would settle."""
    terms = in_pieces(problem).affine
    inner = problem.layout.coordinates.inner
    before, now = (sum(inner(A.linear(x), x.ravel()) for A in terms) for x in path[-2:])
    return bool(now > _GROWTH**2 * before > 0)


def _search(
    problem: Problem, balanced: Layout, path: list[Array], start: Start
) -> Iterator[bool | None]:
    """Yield None until it is known whether there is a ray: the path's own, or the steepest."""
    noise = problem.tolerance(None).noise
    d = path[-1] - path[-2]
    far = balanced.norm(path[-1]) / noise
    descends = partial(_descends, problem, balanced, noise, far)
    if descends(d):
        yield True
    with contextlib.suppress(*RESOLVENT_FAULTS):  # a failure so far out proves nothing
        afar = from_afar(problem, balanced, d / balanced.norm(d), far)
        options = Options(rtol=min(noise**_FREE_POWER, _LEAST_FREE) / SLACK)
        run = start(afar, options, watch=False) if afar.terms else ()
        for k, state in enumerate(run):
            # Rounding may give a singular matrix full rank, so the ray can be lost on the way.
            due = state.status is not None or (k + 1) % _FIRST_LOOK == 0
            yield True if due and descends(state.vectors()[1]) else None
    yield False


def _descends(problem: Problem, balanced: Layout, noise: float, far: float, d: Array) -> bool:
    """Tell whether, far out along d, all sets hold and the other terms still push outwards."""
    share = min(noise**_FREE_POWER, _LEAST_FREE)
    length = balanced.norm(d)
    d = double(d) / (length or 1.0)
    if balanced.weights is not None:  # what is left of the entries that settle
        d[np.abs(d) * np.sqrt(balanced.weights).reshape(d.shape) < share / SLACK] = 0
    pieces = in_pieces(problem)
    layout = problem.layout
    with np.errstate(all="ignore"), contextlib.suppress(*RESOLVENT_FAULTS):
        slopes = chain(
            (_affine_slope(term, layout, d, share) for term in pieces.affine),
            (_forward_slope(term, layout, d, far) for term in pieces.forward),
            (_resolvent_slope(term, d, far, share, noise) for term in pieces.set_valued),
        )
        total = size = 0.0
        for slope in slopes:
            if slope is None:
                return False
            total += slope.limit
            size += slope.size
        return total < -(share**0.5) * size
    return False


class _Slope(NamedTuple):
    """The limit of ⟨A(td), d⟩ and the size of its summands. None stands for a d that is barred."""

    limit: float
    size: float


def _slope(space: Space, force: Array, d: Array) -> _Slope:
    return _Slope(space.inner(force, d).real, abs(space.inner(np.abs(force), np.abs(d))))


def _affine_slope(term: AffineTerm, layout: Layout, d: Array, share: float) -> _Slope | None:
    for A in term.maps:
        sizes = Magnitudes(A, layout).forward(np.abs(d).ravel())
        if layout.total(np.any(np.abs(A.forward(d.ravel())) > share * sizes)):
            return None
    return _slope(layout.coordinates, term.c, d.ravel())


def _forward_slope(term: ForwardTerm, layout: Layout, d: Array, far: float) -> _Slope:
    return _slope(layout.space, term.apply((far * d).astype(layout.dtype)), d)


def _resolvent_slope(
    term: SetValued, d: Array, far: float, share: float, noise: float
) -> _Slope | None:
    B = term.B
    Y = term.codomain
    sizes = term.spread(np.abs(d))
    d = term.apply(d)
    # The ray starts in the domain of B, which need not contain 0.
    point = (B.resolve(np.zeros(Y.shape, Y.dtype), 1.0) + far * d).astype(Y.dtype)
    step = 1.0
    moved = point - B.resolve(point.copy(), step)
    if B.is_set:
        slack = share * sizes + SLACK * noise * Y.largest(sizes) * (not B.is_entrywise)
        return None if Y.total(np.any(np.abs(moved) > far * slack)) else _Slope(0.0, 0.0)
    # The step grows until the dual stands out from the rounding errors of the point.
    while Y.norm(moved) < share**0.5 * Y.norm(point) and step < far / noise**2:
        step /= share**0.25
        moved = point - B.resolve(point.copy(), step)
    return _slope(Y.space, double(moved) / step, d)
