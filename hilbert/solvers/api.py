"""The solvers that users call."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from ..arguments import Array, positive
from ..problems.problem import Sum
from ..resolvents.adapters import is_users
from ..resolvents.base import is_set
from ..result import Result, State
from ..schemes.base import Scheme, exported, iteration_at
from .batch.solve import project_each
from .options import MAX_ITERATIONS, Callback, Method, Options
from .solve import nearest_point, solve


def project(
    x0: Any,
    sets: Sequence[Any],
    *,
    method: Method = "auto",
    relaxation: float | None = None,
    step: float | None = None,
    accelerate: bool = True,
    rtol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    callback: Callback | None = None,
    progress: bool = False,
    strict: bool = True,
    restart: Result | None = None,
    workers: int = 1,
    duals: bool = False,
    batch: bool = False,
    time_limit: float | None = None,
    differentiable: bool = False,
) -> Result:
    """Return the point of C₁ ∩ … ∩ Cₙ nearest to x₀, in the norm of the sets' space.

    On affine sets the schemes themselves tend to that point. On other convex sets they run on the
    operators N_Cᵢ + (Id − x₀)/n, whose sum has it as its only zero.

    Parameters
    ----------
    x0 : array_like or dict of array_like
        The point, of any shape. A dict holds several unknowns; see `on`.
    sets : list
        Projectors, callables, pyproximal's indicator functions, or ``Composed(set, L)``.
    method : str or Scheme class
        "auto" chooses a route. "ryu", "malitsky-tam", "campoy" and "pocs" name a scheme,
        and "complete", "ring", "star" and "sequential" a `GraphDouglasRachford` preset. Any
        callable that makes a `Scheme` from a list of operators also serves.
    relaxation : float, optional
        λ in (0, 1). The default depends on the scheme; Krylov methods do not depend on it.
    step : float, optional
        The step of the resolvents. By default it is the scheme's own, or else tuned during the
        run; a named method without acceleration uses 1.
    accelerate : bool
        Run a Krylov method on the scheme's fixed-point equation for affine sets, and otherwise
        Anderson acceleration in turn with Halpern's; inner solves may stop early. With False, a
        named method is the plain iteration.
    rtol : float, optional
        The error to aim for, relative to max(‖x₀‖, ‖x*‖): 1e-8, or 1e-5 in single precision.
    max_iterations : int
        The limit on iterations.
    callback : callable, optional
        Receives each `State`, from iteration 0, and returns True to stop.
    progress : bool
        Show a progress bar (needs tqdm).
    strict : bool
        Raise on failure. With False a failure is only the result's status.
    restart : Result, optional
        Go on from an earlier run of the same method, for the same or a nearby x₀ and sets. Affine
        sets start afresh if either has changed, but a change inside your own function or operator
        cannot be seen.
    workers : int
        Threads for the independent resolvents of Campoy's scheme. "auto" then uses that scheme,
        unless the problem is affine or has `Forward` or `Composed` terms.
    duals : bool
        Also return ``result.duals`` and ``result.multipliers``.
    batch : bool
        Project each ``x0[k]``, with one set-up for all. Each meets the tolerance for its own size,
        and ``result.statuses[k]`` is its status.
    time_limit : float, optional
        Seconds, after which the run and the solves inside it end with the status "time_limit". A
        factorisation or a call of your own code is not interrupted, nor is an inner solve under
        MPI.
    differentiable : bool
        Keep what ``result.vjp`` needs to give the derivative of x.

    Returns
    -------
    Result
        The solution ``x``, with the status, the route and an estimate of the error.

    Raises
    ------
    Infeasible
        If the sets have no common point.
    NotConverged
        If the accuracy was not reached.

    Examples
    --------
    The point of the unit square's diagonal x₁ + x₂ = 1 that is nearest to (2, 0.5):

    >>> result = hb.project([2, 0.5], [hb.Box(0, 1), hb.AffineSet([1, 1], 1)])
    >>> result.converged, result.x
    (True, array([1., 0.]))
    """
    options = Options(
        method, relaxation, step, accelerate, rtol, max_iterations, callback, progress, strict,
        restart, workers, duals, batch, time_limit, differentiable,
    )  # fmt: skip
    return project_onto(sum_of_sets(sets), x0, options)


def find_zero(
    operators: Sequence[Any],
    x0: Any,
    *,
    method: Method = "auto",
    relaxation: float | None = None,
    step: float | None = None,
    accelerate: bool = True,
    rtol: float | None = None,
    max_iterations: int = MAX_ITERATIONS,
    callback: Callback | None = None,
    progress: bool = False,
    strict: bool = True,
    restart: Result | None = None,
    workers: int = 1,
    duals: bool = False,
    time_limit: float | None = None,
    differentiable: bool = False,
) -> Result:
    """Return an x with 0 ∈ A₁x + … + Aₙx, for maximally monotone operators Aᵢ.

    For subdifferentials, x minimises the sum of the functions.

    Parameters
    ----------
    operators : list
        Resolvents, callables ``(x, step)``, pyproximal operators, and `Forward` and `Composed`
        terms.
    x0 : array_like or dict of array_like
        The start, which also gives the shape and precision of x. A dict holds several unknowns;
        see `on`.
    method : str or Scheme class
        "auto" chooses a route, and the other names are those of `project`. Every scheme takes
        `Forward` and `Composed` terms, but "pocs" needs sets.
    relaxation : float, optional
        λ in (0, 1). The default depends on the scheme.
    step : float, optional
        The step of the resolvents, which is then never changed. By default it is tuned.
    accelerate : bool
        With False, a named method is the plain iteration.
    rtol : float, optional
        The error to aim for, relative to max(‖x₀‖, ‖x*‖): 1e-8, or 1e-5 in single precision.
    max_iterations : int
        The limit on iterations.
    callback : callable, optional
        Receives each `State`, from iteration 0, and returns True to stop.
    progress : bool
        Show a progress bar (needs tqdm).
    strict : bool
        Raise on failure. With False a failure is only the result's status.
    restart : Result, optional
        Go on from an earlier run, on this problem or a nearby one.
    workers : int
        Threads for the independent resolvents of Campoy's scheme. "auto" then uses that scheme,
        unless the problem is affine or has `Forward` or `Composed` terms.
    duals : bool
        Also return ``result.duals`` and ``result.multipliers``.
    time_limit : float, optional
        Seconds, after which the run and the solves inside it end with the status "time_limit". A
        factorisation or a call of your own code is not interrupted, nor is an inner solve under
        MPI.
    differentiable : bool
        Keep what ``result.vjp`` needs to give the derivative of x.

    Returns
    -------
    Result
        The solution ``x``, with the status, the route and an estimate of the error.

    Raises
    ------
    Infeasible
        If the sets among the operators have no common point.
    NotConverged
        If the accuracy was not reached, or there is no zero (the status "unbounded").

    Examples
    --------
    Minimise ½‖x − y‖² + ‖x‖₁ over x ≤ 1.5:

    >>> y = [3, 0.5, -2]
    >>> hb.find_zero([hb.SquaredDistance(y), hb.L1(1), hb.Box(upper=1.5)], np.zeros(3)).x
    array([ 1.5,  0. , -1. ])
    """
    options = Options(
        method, relaxation, step, accelerate, rtol, max_iterations, callback, progress, strict,
        restart, workers, duals, False, time_limit, differentiable,
    )  # fmt: skip
    return solve(Sum(operators, "operators").problem(x0), options, x0)


def iterate(scheme: Scheme, z0: Any, relaxation: float | None = None) -> Iterator[State]:
    """Yield the states of zₖ₊₁ = (1 − λ)zₖ + λTzₖ for ever, the first being z₀.

    Parameters
    ----------
    scheme : Scheme
        For example ``Ryu(sets)``.
    z0 : array_like
        A governing vector, such as ``scheme.lift(x0)``.
    relaxation : float, optional
        Any λ > 0; convergence is guaranteed for λ < 1. By default the scheme's own.

    Examples
    --------
    >>> scheme = hb.Ryu([hb.Kernel([1, 0, 0]), hb.Kernel([1, 1, 0]), hb.Kernel([0, 1, 0])])
    >>> states = hb.iterate(scheme, scheme.lift([1, 2, 3]))
    >>> next(state.x for state in states if state.residual < 1e-9)
    array([0., 0., 3.])
    """
    T, start = iteration_at(scheme, z0, "z0")
    weight = scheme.relaxation if relaxation is None else positive(relaxation, "relaxation")

    def states(z: Array) -> Iterator[State]:
        for k in itertools.count():
            at = T.evaluate(z, scheme.step)
            governing, x = exported(T, z0, *at.vectors())
            state = State(k, governing, x, at.residual)
            z = at.relaxed(weight)
            yield state

    return states(start)


def sum_of_sets(sets: Sequence[Any]) -> Sum:
    """Check the list of a projection. A user's own resolvent is taken on trust for now."""
    members = Sum(sets, "sets")
    for operator, label in zip(members.operators, members.labels, strict=True):
        if not (is_set(operator) or is_users(operator)):
            raise TypeError(
                f"{label} is not a set; use find_zero for other operators, and inside Composed "
                "write a projector as a function of x alone"
            )
    return members


def project_onto(members: Sum, x0: Any, options: Options) -> Result:
    """Project a user's point, or each point of a batch."""
    if options.batch:
        return project_each(members, x0, options)
    return nearest_point(members.problem(x0, 1.0), options, x0)
