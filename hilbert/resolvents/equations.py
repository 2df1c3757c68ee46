"""Sets given by a matrix or an operator: kernels, ranges and solution sets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, as_array, count, positive
from ..driver import finish
from ..indexes import matching_rows, rows_and_columns
from ..linear.lsqr import Spectrum
from ..linear.maps import LinearMap, conjugate_transpose
from ..linear.operator import adapt, adapt_blocks, as_map
from ..linear.system import System
from ..numerics.cache import Cache
from ..numerics.vectors import double, epsilon, precision_of
from ..progress import SLACK, Tolerance, default_rtol
from ..spaces.base import Space
from ..spaces.layout import Layout, as_parameter, count_in, is_serial
from .base import Definition
from .flat import Flat, complemented
from .inexact import InnerState
from .prepared import EquationForm, Prepared, ResolventMap, Term, each_entry, rows, subspace

# Tight enough for an outer solve to reach its own tolerance through these.
_INNER_RTOL, _INNER_ITERATIONS = 1e-12, 20_000


@dataclass(frozen=True)
class InnerSolve:
    """The options of the solve inside one set's projector."""

    preconditioner: Any = None
    rtol: float | None = None
    max_iterations: int = _INNER_ITERATIONS

    def __post_init__(self) -> None:
        count(self.max_iterations, "max_iterations", 1)
        if self.rtol is not None:
            positive(self.rtol, "rtol")

    def advice(self, system: System) -> str:
        """Return the likely cause of a failure, and what is left to try."""
        if system.factor is not None:
            return "the rows are nearly dependent; leave some out, or give this set a looser rtol="
        better = "a preconditioner=" if self.preconditioner is None else "a better preconditioner"
        return f"give this set {better}, a larger max_iterations= or a looser rtol="


def solution_set(
    equations: EquationForm,
    layout: Layout,
    precision: float,
    options: InnerSolve,
    state: InnerState | None = None,
) -> Prepared:
    """Return the record of {x : Ax = b}."""
    (system, b), shape, dtype, rtol = equations, layout.shape, layout.dtype, options.rtol
    limit = SLACK * max(default_rtol(dtype), rtol or 0.0)
    aim = rtol or _INNER_RTOL * (default_rtol(dtype) / default_rtol(float))
    data = max(precision, default_rtol(dtype) / 30)  # so that gaps below rtol do not count

    def projector(b: Array | None, state: InnerState | None = None) -> ResolventMap:
        shortcut = None

        def project(x: Array, step: float) -> Array:
            if state is None or state.error is None or system.factor is not None:
                return exact(x, x)
            # The last correction is normal to the set, so adding it leaves the projection as it is.
            warm = state.last if state.last and state.last[0] is system else None
            y, spectrum = (double(x) + warm[1], warm[2]) if warm else (x, Spectrum())
            error = state.error * layout.norm(x)
            if not (warm and error and system.approach(y, b, error, spectrum)):
                y = exact(y, x)
            state.last = system, double(y) - x, spectrum
            return y.astype(dtype, copy=False)

        def exact(x: Array, origin: Array) -> Array:
            nonlocal shortcut
            if shortcut is not None:
                y, error, gap = shortcut(x.ravel())
                if error <= limit and not gap:
                    return y.reshape(shape).astype(dtype, copy=False)
            tolerance = Tolerance(aim, limit, layout.norm(origin), data=data)
            run = system.run(x, b, tolerance, options.max_iterations)
            y = finish(run, x, options.max_iterations, partial(options.advice, system))
            if shortcut is None and system.factor is not None:
                shortcut = system.factor.projector(b)
            return y.astype(dtype, copy=False)

        return project

    def each(b: Array | None, X: Array) -> Array:
        """Project by the factor. A point that it cannot vouch for gets a solve of its own."""
        Y, errors = X, np.full(len(X), np.inf)
        if system.factor is not None:
            Y, errors = system.factor.projector_of_stacks(b)(X.reshape(len(X), -1), 0.0)
            Y = Y.reshape(X.shape).astype(dtype, copy=False)
        for k in np.flatnonzero(~(errors <= limit)):
            Y[k] = projector(b)(X[k].copy(), 1.0)
        return Y

    def noise() -> float:
        if system.factor is not None:
            return 0.0
        return max((rtol or _INNER_RTOL) / 10, *(block.noise for block in system.rows(dtype, None)))

    def pieces() -> list[Term]:
        target = np.zeros(system.map.shape[0]) if b is None else b
        term = rows(system.map, target, target, layout)
        return [replace(term, B=replace(term.B, precision=precision))]

    known: dict[str, Any] = {"equations": equations, "noise": noise, "precision": precision}
    known["inner"] = lambda: [state] if state and system.factor is None else []
    parallel = subspace(
        projector(None, state if b is None else None),
        layout,
        pieces=pieces if system.is_stored else None,
        each=partial(each, None),
        **known,
    )
    if b is None:
        return parallel
    return replace(parallel, resolve=projector(b, state), each=partial(each, b))


