"""The resolvent of an affine monotone map, which is a linear solve."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, Map, fitted
from ..krylov.lanczos import ritz_range
from ..krylov.square import RESIDUAL, Krylov
from ..linear import probes
from ..linear.maps import (
    LinearMap,
    composition,
    conjugate_transpose,
    real_part,
    real_rows,
    stored,
    times_metric,
)
from ..linsolve import cost, square
from ..linsolve.definite import PRINTED
from ..linsolve.solver import LinearSolver
from ..linsolve.system import LinearSystem, Weights
from ..numerics import matrices
from ..numerics.cache import Cache
from ..numerics.foreign import noise_of
from ..numerics.matrices import Matrix
from ..numerics.vectors import RESCALED, as_real, double, gaussian
from ..progress import SLACK
from ..spaces.base import EUCLIDEAN
from ..spaces.gram import Gram
from ..spaces.layout import Layout, approximate_inverse_on, is_serial
from .audit import Audited
from .base import Definition
from .derivative import Derivative, of_linear
from .inexact import InnerState
from .mapped import AffineTerm
from .prepared import Prepared, Steepness, Step, Term

# Enough Lanczos steps to see a negative eigenvalue that is not tiny.
_LANCZOS_STEPS = 60


class AffineMap:
    """x ↦ W⁻¹(Sx + c), so that the resolvent solves (W + step·S)y = Wx − step·c.

    W is the metric for a gradient, and the identity otherwise. In this base class S is A.
    """

    def __init__(
        self,
        A: LinearMap,
        vector: Array,
        name: str,
        is_gradient: bool = True,
        preconditioner: Any = None,
    ) -> None:
        self.A = A
        self.is_gradient = is_gradient
        self._cache = Cache()
        self.is_serial = is_serial(A.domain)
        self._name = name
        self._vector = double(vector).ravel()
        self._preconditioner = preconditioner
        self._inverse: Map | None = None
        if self.is_serial:  # otherwise only a point shows how long the parts are
            self.fit(A.shape[0], Layout(EUCLIDEAN, A.shape[1:]))

    def fit(self, rows: int, layout: Layout) -> None:
        """Check the vector and the preconditioner against the sizes on this process."""
        vector = layout.collectively(lambda: fitted(self._vector, (rows,), self._name))
        self._vector = np.broadcast_to(vector, rows)
        if (given := self._preconditioner) is not None:
            self._inverse = approximate_inverse_on(layout, given, self.A.dtype, self.is_gradient)

    def _on_ranks(self, layout: Layout) -> AffineMap:
        """Return a copy for this distribution of the points, after the checks that need it."""
        own = copy.copy(self)
        own.forget()
        own.fit(self.A.forward(np.zeros(layout.shape, layout.dtype).ravel()).size, layout)
        own.noise = own.check_on_ranks(layout)
        return own

    def forget(self) -> None:
        """Give a copy a cache of its own."""
        self._cache = Cache()

    def check_on_ranks(self, layout: Layout) -> float:
        """Raise unless the map is symmetric and positive semidefinite; return its noise."""
        try:
            noise = probes.verify(replace(self.A, backward=self.A.forward), layout)
        except probes.Defect:
            raise ValueError("P must be linear and symmetric") from None
        start = layout.double().random(1)[0].ravel()
        low, high = ritz_range(self.linear, start, _LANCZOS_STEPS, layout.coordinates.inner)
        if low < -max(PRINTED, SLACK * noise) * high:
            raise ValueError("P must be positive semidefinite, but has a negative eigenvalue")
        return noise

    def on_real_points(self) -> AffineMap:
        """Return the restriction of a complex map to real points."""
        A = real_part(self.A)
        return AffineMap(A, self._vector.real, self._name, self.is_gradient, self._real_inverse())

    def _real_inverse(self) -> Map | None:
        inverse = self._inverse
        return inverse and (lambda r: inverse(r.astype(complex)).real)

    def definition(self) -> Definition:
        if not self.is_gradient:
            Layout(self.A.domain, ()).require_serial()
        return Definition(
            self.prepare, self.A.dims, self._is_complex, distributes=True, takes_real_points=True
        )

    @cached_property
    def _is_complex(self) -> bool:
        return self.A.is_complex(self._vector) or self._vector.dtype.kind == "c"

    @cached_property
    def noise(self) -> float:
        """The relative error of a product, if the operator computes in single precision."""
        A, field = self.A, complex if self._is_complex else float
        return noise_of(self.linear, A.shape[1], field) if A.matrix() is None else 0.0

    def check_monotone(self, field: type | None = None) -> None:
        """Raise unless the map is monotone on the points of this field, or of its own."""
        field = field or (complex if self._is_complex else float)
        if self.is_gradient and self._is_the_metric():
            return
        may_factor = not self._is_preconditioned()
        if not probes.is_monotone(self.A, self.is_gradient, self.noise, field, may_factor):
            raise ValueError(
                "P must be positive semidefinite, but has a negative eigenvalue"
                if self.is_gradient
                else f"M is not monotone in {self.A.domain!r}: ⟨Mx, x⟩ < 0 for some x"
            )

    def _is_the_metric(self) -> bool:
        """Tell an energy in its own inner product, which the space has shown to be definite."""
        S = self.A.matrix()
        M = Layout(self.A.domain, self.A.shape[1:]).matrix if type(self.A.domain) is Gram else None
        return sp.issparse(S) and sp.issparse(M) and (S != M).nnz == 0

    def linear(self, x: Array) -> Array:
        return probes.in_field(self.A.forward(x), x.dtype)

    def constant(self, layout: Layout) -> Array:
        return self._vector.copy()

    def rescaled_constant(self, layout: Layout) -> Array:
        return RESCALED * self._vector

    def _stored(self) -> Matrix | None:
        """Return S, if it is worth holding as a matrix."""
        return self.A.matrix()

    def prepare(self, layout: Layout) -> Prepared:
        """Return the resolvent for these points."""
        self.A.check_domain(layout)
        source = self
        if not self.is_serial:
            key = layout.key[1], layout.dtype.kind
            source = self._cache.get("on ranks", partial(self._on_ranks, layout), key)
        elif layout.dtype.kind == "c" and not (self.A.clinear or self._is_complex):
            self._cache.get("complex points", partial(self.check_monotone, complex))
        if self._is_complex and layout.dtype.kind != "c":
            return self._cache.get("real", source.on_real_points, layout.key[1]).prepare(layout)
        term = PreparedAffine(source, layout)
        return Audited(term, term.measure_error, source.noise) if source.noise else term

    def solver(self, W: Layout, step: float) -> Map:
        """Return the solve with W + step·S, which is kept while both stand."""
        return self._cache.get("solve", lambda: self._solver(W, step), (step, W.key))

    def may_iterate(self, layout: Layout) -> bool:
        A = self.A.matrix()
        return A is None or layout.matrix is None or not matrices.is_small(A)

    def term(self, layout: Layout, constant: Array) -> AffineTerm:
        S = self.A
        if not (self.is_gradient or layout.is_euclidean):
            S = conjugate_transpose(times_metric(conjugate_transpose(S), layout))
            constant = layout.apply_metric(constant)
        return AffineTerm(layout, constant, S, is_gradient=self.is_gradient)

    def approximate_inverse(self, layout: Layout) -> Map | None:
        """Return the preconditioner for the linear part of `term`."""
        if (inverse := self._inverse) is None or self.is_gradient:
            return inverse
        weights = layout.weights
        return None if weights is None else lambda r: inverse(r / weights)

    def _is_preconditioned(self) -> bool:
        return self._inverse is not None and self.A.shape[1] > cost.SMALL_ORDER

    def _solver(self, W: Layout, step: float) -> Map:
        if self._is_preconditioned():
            return self._iterative(W, step)
        S = self._cache.get("stored", self._stored)
        if S is None or W.matrix is None:
            return self._iterative(W, step)
        metric = W.matrix if sp.issparse(S) else matrices.dense(W.matrix)
        try:
            return square.solver(step * double(S) + metric, hermitian=self.is_gradient)
        except np.linalg.LinAlgError as error:
            raise ValueError(
                f"Id + step·A is not positive definite at step {step:g}: the operator is not "
                "monotone, or the step magnifies its rounding errors"
            ) from error

    def _shifted(self, W: Layout, step: float, x: Array) -> Array:
        return W.apply_metric(x) + step * self.linear(x)

    def _iterative(self, W: Layout, step: float) -> Map:
        return Krylov(
            partial(self._shifted, W, step),
            hermitian=self.is_gradient,
            diagonal=None if W.is_euclidean else W.weights,
            clinear=self.A.clinear,
            noise=self.noise,
            precondition=self._inverse if self._is_step_long(W, step) else None,
            space=W.coordinates,
        )

    def _is_step_long(self, W: Layout, step: float) -> bool:
        """Tell whether W + step·S is nearer to step·S than to W, on a logarithmic scale."""
        if self._inverse is None:
            return False
        rough = gaussian(W.rng(), math.prod(W.shape), complex if self._is_complex else float)
        smooth = self._inverse(W.apply_metric(self._inverse(rough)))
        norm = W.coordinates.norm
        largest, least = (norm(self.linear(x)) / norm(W.apply_metric(x)) for x in (rough, smooth))
        return step**2 * largest * least > 1


class NormalEquations(AffineMap):
    """S = AᴴNA and c = −AᴴNb, for the metric N of A's codomain."""

    def __init__(self, A: LinearMap, b: Array, preconditioner: Any = None) -> None:
        super().__init__(A, b, "b", preconditioner=preconditioner)

    def fit(self, rows: int, layout: Layout) -> None:
        super().fit(rows, layout)
        self._codomain = Layout(self.A.codomain, (rows,))

    @cached_property
    def _is_complex(self) -> bool:
        return self.A.is_complex(self._vector)

    def check_on_ranks(self, layout: Layout) -> float:
        return probes.verify(self.A, layout)

    def on_real_points(self) -> AffineMap:
        b = as_real(self._vector.astype(complex))
        return NormalEquations(real_rows(self.A), b, self._real_inverse())

    def check_monotone(self, field: type | None = None) -> None:
        """AᴴNA always is."""

    def _back(self, y: Array, dtype: np.dtype[Any]) -> Array:
        return probes.in_field(self.A.backward(self._codomain.apply_metric(y)), dtype)

    def linear(self, x: Array) -> Array:
        return self._back(self.A.forward(x), x.dtype)

    def constant(self, layout: Layout) -> Array:
        """It is never kept, since an operator may change between two solves."""
        self._cache.get("verified", partial(probes.verify, self.A, layout), layout.dtype.kind)
        return -self._back(self._vector.copy(), layout.dtype)

    def rescaled_constant(self, layout: Layout) -> Array:
        return -self._back(RESCALED * self._vector, layout.dtype)

    def term(self, layout: Layout, constant: Array) -> AffineTerm:
        A, N = self.A, self._codomain
        if N.is_euclidean:
            return AffineTerm(layout, constant, A=A, b=self._vector)
        if A.matrix() is not None and N.weights is not None:
            root = np.sqrt(N.weights)
            weighted = stored(matrices.scaled(A.matrix(), root))
            return AffineTerm(layout, constant, A=weighted, b=root * self._vector)
        return AffineTerm(layout, constant, composition(times_metric(conjugate_transpose(A), N), A))

    def _stored(self) -> Matrix | None:
        A, N = self.A.matrix(), self._codomain
        if A is None or N.matrix is None:
            return None
        rows = matrices.adjoint(double(A))
        if sp.issparse(A) and not cost.gram_fits(rows):
            return None
        return rows @ (double(A) if N.is_euclidean else N.matrix @ double(A))

    def _solver(self, W: Layout, step: float) -> Map:
        A = self.A.matrix()
        weights = self._codomain.weights
        rows, columns = self.A.shape
        is_wide = rows < columns and not self._is_preconditioned()
        if A is None or W.weights is None or weights is None or not is_wide:
            return super()._solver(W, step)
        # With fewer rows than columns, AᴴA is the larger matrix, so it is never formed.
        system = self._cache.get("wide", lambda: LinearSystem(W.matrix, [double(A)]), W.key)
        if not system.cost.cheap:
            return self._iterative(W, step)
        solver = LinearSolver(system)
        try:
            solver.update(Weights(1.0, 0.0, [step * weights]))
        except MemoryError:
            return self._iterative(W, step)
        return lambda right: solver.refine(partial(self._shifted, W, step), right, RESIDUAL)


