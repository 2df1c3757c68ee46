"""Affine monotone operators, whose resolvent is a linear solve."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, Map, as_array, fitted
from ..indexes import Index, indexes, matching_rows, rows_and_columns
from ..linear import probes
from ..linear.maps import LinearMap, composition, conjugate_transpose, stored, times_metric
from ..linear.operator import adapt, adapt_blocks, as_map
from ..numerics import fill, matrices, square
from ..numerics.cache import Cache
from ..numerics.foreign import noise_of
from ..numerics.matrices import Matrix
from ..numerics.vectors import double, epsilon, precision_of
from ..spaces.base import EUCLIDEAN, Space
from ..spaces.layout import Layout
from .audit import Audit
from .base import Builtin, Definition
from .derivative import Derivative, of_linear
from .inexact import InnerState
from .prepared import AffineTerm, Prepared, Steepness, each_entry

# Any factor that is no power of 2 changes the rounding errors.
_RESCALED = 1.3


class _AffineMap:
    """x ↦ W⁻¹(Sx + c), so that the resolvent solves (W + step·S)y = Wx − step·c.

    W is the metric for a gradient, and the identity otherwise. Here S is A, and c the vector.
    """

    def __init__(self, A: LinearMap, vector: Array, name: str, is_gradient: bool = True) -> None:
        self._A, self._is_gradient, self._cache = A, is_gradient, Cache()
        self._vector = np.broadcast_to(
            fitted(double(vector).ravel(), A.shape[:1], name), A.shape[0]
        )

    def definition(self) -> Definition:
        Layout(self._A.domain, ()).require_serial()
        return Definition(self._prepare, self._A.dims, self._is_complex)

    @cached_property
    def _is_complex(self) -> bool:
        return self._A.is_complex(self._vector)

    @cached_property
    def noise(self) -> float:
        """The relative error of a product, if the operator computes in single precision."""
        A, field = self._A, complex if self._is_complex else float
        return noise_of(A.forward, A.shape[1], field) if A.matrix() is None else 0.0

    def check_monotone(self, field: type | None = None) -> None:
        """Raise unless the map is monotone on the points of this field, or of its own."""
        field = field or (complex if self._is_complex else float)
        if not probes.is_monotone(self._A, self._is_gradient, self.noise, field):
            raise ValueError(
                "P must be positive semidefinite, but has a negative eigenvalue"
                if self._is_gradient
                else f"M is not monotone in {self._A.domain!r}: ⟨Mx, x⟩ < 0 for some x"
            )

    def _linear(self, x: Array) -> Array:
        return probes.in_field(self._A.forward(x), x.dtype)

    def _constant(self, layout: Layout) -> Array:
        return self._vector.copy()

    def _rescaled_constant(self, layout: Layout) -> Array:
        return _RESCALED * self._vector

    def _stored(self) -> Matrix | None:
        """Return S, if it is worth holding as a matrix."""
        return self._A.matrix()

    def _prepare(self, layout: Layout) -> Prepared:
        self._A.check_domain(layout)
        if layout.dtype.kind == "c" and not (self._A.clinear or self._is_complex):
            self._cache.get("complex points", partial(self.check_monotone, complex))
        constant, local, state = self._constant(layout), Cache(), InnerState()
        W = layout if self._is_gradient else Layout(EUCLIDEAN, layout.shape)

        def resolve(x: Array, step: Any, constant: Any = constant, refine: bool = False) -> Array:
            metric = W
            if np.ndim(step):  # the same as step 1 in another metric
                metric = local.get("metric", lambda: W.reweighted(1 / step), step.tobytes())
                step = 1.0
            solve = self._cache.get("solve", lambda: self._solver(metric, step), (step, metric.key))
            right = metric.apply_metric(double(x)).ravel() - step * constant
            solve = solve.refined if refine and isinstance(solve, square.Krylov) else solve
            if state.error is None or not isinstance(solve, square.Krylov):
                return solve(right).reshape(x.shape).astype(x.dtype, copy=False)
            # The residual bounds the error, so it counts against x and not the larger right side.
            own, whole = (EUCLIDEAN.norm(solve.root * b) for b in (right + step * constant, right))
            share = min(own / (whole or 1.0), 1.0)
            state.last = solve.corrected(right, state.last, state.error * share)
            return state.last.reshape(x.shape).astype(x.dtype)

        def steepness() -> Steepness:
            (probe,) = layout.double().random(1)
            probe /= np.abs(probe)
            image = W.solve_metric(self._linear(probe.ravel())).reshape(layout.shape)
            length = layout.norm(probe)
            gain = layout.inner(probe, image) / length if self._is_gradient else layout.norm(image)
            slope = layout.norm(W.solve_metric(constant).reshape(layout.shape))
            return Steepness(max(gain, 0.0) / length, slope)

        def derivative(x: Array, step: Any) -> Derivative:
            return of_linear(lambda d: resolve(d, step, 0.0), layout, self._is_gradient)

        def measure(x: Array, y: Array, step: Any) -> float:
            """Solve again with care, at another scale, where the operator rounds differently."""
            second = resolve(_RESCALED * double(x), step, self._rescaled_constant(layout), True)
            return layout.norm(second / _RESCALED - y) / max(*map(layout.norm, (x, y)), 1e-300)

        audit = Audit(resolve, measure, self.noise, is_probed=False)

        def audited(x: Array, step: Any) -> Array:
            return (resolve if state.error else audit.resolve)(x, step)

        noise = square.RESIDUAL if self._A.matrix() is None else 0.0
        return Prepared(
            audited if self.noise else resolve,
            is_affine=True,
            pieces=lambda: [self._term(layout, constant)],
            groups=None if layout.weights is None else each_entry(layout),
            derivative=derivative,
            inner=lambda: [state] if self._may_iterate(layout) else [],
            steepness=steepness,
            noise=audit.noise if self.noise else lambda: noise,
        )

    def _may_iterate(self, layout: Layout) -> bool:
        A = self._A.matrix()
        return A is None or layout.matrix is None or not matrices.is_small(A)

    def _term(self, layout: Layout, constant: Array) -> AffineTerm:
        S = self._A
        if not (self._is_gradient or layout.is_euclidean):
            S = conjugate_transpose(times_metric(conjugate_transpose(S), layout))
            constant = layout.apply_metric(constant)
        return AffineTerm(constant, S, is_gradient=self._is_gradient)

    def _solver(self, W: Layout, step: float) -> Map:
        S = self._cache.get("stored", self._stored)
        if S is None or W.matrix is None:
            return self._iterative(W, step)
        metric = W.matrix if sp.issparse(S) else matrices.dense(W.matrix)
        try:
            return square.solver(step * double(S) + metric, hermitian=self._is_gradient)
        except np.linalg.LinAlgError as error:
            raise ValueError(
                f"Id + step·A is not positive definite at step {step:g}: the operator is not "
                "monotone, or the step magnifies its rounding errors"
            ) from error

    def _iterative(self, W: Layout, step: float) -> Map:
        def apply(x: Array) -> Array:
            return W.apply_metric(x) + step * self._linear(x)

        diagonal = None if W.is_euclidean else W.weights
        options = {"hermitian": self._is_gradient, "clinear": self._A.clinear}
        return square.Krylov(apply, diagonal=diagonal, noise=self.noise, **options)


class _NormalEquations(_AffineMap):
    """S = AᴴNA and c = −AᴴNb, for the metric N of A's codomain."""

    def __init__(self, A: LinearMap, b: Array) -> None:
        super().__init__(A, b, "b")
        self._codomain = Layout(A.codomain, A.shape[:1])

    def check_monotone(self, field: type | None = None) -> None:
        """AᴴNA always is."""

    def _back(self, y: Array, dtype: np.dtype[Any]) -> Array:
        return probes.in_field(self._A.backward(self._codomain.apply_metric(y)), dtype)

    def _linear(self, x: Array) -> Array:
        return self._back(self._A.forward(x), x.dtype)

    def _constant(self, layout: Layout) -> Array:
        def compute() -> Array:
            probes.verify(self._A, layout)
            return -self._back(self._vector.copy(), layout.dtype)

        return self._cache.get("constant", compute, layout.dtype.kind)

    def _rescaled_constant(self, layout: Layout) -> Array:
        return -self._back(_RESCALED * self._vector, layout.dtype)

    def _term(self, layout: Layout, constant: Array) -> AffineTerm:
        A, N = self._A, self._codomain
        if N.is_euclidean:
            return AffineTerm(constant, A=A)
        if A.matrix() is not None and N.weights is not None:
            return AffineTerm(constant, A=stored(matrices.scaled(A.matrix(), np.sqrt(N.weights))))
        return AffineTerm(constant, composition(times_metric(conjugate_transpose(A), N), A))

    def _stored(self) -> Matrix | None:
        A, N = self._A.matrix(), self._codomain
        if A is None or N.matrix is None:
            return None
        rows = matrices.adjoint(double(A))
        if sp.issparse(A) and not fill.gram_fits(rows):
            return None
        return rows @ (double(A) if N.is_euclidean else N.matrix @ double(A))

    def _solver(self, W: Layout, step: float) -> Map:
        A, (rows, columns) = self._A.matrix(), self._A.shape
        plain = W.is_euclidean and self._codomain.is_euclidean
        if A is None or not plain or rows >= columns or (sp.issparse(A) and not fill.gram_fits(A)):
            return super()._solver(W, step)
        # Woodbury: (Id + sAᴴA)⁻¹ = Id − sAᴴ(Id + sAAᴴ)⁻¹A.
        gram = self._cache.get("gram", lambda: double(A) @ matrices.adjoint(double(A)))
        identity = sp.eye_array(rows, format="csr") if sp.issparse(A) else np.eye(rows)
        solve, L = square.solver(identity + step * gram, hermitian=True), self._A

        def invert(right: Array) -> Array:
            return right - step * L.backward(solve(L.forward(right)))

        def refined(right: Array) -> Array:  # the formula cancels at large steps
            y = invert(right)
            return y + invert(right - y - step * L.backward(L.forward(y)))

        return refined