def _define(A: LinearMap, b: Array | None, options: InnerSolve, span: bool = False) -> Definition:
    """Define {x : Ax = b}, or the `span` of the rows."""
    cache = Cache()
    precision = max(epsilon(A.dtype), 0.0 if b is None else precision_of(b))
    is_complex, is_scalar = A.is_complex(b), b is not None and b.ndim == 0
    b = double(b).ravel() if b is not None and count_in(b, A.domain) else None

    def in_metric(layout: Layout, cache: Cache, state: InnerState) -> Prepared:
        build = partial(System, A, layout.double(), options.preconditioner, span)
        system = cache.get("system", build, layout.key)
        target = b
        if b is not None and is_scalar:  # only a product shows how many rows a rank has
            target = np.repeat(b, system.rows(layout.dtype, None)[0].scales.size)
        if A.matrix() is None:
            system.rows(layout.dtype, target)  # finds a wrong adjoint before any iteration
        solutions = solution_set(EquationForm(system, target), layout, precision, options, state)
        return complemented(solutions, layout) if span else solutions

    def prepare(layout: Layout) -> Prepared:
        A.check_domain(layout)
        state = InnerState()
        own = in_metric(layout, cache, state)
        last: Any = np.nan, None
        if layout.weights is None or options.preconditioner is not None:
            return own

        def at(step: Any) -> Prepared:
            nonlocal last
            if isinstance(step, float) or np.ndim(step) == 0:
                return own
            factors = layout.largest(step) / step
            if layout.total(not np.allclose(factors, last[0], rtol=1e-13, atol=0)):
                last = factors, in_metric(layout.reweighted(factors), Cache(), state)
            return last[1]

        def project(x: Array, step: Any) -> Array:
            return at(step).resolve(x, 1.0)

        return replace(
            own,
            resolve=project,
            parallel=project if own.is_linear else own.parallel,
            derivative=lambda x, step: at(step).derivative(x, 1.0),
            groups=each_entry(layout),
        )

    return Definition(
        prepare, A.dims, is_complex, True, b is not None, rows=None if span else A.codomain
    )


