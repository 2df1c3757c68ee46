"""What a solver reports: its status, its states along the way and its result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Status(StrEnum):
    """Why a solver ended.

    Attributes
    ----------
    CONVERGED
        The estimated error is about `rtol`, and at most 100·rtol where rounding errors allow no
        less. Unless all terms are affine sets, duals also satisfy the optimality conditions.
    INFEASIBLE
        The sets have no common point.
    UNBOUNDED
        The sets meet, but a direction proves that there is no zero.
    MAX_ITERATIONS
        The iteration limit came first.
    TIME_LIMIT
        The time limit came first.
    STALLED
        Rounding or inexact resolvents keep the error above the tolerance.
    INNER_FAILURE
        A resolvent's own solve failed.
    STOPPED
        The callback returned ``True``.
    INTERRUPTED
        Ctrl-C ended the run; the ``KeyboardInterrupt`` carries the result.
    """

    CONVERGED = "converged"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    MAX_ITERATIONS = "max_iterations"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    INNER_FAILURE = "inner_failure"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True, eq=False)
class State:
    """One iterate, as `iterate` yields it and a callback receives it. Its arrays are yours.

    Attributes
    ----------
    iteration : int
        k, from 0.
    z : ndarray
        The governing vector zₖ.
    x : ndarray
        The shadow of zₖ: the current estimate of the solution.
    residual : float
        ‖Tzₖ − zₖ‖, or the residual of the equations on a route that runs no scheme.
    """

    iteration: int
    z: Any = field(repr=False)
    x: Any = field(repr=False)
    residual: float


class BatchStates(NamedTuple):
    """Where the points of a batch have converged in its iteration. The others have the step 0."""

    method: str
    vectors: NDArray[Any]
    steps: NDArray[np.float64]


class Solved(NamedTuple):
    """What a result keeps for its derivative: the operators, x₀ and x in the solver's own form."""

    members: Any
    layout: Any
    like: Any  # the user's x₀, with zeros that take no memory in place of its entries
    x0: NDArray[Any] | None  # a stack of points; None unless it is a projection
    x: NDArray[Any]
    is_batch: bool
    rtol: float
    pairs: Any = None  # of one point, unless they are left until they are needed


class Kept:
    """Holds a `Solved`, and what has been worked out from it. It does not go into a pickle."""

    # (kept, error, g) ↦ the gradients. `derivatives/` is a higher layer, and sets it on import.
    vjp: Callable[[Kept, float, Any], Any]

    def __init__(self, solved: Solved) -> None:
        self.solved = solved
        self.linearisation: Any = None

    def __deepcopy__(self, memo: Any) -> Kept:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


@dataclass(frozen=True)
class Origin:
    """What a restart must have in common with the run that it continues."""

    iteration: str  # names the iteration that can take the result's z
    checksum: int  # of x₀, which is part of the problem in a projection
    request: tuple[float, int] = (0.0, 0)  # a batch's rtol, and a checksum of the sets
    states: BatchStates | None = field(default=None, compare=False)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `project` or `find_zero`.

    Attributes
    ----------
    x : ndarray or dict of ndarray
        The solution, or the last estimate of it, in the shape and precision of x₀.
    status : Status
        Why the solver ended.
    iterations : int
        The index of the last iterate.
    history : ndarray
        The residual of iterates 0 to `iterations`.
    method : str
        The route taken, such as ``"stacked-factor"`` or ``"ryu+anderson"``.
    z : ndarray
        The last governing vector.
    step : float
        The step that goes with `z`.
    error : float
        An estimate of ‖x − x*‖ / max(‖x₀‖, ‖x*‖); infinite when there is none.
    message : str
        The cause of a failure and what to try. After convergence it is empty, or says that `error`
        is only the residual estimate.
    displacement : ndarray or None
        If infeasible: the limit of Tz − z, or the stack of Pᵢx − x on a route with no scheme.
    distances : ndarray or None
        If infeasible: the distance from `x` to each set; infinite for an empty set, and NaN
        for an operator that is no set.
    duals : list of ndarray or None
        With ``duals=True``: a uᵢ ∈ Aᵢx for each item of the list, in the inner product of the
        space. They sum to 0, or to x₀ − x for `project`.
    multipliers : list or None
        With ``duals=True``: the v with uᵢ = L*v for `Kernel`, `AffineSet`, `Polyhedron` and
        `Composed`, and None for other items. It is positive where an upper bound holds x back.
    statuses : ndarray of Status or None
        With ``batch=True``: the status of each point. Then `iterations`, `history` and `error` are
        the largest over the points, `method` is the route that most took, and `z` is None.

    Examples
    --------
    >>> result = hb.project([2, 1], [hb.Polyhedron([1, 1], upper=1)], duals=True)
    >>> result.status == "converged", result.x, result.multipliers
    (True, array([1., 0.]), [array([1.])])
    """

    x: Any
    status: Status
    iterations: int
    history: NDArray[np.float64]
    method: str
    z: Any
    step: float = 1.0
    error: float = np.inf
    message: str = ""
    displacement: Any = None
    distances: NDArray[np.float64] | None = None
    _origin: Origin | None = None
    duals: list[Any] | None = None
    multipliers: list[Any] | None = None
    statuses: NDArray[Any] | None = None
    _kept: Kept | None = None

    @property
    def converged(self) -> bool:
        """Whether the status is ``"converged"``."""
        return self.status is Status.CONVERGED

    def vjp(self, g: Any) -> Any:
        """Return the gradients of Re Σ conj(g)·x, by one transposed solve at the solution.

        The solve needs ``differentiable=True``. Gradients are in coefficients, whatever the space.

        Parameters
        ----------
        g : array_like or dict of array_like
            In the shape of `x`; usually the gradient of a loss with respect to x.

        Returns
        -------
        gradients
            ``.x0`` has the shape of x₀. ``.operators[i]`` is a dict by the names of the array
            arguments of item i of the list.

        Raises
        ------
        ValueError
            If the run did not converge, the solution is not unique, or a resolvent has no
            derivative.

        Examples
        --------
        >>> result = hb.project([2, 0.5], [hb.Box(0, 1)], differentiable=True)
        >>> gradients = result.vjp([3, 4])
        >>> gradients.x0, gradients.operators[0]["upper"]
        (array([0., 4.]), array(3.))
        """
        if self._kept is None:
            raise ValueError(
                "vjp needs a solve with differentiable=True, whose result has not been pickled"
            )
        if not self.converged:
            raise ValueError(
                f"the run did not converge (its status is {self.status.value!r}), so x is no "
                "solution and has no derivative"
            )
        return Kept.vjp(self._kept, self.error, g)

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status.value!r}, method={self.method!r}, "
            f"iterations={self.iterations}, error={self.error:.1e})"
        )