def _square(matrix: Any, name: str, space: Space | None, **vector: Any) -> tuple[Any, list[Index]]:
    """Return the operator, and the indexes of both its sides and of its vector."""
    A = adapt(matrix, name, domain=space)
    if A.shape[0] != A.shape[1]:
        raise ValueError(f"{name} must be square, not {A.shape[0]}×{A.shape[1]}")
    rows, columns = rows_and_columns(A, name)
    return A, rows + columns + indexes(**vector)


class Quadratic(Builtin):
    """The gradient of ½xᴴPx + Re qᴴx. Its resolvent solves (M + step·P)y = Mx − step·q.

    The factor is kept while the step stands. An operator, and a matrix that would fill in, are
    solved by conjugate gradients to a relative residual of 1e-13.

    Parameters
    ----------
    P : array_like, sparse matrix or operator
        Symmetric positive semidefinite.
    q : array_like
        One entry for each row, or one for all.
    space : Space, optional
        The space of x. Its metric M changes the iteration, not the function.

    Examples
    --------
    >>> objective = hb.Quadratic([[2, 1], [1, 2]], [-3, 3])
    >>> hb.find_zero([objective, hb.Box(lower=0)], [0, 0]).x
    array([1.5, 0. ])
    """

    def __init__(self, P: Any, q: Any = 0.0, *, space: Space | None = None) -> None:
        (P, found), q = _square(P, "P", space, q=q), as_array(q, "q")
        affine = _AffineMap(A := as_map(P), q, "q")
        recipe, definition = partial(Quadratic, P, q, space=P.domain), affine.definition()
        super().__init__(recipe, P.domain, definition, found)
        entries = A.matrix().data if sp.issparse(A.matrix()) else A.matrix()
        rounding = max(epsilon(A.dtype), affine.noise) if entries is None else precision_of(entries)
        try:
            layout = Layout(EUCLIDEAN, A.shape[1:], complex if definition.is_complex else float)
            probes.verify_adjoint(replace(A, backward=A.forward), layout, rounding**0.5)
        except probes.Defect:
            message = "P must be symmetric: pass both triangles, or use MonotoneLinear"
            raise ValueError(message) from None
        affine.check_monotone()