class AffineSet(Flat):
    """The set {x : Ax = b}. Its projector is x ↦ x − A*(AA*)†(Ax − b).

    A dense A gets an orthogonal factorisation. A sparse one is factored once and refined, unless
    its rows are orthogonal or the factor would fill in. An operator, and a matrix that would fill
    in, are solved by LSQR. Rows may be dependent, empty or badly scaled. The work is done on first
    use and kept.

    Parameters
    ----------
    A : array_like, sparse matrix, operator, or dict of these
        Acts on the flattened point. A dict means Σ A[name]·x[name].
    b : array_like
        One entry per row, or one for all. If the equations contradict each other, projecting
        raises `Infeasible`.
    space : Space, optional
        The space of x.
    preconditioner : callable or operator, optional
        For LSQR: a symmetric positive definite approximation of (AA*)⁻¹.
    rtol : float, optional
        The relative error that LSQR aims for when this set is projected onto by itself or inside
        a scheme: 1e-12 by default. If rounding prevents that, up to 1e-6 is accepted.
    max_iterations : int
        The limit for each such solve.

    Examples
    --------
    >>> hb.AffineSet([[1, 1, 0], [0, 0, 1]], [2, 5]).project([0, 0, 0])
    array([1., 1., 5.])
    """

    def __init__(
        self,
        A: Any,
        b: Any,
        *,
        space: Space | None = None,
        preconditioner: Any = None,
        rtol: float | None = None,
        max_iterations: int = _INNER_ITERATIONS,
    ) -> None:
        A = adapt_blocks(A, "A", domain=space)
        columns, b = matching_rows(A, b=b), as_parameter(b, "b")
        options = InnerSolve(preconditioner, rtol, max_iterations)
        if b.ndim == 0 and is_serial(A.domain):
            b = np.full(A.shape[0], b)
        if b.ndim and count_in(np.ones(b.size), A.domain) != A.shape[0]:
            raise ValueError(f"A has {A.shape[0]} rows, but b has shape {b.shape}")
        recipe = partial(AffineSet, A, b, space=A.domain, **vars(options))
        super().__init__(recipe, A.domain, _define(as_map(A), b, options), columns)


class Kernel(Flat):
    """The subspace {x : Ax = 0}. Its projector is Id − A*(AA*)†A.

    Parameters
    ----------
    A : array_like, sparse matrix, operator, or dict of these
        Acts on the flattened point. A dict means Σ A[name]·x[name].
    space : Space, optional
        The space of x; Euclidean by default.
    preconditioner : callable or operator, optional
        For LSQR: a symmetric positive definite approximation of (AA*)⁻¹.
    rtol : float, optional
        The relative error that LSQR aims for in one projection; see `AffineSet`.
    max_iterations : int
        The limit for each such solve.

    Examples
    --------
    >>> zero_sum = hb.Kernel([[1, 1, 1]])
    >>> zero_sum.project([1, 2, 6]), zero_sum.complement().project([1, 2, 6])
    (array([-2., -1.,  3.]), array([3., 3., 3.]))
    """

    def __init__(
        self,
        A: Any,
        *,
        space: Space | None = None,
        preconditioner: Any = None,
        rtol: float | None = None,
        max_iterations: int = _INNER_ITERATIONS,
    ) -> None:
        A, options = (
            adapt_blocks(A, "A", domain=space),
            InnerSolve(preconditioner, rtol, max_iterations),
        )
        recipe = partial(Kernel, A, space=A.domain, **vars(options))
        super().__init__(recipe, A.domain, _define(as_map(A), None, options), matching_rows(A))


class Range(Flat):
    """The span of the columns of B. Its projector is B(B*B)†B*.

    Parameters
    ----------
    B : array_like, sparse matrix or operator
        A one-dimensional array is one column.
    space : Space, optional
        The space of x; Euclidean by default.
    preconditioner : callable or operator, optional
        For LSQR: a symmetric positive definite approximation of (B*B)⁻¹.
    rtol : float, optional
        The relative error that LSQR aims for in one projection; see `AffineSet`.
    max_iterations : int
        The limit for each such solve.

    Examples
    --------
    >>> hb.Range([1, 1]).project([1, 3])
    array([2., 2.])
    """

    def __init__(
        self,
        B: Any,
        *,
        space: Space | None = None,
        preconditioner: Any = None,
        rtol: float | None = None,
        max_iterations: int = _INNER_ITERATIONS,
    ) -> None:
        rows, columns = rows_and_columns(B, "B")
        if isinstance(B, list | tuple) or (hasattr(B, "__array__") and not sp.issparse(B)):
            B = as_array(B, "B")
        if len(getattr(B, "shape", ())) == 1:
            B, rows = B.reshape(-1, 1), columns
        B, options = adapt(B, "B", codomain=space), InnerSolve(preconditioner, rtol, max_iterations)
        recipe = partial(Range, B, space=B.codomain, **vars(options))
        normals = conjugate_transpose(as_map(B))
        super().__init__(recipe, B.codomain, _define(normals, None, options, span=True), rows)
