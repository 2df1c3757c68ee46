"""LSQR (Paige and Saunders) for the solution of Kx = d nearest to x₀.

SciPy's lacks a space's inner product and a stop on the error; this one has both.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg

from ..arguments import Array
from ..numerics.vectors import add_scaled
from ..progress import Progress, Run, Tolerance, at
from ..result import Status
from .constraints import Constraints
from .gram_schmidt import orthogonalise

# Up to this dimension the basis is kept and reorthogonalised, so that the solve ends in at most
# that many steps however ill-conditioned it is.
_KEEP_BASIS_UP_TO = 1500
# A vector that shrank this much is projected again. Its rounding errors across the first or last
# set would otherwise be divided by the angle twice.
_CANCELLED = 0.05
# The recurrences have reached the true least residual if they give it to this relative error.
_SETTLED = 0.01
# ‖x‖ costs a pass and changes slowly, so it is measured at this interval.
_RESCALE_EVERY = 16


def lsqr(system: Constraints, x0: Array, tolerance: Tolerance, method: str) -> Run:
    """Yield iterates; the last has a status, judged on the true residual."""
    noise = max([tolerance.noise, *(rows.noise for rows in system.equations)])
    tolerance = replace(tolerance, noise=noise)
    x, spectrum, previous, settled_at = x0, Spectrum(), math.inf, None
    while True:
        x = system.start(x)
        residual = system.residual(x)
        length, weighted = system.measure(residual)
        if not math.isfinite(length):
            raise ValueError("an operator returned NaN or infinity")
        scale = tolerance.scale(system.layout.norm(x))
        relative, sigma = length / scale, spectrum.update()
        error, status = tolerance.error(relative, sigma), None
        if relative <= tolerance.floor or (previous < math.inf and tolerance.met(relative, sigma)):
            status = tolerance.final_status(error)
        elif settled_at is not None and abs(length - settled_at) <= _SETTLED * length:
            # What is left of the residual is normal to the range of K.
            error = tolerance.error(relative * min(1, tolerance.parallel / sigma), sigma)
            consistent = relative <= tolerance.consistent
            status = tolerance.final_status(error) if consistent else Status.INFEASIBLE
        elif length > previous / 2:
            status = tolerance.final_status(error)
        if status is Status.CONVERGED and system.unweighted(residual, x0, x) > tolerance.limit:
            status, error = Status.STALLED, math.inf
        yield Progress(method, length, at(x), status, error)
        if status is not None:
            return

        previous, settled_at = length, None
        cycle = steps(system, x, residual, weighted, length, spectrum)
        for k, (length, angle) in enumerate(cycle):
            if k % _RESCALE_EVERY == 0:
                scale = tolerance.scale(system.layout.norm(x))
            relative = length / scale
            if relative <= tolerance.floor / 4 or (
                tolerance.met(relative, spectrum.sigma)
                and tolerance.met(relative, spectrum.update())
            ):
                break
            if angle <= tolerance.parallel:
                settled_at = length
                break
            yield Progress(
                method, length, at(x), None, tolerance.error(relative, spectrum.update_seldom())
            )


def steps(
    system: Constraints,
    x: Array,
    u: list[Array],
    weighted: list[Array],
    beta: float,
    spectrum: Spectrum,
    enough: float = 0.0,
) -> Iterator[tuple[float, float]]:
    """Update x in place; yield ‖r‖ and ‖K*r‖/‖r‖ from the recurrences, until ‖r‖ is `enough`.

    To save two passes, u keeps its length β, and the search direction is `stretch` times w.
    """
    layout, size = system.layout, system.layout.size
    v = system.tidy_direction(system.adjoint(weighted, 0.0, x))
    length = layout.norm(v)
    alpha, phi_bar = length / beta, beta
    if alpha <= 1e-15:
        yield beta, 0.0
        return
    v /= length
    del weighted
    w, stretch, rho_bar, kept = v.copy(), 1.0, alpha, 0
    basis = np.empty((2 * size + 2 if size <= _KEEP_BASIS_UP_TO else 0, *x.shape), x.dtype)
    spectrum.restart()
    while True:
        u = system.forward(v, -alpha / beta, u)
        beta, weighted = system.measure(u)
        if beta < _CANCELLED:
            system.tidy_residual(u)
            beta, weighted = system.measure(u)
        if not math.isfinite(beta):
            raise ValueError("an operator returned NaN or infinity")
        rho = math.hypot(rho_bar, beta)
        cosine, sine = rho_bar / rho, beta / rho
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
        theta, rho_bar = sine * alpha, -cosine * alpha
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
        self._entries, self._seen = [], 0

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