class MonotoneLinear(Builtin):
    """The operator x ↦ Mx + offset, with ⟨Mx, x⟩ ≥ 0; M may be nonsymmetric or skew.

    Its resolvent solves (Id + step·M)y = x − step·offset. The factor is kept while the step
    stands. An operator, and a matrix that would fill in, are solved by SciPy's GCROT.

    Parameters
    ----------
    M : array_like, sparse matrix or operator
        Any square map, not the metric of a space. It needs no adjoint.
    offset : array_like
        One entry for each row, or one for all.
    space : Space, optional
        The space in which M is monotone.

    Examples
    --------
    The saddle point of (x₁ − 1)(x₂ − 2) in a square:

    >>> rotation = hb.MonotoneLinear([[0, 1], [-1, 0]], offset=[-2, 1])
    >>> hb.find_zero([rotation, hb.Box(0, 3)], [0, 0]).x
    array([1., 2.])
    """

    def __init__(self, M: Any, offset: Any = 0.0, *, space: Space | None = None) -> None:
        (M, found), offset = _square(M, "M", space, offset=offset), as_array(offset, "offset")
        affine = _AffineMap(as_map(M), offset, "offset", is_gradient=False)
        recipe = partial(MonotoneLinear, M, offset, space=M.domain)
        super().__init__(recipe, M.domain, affine.definition(), found)
        affine.check_monotone()


class LeastSquares(Builtin):
    """The gradient of ½‖Ax − b‖². Its resolvent solves (M + step·AᴴA)y = Mx + step·Aᴴb.

    The factor, of the smaller of AᴴA and AAᴴ, is kept while the step stands. An operator, and a
    matrix that would fill in, are solved by conjugate gradients.

    Parameters
    ----------
    A : array_like, sparse matrix, operator, or dict of these
        The norm is that of its codomain, Euclidean unless `aslinearoperator` gave it another.
    b : array_like
        One entry for each row, or one for all.
    space : Space, optional
        The space of x. Its metric M changes the iteration, not the function.

    Examples
    --------
    Nonnegative least squares:

    >>> fit = hb.LeastSquares([[1, 0], [1, 1], [0, 1]], [2, 1, -3])
    >>> hb.find_zero([fit, hb.Box(lower=0)], [0, 0]).x
    array([1.5, 0. ])
    """

    def __init__(self, A: Any, b: Any, *, space: Space | None = None) -> None:
        A = adapt_blocks(A, "A", domain=space)
        columns, b = matching_rows(A, b=b), as_array(b, "b")
        if b.ndim and b.size != A.shape[0]:
            raise ValueError(f"A has {A.shape[0]} rows, but b has shape {b.shape}")
        definition = _NormalEquations(as_map(A), b).definition()
        super().__init__(partial(LeastSquares, A, b, space=A.domain), A.domain, definition, columns)
