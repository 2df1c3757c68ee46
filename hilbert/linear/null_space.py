"""The projection onto {x : Ax = b} in a metric M, with products with M and no solve.

With D = diag M and the D-orthogonal projector Π onto ker A, take any solution y. The projection of
x is y + e, where ΠᴴMe = ΠᴴM(x − y) and e ∈ ker A. Conjugate gradients solve that with the
preconditioner ΠBΠᴴ, for an approximation B of M⁻¹ (Gould, Hribar and Nocedal, 2001). SciPy's solver
cannot stop on the error.
"""

from __future__ import annotations

import math

from ..arguments import Array, Map
from ..krylov.lsqr import Spectrum
from ..numerics.matrices import Matrix
from ..numerics.vectors import add_scaled, dot
from ..progress import EPS, Progress, Run, Tolerance, at
from ..result import Status
from ..spaces.layout import Layout
from .dense import DenseRows
from .sparse import SparseRows

METHOD = "stacked-cg"


class NullSpaceMethod:
    """`in_diagonal` is the factor of the equations in the metric diag(`weights`)."""

    def __init__(
        self,
        A: Matrix,
        layout: Layout,
        weights: Array,
        in_diagonal: DenseRows | SparseRows,
        approximate_inverse: Map,
    ) -> None:
        self._A = A
        self._layout = layout
        self._weights = weights
        self._in_diagonal = in_diagonal
        self._approximate_inverse = approximate_inverse
        self._onto_kernel = in_diagonal.projector(None)

    def multipliers(self, u: Array) -> Array:
        """Return v with M⁻¹Aᴴv = u, for a normal u of the set."""
        normal_in_diagonal = self._layout.apply_metric(u.ravel()) / self._weights
        return self._in_diagonal.invert_gram(self._A @ normal_in_diagonal)

    def _reduced(self, gradient: Array) -> Array:
        """Return Πᴴ·gradient."""
        return self._weights * self._onto_kernel(gradient / self._weights)[0]

    def _preconditioned(self, residual: Array) -> Array:
        return self._onto_kernel(self._approximate_inverse(residual))[0]

    def run(self, x: Array, b: Array | None, tolerance: Tolerance) -> Run:
        """Yield iterates, which all solve the equations."""
        layout = self._layout
        flat, least_error, gap = self._in_diagonal.projector(b)(x.ravel())
        y = flat.reshape(x.shape)  # it changes with `flat`
        if gap > tolerance.consistent:
            yield Progress(METHOD, gap, at(y), Status.INFEASIBLE)
            return
        residual = self._reduced(layout.apply_metric(x.ravel() - flat))
        direction = self._preconditioned(residual)
        energy = dot(residual, direction)  # ⟨r, ΠBΠᴴr⟩
        spectrum = Spectrum()
        unit = 0.0  # the factor on B that makes the first Ritz value of BM equal to 1
        while energy > 0:
            image = layout.apply_metric(direction)
            if not (curvature := dot(direction, image)) > 0:
                raise ValueError(f"{layout.space!r} is not positive definite")
            alpha = energy / curvature
            unit = unit or alpha
            add_scaled(flat, alpha, direction)
            residual = self._reduced(add_scaled(residual, -alpha, image))
            following = self._preconditioned(residual)
            beta = max(dot(residual, following), 0.0) / energy
            energy *= beta
            direction = add_scaled(following, beta, direction)

            # ‖error‖²_M ≤ energy/λ, for the least eigenvalue λ = σ² of the preconditioned matrix.
            # Its Lanczos matrix is RᵀR, with 1/√α on the diagonal of R and √(β/α) above.
            spectrum.extend(math.sqrt(unit / alpha), math.sqrt(beta * unit / alpha))
            length = math.sqrt(unit * energy)
            relative = length / tolerance.scale(layout.norm(y))
            is_small = relative <= tolerance.small  # only then is σ worth its cost
            if is_small and (tolerance.met(relative, spectrum.update()) or relative <= EPS):
                error = max(tolerance.error(relative, spectrum.sigma), least_error)
                yield Progress(METHOD, length, at(y), tolerance.final_status(error), error)
                return
            yield Progress(METHOD, length, at(y), None, relative / spectrum.update_seldom())
        yield Progress(METHOD, 0.0, at(y), tolerance.final_status(least_error), least_error)
