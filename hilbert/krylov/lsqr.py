"""LSQR (Paige and Saunders) for the solution of Kx = d nearest to x₀.

SciPy's lacks a space's inner product and a stop on the error; this one has both.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy.linalg

from ..arguments import Array
from ..deadline import check_time
from ..numerics.vectors import add_scaled
from .basis import InnerProductSpace, orthogonalise

# Up to this dimension the basis is kept and reorthogonalised, so that the solve ends in at most
# that many steps however ill-conditioned it is.
_KEEP_BASIS_UP_TO = 1500
# A vector that shrank this much is projected again. Its rounding errors across the first or last
# set would otherwise be divided by the angle twice.
_CANCELLED = 0.05


class LeastSquaresSystem(Protocol):
    """A map K whose images are lists of blocks, with the tidying that keeps LSQR accurate."""

    @property
    def layout(self) -> InnerProductSpace:
        """The space of the unknown."""

    def forward(self, v: Array, factor: float, old: list[Array]) -> list[Array]:
        """Return Kv + factor·old."""

    def adjoint(self, blocks: list[Array], factor: float, old: Array) -> Array:
        """Return K*u + factor·old, for blocks u that `measure` has weighted."""

    def measure(self, blocks: list[Array]) -> tuple[float, list[Array]]:
        """Return the length of a residual, and its blocks with the preconditioners applied."""

    def tidy_residual(self, blocks: list[Array]) -> None:
        """Remove the rounding errors of a residual that `adjoint` would not."""

    def tidy_direction(self, v: Array) -> Array:
        """Remove the rounding errors of a direction that `forward` would not."""


def steps(
    system: LeastSquaresSystem,
    x: Array,
    u: list[Array],
    weighted: list[Array],
    beta: float,
    spectrum: Spectrum,
    enough: float = 0.0,
    keeps_basis: bool = True,
) -> Iterator[tuple[float, float]]:
    """Update x in place; yield ‖r‖ and ‖K*r‖/‖r‖ from the recurrences, until ‖r‖ is `enough`.

    To save two passes, u keeps its length β, and the search direction is `stretch` times w.
    """
    layout = system.layout
    size = system.layout.size
    v = system.tidy_direction(system.adjoint(weighted, 0.0, x))
    length = layout.norm(v)
    alpha = length / beta
    phi_bar = beta
    if alpha <= 1e-15:
        yield beta, 0.0
        return
    v /= length
    del weighted
    w = v.copy()
    stretch = 1.0
    rho_bar = alpha
    kept = 0
    basis = np.empty(
        (2 * size + 2 if keeps_basis and size <= _KEEP_BASIS_UP_TO else 0, *x.shape), x.dtype
    )
    spectrum.restart()
    while True:
        check_time()
        u = system.forward(v, -alpha / beta, u)
        beta, weighted = system.measure(u)
        if beta < _CANCELLED:
            system.tidy_residual(u)
            beta, weighted = system.measure(u)
        if not math.isfinite(beta):
            raise ValueError("an operator returned NaN or infinity")
        rho = math.hypot(rho_bar, beta)
        cosine = rho_bar / rho
        sine = beta / rho
        add_scaled(x, stretch * cosine * phi_bar / rho, w)
        phi_bar *= sine
        if phi_bar < enough:  # the last step needs no product with K*
            spectrum.extend(rho, 0.0)
            yield phi_bar, math.inf
            return
        if kept < len(basis):
            basis[kept] = v
            kept += 1
        length = 0.0
        if beta > 0:
            v = system.adjoint(weighted, -beta * beta, v)
            length = float(orthogonalise(layout, basis[:kept], v)[-1])
            if length < _CANCELLED * beta:
                v = system.tidy_direction(v)
                length = layout.norm(v)
        alpha = length / beta if beta else 0.0
        theta = sine * alpha
        rho_bar = -cosine * alpha
        spectrum.extend(rho, theta)
        yield phi_bar, abs(rho_bar)
        v *= 1 / length
        stretch *= -theta / rho
        if not 1e-3 < abs(stretch) < 1e3:
            w *= stretch
            stretch = 1.0
        add_scaled(w, 1 / stretch, v)


class Spectrum:
    """The least singular value met so far, from LSQR's bidiagonal factor."""

    def __init__(self) -> None:
        self.sigma = 1.0
        self._entries: list[float] = []
        self._seen = 0

    def restart(self) -> None:
        """Begin a new factor."""
        self._entries = []
        self._seen = 0

    def extend(self, rho: float, theta: float) -> None:
        self._entries += rho, theta

    def update(self) -> float:
        if len(self._entries) > self._seen:
            self._seen = len(self._entries)
            # The singular values are the positive eigenvalues of the Golub–Kahan form.
            middle = self._seen // 2
            least = scipy.linalg.eigvalsh_tridiagonal(
                np.zeros(self._seen), np.array(self._entries[:-1]), "i", (middle, middle)
            )
            self.sigma = min(self.sigma, max(float(least[0]), 1e-300))
        return self.sigma

    def update_seldom(self) -> float:
        return self.update() if len(self._entries) >= 2 * self._seen else self.sigma