class PreparedAffine(Prepared):
    """The resolvent of an affine map on one layout, with the state of its Krylov solves."""

    is_affine = has_pieces = True

    def __init__(self, source: AffineMap, layout: Layout) -> None:
        super().__init__(layout)
        self.source = source
        self.constant = source.constant(layout)
        self.takes_array_step = layout.weights is not None and layout.is_serial
        self._metric = layout if source.is_gradient else Layout(EUCLIDEAN, layout.shape)
        self._cache = Cache()
        self._state = InnerState()

    def resolve(self, x: Array, step: Step) -> Array:
        # Outside a run the record is kept, and an operator may have changed since it was made.
        is_stale = self._state.error is None and self.source.A.matrix() is None
        return self._solve(
            x, step, self.source.constant(self.layout) if is_stale else self.constant
        )

    def _solve(self, x: Array, step: Step, constant: Array | float, refine: bool = False) -> Array:
        W = self._metric
        if isinstance(step, np.ndarray):  # the same as step 1 in another metric
            W = self._cache.get("metric", partial(W.reweighted, 1 / step), step.tobytes())
            step = 1.0
        solve = self.source.solver(W, step)
        right = W.apply_metric(double(x)).ravel() - step * constant
        state = self._state
        if not isinstance(solve, Krylov):
            y = solve(right)
        elif refine or state.error is None:
            y = solve.refined(right) if refine else solve(right)
        else:
            # The residual bounds the error, so it counts against x and not the larger right side.
            norm = self.layout.coordinates.norm
            own = norm(solve.root * (right + step * constant))
            share = min(own / (norm(solve.root * right) or 1.0), 1.0)
            state.last = solve.corrected(right, state.last, state.error * share)
            y = state.last.copy()
        return y.reshape(x.shape).astype(x.dtype, copy=False)

    def derivative(self, x: Array, step: Step) -> Derivative:
        return of_linear(lambda d: self._solve(d, step, 0.0), self.layout, self.source.is_gradient)

    def measure_error(self, x: Array, y: Array, step: Step) -> float:
        """Solve again with care, at another scale, where the operator rounds differently."""
        norm = self.layout.norm
        constant = self.source.rescaled_constant(self.layout)
        second = self._solve(RESCALED * double(x), step, constant, refine=True)
        return norm(second / RESCALED - y) / max(norm(x), norm(y), 1e-300)

    def steepness(self) -> Steepness:
        layout = self.layout
        (probe,) = layout.double().random(1)
        probe /= np.abs(probe)
        image = self._metric.solve_metric(self.source.linear(probe.ravel())).reshape(layout.shape)
        length = layout.norm(probe)
        gain = (
            layout.inner(probe, image) / length if self.source.is_gradient else layout.norm(image)
        )
        slope = layout.norm(self._metric.solve_metric(self.constant).reshape(layout.shape))
        return Steepness(max(gain, 0.0) / length, slope)

    def pieces(self) -> list[Term]:
        term = self.source.term(self.layout, self.constant)
        term.noise_of_maps = self.source.noise
        term.approximate_inverse = self.source.approximate_inverse(self.layout)
        return [term]

    def noise(self) -> float:
        return RESIDUAL if self.source.A.matrix() is None else 0.0

    def inner_solves(self) -> list[InnerState]:
        return [self._state] if self.source.may_iterate(self.layout) else []
