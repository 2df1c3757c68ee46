"""Terms on the lifted unknown (x, y₁, …, yₘ), where yⱼ stands for √wⱼ·Lⱼx, with wⱼ = 1/‖Lⱼ‖².

The norm is the stated bound, or a short estimate. In these unknowns, ΣAᵢ + ΣLⱼ*BⱼLⱼ is a sum of
operators with resolvents: each Aᵢ on x, the Bⱼ on the yⱼ, and the normal cone of the graph {yⱼ =
√wⱼ·Lⱼx}.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..arguments import Array, Map
from ..errors import blamed, blaming
from ..krylov.square import RESIDUAL, Krylov
from ..linear.probes import in_field
from ..linsolve.solver import LinearSolver
from ..linsolve.system import LinearSystem, Weights
from ..numerics.vectors import double
from ..spaces import metric
from ..spaces.layout import Layout
from ..spaces.product import ProductLayout, join
from .inexact import InnerState
from .mapped import ComposedTerm, ForwardTerm
from .prepared import Prepared, Step

# Any weight gives the same solution, so this many Lanczos steps serve for ‖Lⱼ‖.
_NORM_STEPS = 7
# An inexact projection leaves at most this share of the residual of the last one.
_LEAST_GAIN = 0.5


class Lifting:
    """The lifted space of some composed terms."""

    def __init__(self, composed: Sequence[ComposedTerm], X: Layout) -> None:
        self.composed = list(composed)
        self.X = X
        self.layout = ProductLayout([X, *(L.codomain for L in composed)])
        norms = (L.stated_norm or L.estimated_norm(_NORM_STEPS) or 1.0 for L in composed)
        self.roots = [1 / norm for norm in norms]  # the √wⱼ

    def images(self, x: Array) -> list[Array]:
        """Return the √wⱼ·Lⱼx."""
        return [root * L.apply(x) for L, root in zip(self.composed, self.roots, strict=True)]

    def joined(self, x: Array, images: Sequence[Array]) -> Array:
        """Return the lifted vector with these blocks."""
        return join([x, *images]).astype(self.layout.dtype, copy=False)


class LiftedResolvent(Prepared):
    """A on x. With `carries_B`, also Bⱼ on yⱼ, whose resolvent there has the step divided by wⱼ."""

    def __init__(self, A: Prepared, lifting: Lifting, carries_B: bool) -> None:
        super().__init__(lifting.layout)
        self.A = A
        self.label = A.label
        self.carries_B = carries_B
        self._lifting = lifting
        self._B = [blamed(L.B.resolve, L.label) for L in lifting.composed if carries_B]
        carried = lifting.composed if carries_B else []
        self.is_set = (A.is_set or A.is_zero) and all(L.is_set for L in carried)

    def resolve(self, v: Array, step: Step) -> Array:
        lifting = self._lifting
        x, *images = lifting.layout.split(v)
        for j, B in enumerate(self._B):
            root = lifting.roots[j]
            images[j] = root * B(images[j] / root, step / root**2)
        return lifting.joined(self.A.resolve(x, step), images)


class LiftedForward(ForwardTerm):
    """A forward term on x."""

    def __init__(self, term: ForwardTerm, lifting: Lifting) -> None:
        self.term = term
        self.label = term.label
        self.layout = lifting.layout
        self._lifting = lifting

    def apply(self, v: Array) -> Array:
        x, *images = self._lifting.layout.split(v)
        return self._lifting.joined(self.term.apply(x), list(map(np.zeros_like, images)))

    def lipschitz(self) -> float:
        return self.term.lipschitz()


class Graph(Prepared):
    """The subspace {yⱼ = √wⱼ·Lⱼx}.

    For the metrics M of x and Nⱼ of yⱼ, its projector solves

        (M + ΣwⱼLⱼᴴNⱼLⱼ)x⁺ = Mx + Σ√wⱼLⱼᴴNⱼyⱼ

    by a factor if that is cheap. Otherwise conjugate gradients need few steps, since M⁻¹ times that
    matrix has its spectrum between 1 and about 1 + m.
    """

    is_set = is_flat = is_linear = is_affine = True

    def __init__(self, lifting: Lifting) -> None:
        super().__init__(lifting.layout)
        self.label = " and ".join(L.label for L in lifting.composed)
        self._lifting = lifting
        self._state = InnerState()
        self._solve = self._by_factor() or self._by_iteration()

    def resolve(self, v: Array, step: Step) -> Array:
        """Solve for the correction of a point of the graph: the last answer, or (x, √wⱼLⱼx)."""
        lifting = self._lifting
        X = lifting.X
        state = self._state
        x, *images = map(double, lifting.layout.split(v))
        with blaming(self.label):
            near, *near_images = state.last if state.error and state.last else self._over(x)
            misses = [y - known for y, known in zip(images, near_images, strict=True)]
            residual = X.apply_metric(x - near).ravel() + self._transposed(misses)
            if state.error and isinstance(self._solve, Krylov):
                norm = X.coordinates.norm
                share = state.error * norm(X.apply_metric(x)) / (norm(residual) or 1.0)
                change = self._solve.corrected(residual, None, min(share or 1.0, _LEAST_GAIN))
            else:
                change = self._solve(residual)
            state.last = self._over(near + change.reshape(X.shape))
        return lifting.joined(state.last[0], state.last[1:])

    def _over(self, x: Array) -> list[Array]:
        return [x, *self._lifting.images(x)]

    def _transposed(self, images: Sequence[Array]) -> Array:
        """Return Σ√wⱼLⱼᴴNⱼyⱼ as a flat vector."""
        lifting = self._lifting
        first, *others = (
            root * in_field(L.L.backward(L.codomain.apply_metric(y).ravel()), lifting.X.dtype)
            for L, root, y in zip(lifting.composed, lifting.roots, images, strict=True)
        )
        return sum(others, first)

    def _times_matrix(self, x: Array) -> Array:
        return self._lifting.X.apply_metric(x) + self._transposed(self._lifting.images(x))

    def _by_factor(self) -> Map | None:
        lifting = self._lifting
        X = lifting.X
        weights = []
        for L, root in zip(lifting.composed, lifting.roots, strict=True):
            Y = L.codomain
            if not L.L.is_stored or Y.weights is None or Y.dtype.kind != X.dtype.kind:
                return None
            weights.append(root**2 * Y.weights)
        inverse = metric.approximate_inverse(X.space)
        if X.matrix is None or (inverse and inverse.is_given):
            return None
        try:
            system = LinearSystem(
                double(X.matrix), [double(L.L.matrix()) for L in lifting.composed]
            )
            if not system.cost.cheap:
                return None
            solver = LinearSolver(system)
            solver.update(Weights(1.0, 0.0, weights))
        except MemoryError:
            return None
        return partial(solver.refine, self._times_matrix, rtol=RESIDUAL)

    def _by_iteration(self) -> Krylov:
        X = self._lifting.X
        inverse = metric.approximate_inverse(X.space)
        return Krylov(
            self._times_matrix,
            hermitian=True,
            noise=max(L.noise_of_map for L in self._lifting.composed),
            precondition=inverse.apply if inverse else None if X.is_euclidean else X.solve_metric,
            space=X.coordinates,
        )

    def noise(self) -> float:
        return RESIDUAL if isinstance(self._solve, Krylov) else 0.0

    def inner_solves(self) -> list[InnerState]:
        return [self._state] if isinstance(self._solve, Krylov) else []
