"""Sets given by a matrix or an operator: kernels, ranges and solution sets."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, as_array, count, positive
from ..driver import run_to_end
from ..indexes import matching_rows, rows_and_columns
from ..krylov.lsqr import Spectrum
from ..linear.dense import Direct
from ..linear.maps import LinearMap, conjugate_transpose, real_rows
from ..linear.operator import adapt, adapt_blocks, as_map
from ..linear.system import System
from ..numerics.cache import Cache
from ..numerics.vectors import as_real, double, epsilon, precision_of
from ..objects import cache_of, recipe_of
from ..progress import SLACK, Tolerance, default_rtol
from ..spaces.base import Space
from ..spaces.layout import Layout, as_parameter, count_in, is_serial
from .base import Definition
from .derivative import Derivative
from .flat import Flat
from .inexact import InnerState
from .mapped import rows
from .prepared import EquationForm, PointsMap, Prepared, Step, Term, Wrapper
from .recipes import takes_data
from .transforms import OrthogonalComplement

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


class SolutionSet(Prepared):
    """The set {x : Ax = b}. With a `state`, a run may let its Krylov solves stop early."""

    is_set = is_flat = is_affine = is_vectorised = True
    equations: EquationForm

    def __init__(
        self,
        equations: EquationForm,
        layout: Layout,
        precision: float,
        options: InnerSolve,
        state: InnerState | None = None,
    ) -> None:
        super().__init__(layout)
        self.equations = equations
        self.precision = precision
        self.is_linear = equations.b is None
        self.has_pieces = equations.system.is_stored
        self._options = options
        self._state = state
        self._limit = SLACK * max(default_rtol(layout.dtype), options.rtol or 0.0)
        self._by_factor: Direct | None = None
        self._kernel: SolutionSet | None = None

    def resolve(self, x: Array, step: Step) -> Array:
        system, b = self.equations
        state = self._state
        if state is None or state.error is None or system.factor is not None:
            return self._exact(x, x)
        # The last correction is normal to the set, so adding it leaves the projection as it is.
        warm = state.last if state.last and state.last[0] is system else None
        y = double(x) + warm[1] if warm else x
        spectrum = warm[2] if warm else Spectrum()
        error = state.error * self.layout.norm(x)
        if not (warm and error and system.approach(y, b, error, spectrum)):
            y = self._exact(y, x)
        state.last = system, double(y) - x, spectrum
        return y.astype(self.layout.dtype, copy=False)

    def _exact(self, x: Array, origin: Array) -> Array:
        """Project x, to an accuracy that is relative to the length of `origin`."""
        system, b = self.equations
        layout = self.layout
        options = self._options
        if self._by_factor is not None:
            y, error, gap = self._by_factor(x.ravel())
            if error <= self._limit and not gap:
                return y.reshape(layout.shape).astype(layout.dtype, copy=False)
        usual = default_rtol(layout.dtype)
        aim = options.rtol or _INNER_RTOL * (usual / default_rtol(float))
        data = max(self.precision, usual / 30)  # so that gaps below rtol do not count
        tolerance = Tolerance(aim, self._limit, layout.norm(origin), data=data)
        run = system.run(x, b, tolerance, options.max_iterations)
        y = run_to_end(run, x, options.max_iterations, partial(options.advice, system))
        if self._by_factor is None and system.factor is not None:
            self._by_factor = system.factor.projector(b)
        return y.astype(layout.dtype, copy=False)

    def parallel(self, x: Array, step: Step) -> Array:
        if self.is_linear:
            return self.resolve(x, step)
        if self._kernel is None:
            homogeneous = EquationForm(self.equations.system, None)
            self._kernel = SolutionSet(homogeneous, self.layout, self.precision, self._options)
        return self._kernel.resolve(x, step)

    def project_stack(self, X: Array) -> Array:
        """Project by the factor. A point that it cannot vouch for gets a solve of its own."""
        system, b = self.equations
        Y = X
        errors = np.full(len(X), np.inf)
        if system.factor is not None:
            Y, errors = system.factor.projector_of_stacks(b)(X.reshape(len(X), -1), 0.0)
            Y = Y.reshape(X.shape).astype(self.layout.dtype, copy=False)
        for k in np.flatnonzero(~(errors <= self._limit)):
            Y[k] = self._exact(X[k].copy(), X[k])
        return Y

    def for_points(self, **stacks: Array) -> PointsMap | None:
        """Each set is the kernel, moved to its point nearest to 0."""
        system = self.equations.system
        B = double(stacks["b"]).reshape(len(stacks["b"]), -1)
        rows = system.map.shape[0]
        is_split = B.dtype.kind == "c" != self.layout.dtype.kind  # into real and imaginary rows
        if system.factor is None or is_split or B.shape[1] not in (1, rows):
            return None
        shifts, errors = system.factor.nearest_to_zero(np.broadcast_to(B, (len(B), rows)))
        if not (errors <= self._limit).all():
            return None
        kernel = SolutionSet(EquationForm(system, None), self.layout, self.precision, self._options)

        def project(X: Array, points: Array) -> Array:
            X = kernel.project_stack(X)
            X += shifts[points].reshape(X.shape)
            return X

        return project

    def noise(self) -> float:
        system = self.equations.system
        if system.factor is not None:
            return 0.0
        blocks = [] if system.null_space_method else system.rows(self.layout.dtype, None)
        return max([(self._options.rtol or _INNER_RTOL) / 10, *(block.noise for block in blocks)])

    def inner_solves(self) -> list[InnerState]:
        return [self._state] if self._state and self.equations.system.factor is None else []

    def pieces(self) -> list[Term]:
        system, b = self.equations
        target = np.zeros(system.map.shape[0]) if b is None else b
        return [rows(system.map, target, target, self.layout, self.precision)]


class InAnyDiagonalMetric(Wrapper):
    """An affine set that takes an array of steps, by being `prepared` again for that metric."""

    def __init__(self, inner: Prepared, prepared: Callable[[Layout], Prepared]) -> None:
        super().__init__(inner)
        self.takes_array_step = True
        self._prepared = prepared
        self._latest: tuple[Step, Prepared] = (np.nan, inner)

    def _at(self, step: Step) -> Prepared:
        if isinstance(step, float) or np.ndim(step) == 0:
            return self.inner
        factors = np.divide(self.layout.largest(step), step)
        latest = self._latest
        if self.layout.total(not np.allclose(factors, latest[0], rtol=1e-13, atol=0)):
            self._latest = latest = (factors, self._prepared(self.layout.reweighted(factors)))
        return latest[1]

    def resolve(self, x: Array, step: Step) -> Array:
        return self._at(step).resolve(x, 1.0)

    def parallel(self, x: Array, step: Step) -> Array:
        return self._at(step).parallel(x, 1.0)

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        return self._at(step).derivative(x, 1.0)

    def groups(self) -> Array:
        return Prepared.groups(self)


def _define(
    A: LinearMap,
    b: Array | None,
    options: InnerSolve,
    span: bool = False,
    systems: Cache | None = None,
) -> Definition:
    """Define {x : Ax = b}, or the `span` of the rows. `systems` may hold a shared factor."""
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
        solutions = SolutionSet(EquationForm(system, target), layout, precision, options, state)
        return OrthogonalComplement(solutions) if span else solutions

    def on_real_points(layout: Layout) -> Definition:
        target = b
        if b is not None and is_scalar:
            target = np.repeat(b, A.forward(np.zeros(layout.shape).ravel()).size)
        parts = None if target is None else as_real(target.astype(complex))
        return _define(real_rows(A), parts, replace(options, preconditioner=None))

    def prepare(layout: Layout) -> Term:
        A.check_domain(layout)
        if is_complex and layout.dtype.kind != "c":
            return cache.get("real", partial(on_real_points, layout)).prepare(layout)
        state = InnerState()
        own = in_metric(layout, systems or cache, state)
        if layout.weights is None or options.preconditioner is not None:
            return own
        return InAnyDiagonalMetric(own, lambda other: in_metric(other, Cache(), state))

    return Definition(
        prepare,
        A.dims,
        is_complex,
        distributes=True,
        is_translate=b is not None,
        rows=None if span else A.codomain,
        takes_real_points=not span,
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

    @takes_data("A", "b", varying=["b"])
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
        # The sets of the points of a batch have the same A.
        is_shared = recipe_of(A) is not None and as_map(A).is_stored and preconditioner is None
        definition = _define(as_map(A), b, options, systems=cache_of(A) if is_shared else None)
        super().__init__(recipe, A.domain, definition, columns)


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

    @takes_data("A")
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

    @takes_data("B")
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
