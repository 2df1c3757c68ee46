"""The projection onto the solutions of Kx = d by LSQR, restarted from the true residual."""

from __future__ import annotations

import math
from dataclasses import replace

from ..arguments import Array
from ..krylov.lsqr import Spectrum, steps
from ..progress import Progress, Run, Tolerance, at
from ..result import Status
from .constraints import Constraints

# The recurrences have reached the true least residual if they give it to this relative error.
_SETTLED = 0.01
# ‖x‖ costs a pass and changes slowly, so it is measured at this interval.
_RESCALE_EVERY = 16


def lsqr(
    system: Constraints, x0: Array, tolerance: Tolerance, method: str, keeps_basis: bool = True
) -> Run:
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
        cycle = steps(system, x, residual, weighted, length, spectrum, keeps_basis=keeps_basis)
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
