"""LSQR on the fixed-point equation of a scheme on affine sets, with a fixed few vectors.

There Tz = Lz + b. Every correction lies in ran(Id − L*), which is orthogonal to Fix L because
Fix L* = Fix L. So the limit is that of the plain iteration.
"""

from __future__ import annotations

import math
from functools import partial

from ..arguments import Array, Map
from ..linear.constraints import Constraints
from ..linear.lsqr import Spectrum, steps
from ..numerics.vectors import add_scaled
from ..progress import Progress, Run
from ..schemes.base import SchemeIteration
from .stopping import Monitor

# LSQR resolves small angles last, so it goes this many times further than the tolerance asks.
_CAUTION = 100


def least_squares(T: SchemeIteration, adjoint: Map, z: Array, step: float, monitor: Monitor) -> Run:
    """Yield one iterate for each pair of products; a cycle ends on the true residual."""
    system, spectrum = _Displacement(T.linear_part(), adjoint, step), Spectrum()
    tolerance, previous, method = monitor.tolerance, math.inf, f"{T.name}+lsqr"
    while True:
        at = T.evaluate(z, step)
        residual = at.residual
        status = monitor.judge(at, stuck=residual >= previous / 2)
        yield Progress(method, residual, at.vectors, status, monitor.error, step, at.move)
        if status is not None:
            return
        if residual == 0:
            continue
        z, u, previous, scale = z.copy(), [-at.move], residual, monitor.scale
        del at
        for estimate, angle in steps(system, z, u, u, residual, spectrum):
            relative = estimate / scale
            cautious = _CAUTION * relative
            if tolerance.met(cautious, spectrum.sigma) and tolerance.met(
                cautious, spectrum.update()
            ):
                break
            if relative <= tolerance.floor / 4 or angle <= tolerance.parallel:
                break
            error = tolerance.error(relative, spectrum.update_seldom())
            yield Progress(method, estimate, partial(_vectors, T, z, step), None, error, step)
        monitor.observe(spectrum.update())


def _vectors(T: SchemeIteration, z: Array, step: float) -> tuple[Array, Array]:
    return T.evaluate(z, step).vectors()


class _Displacement(Constraints):
    """The system with K = L − Id."""

    def __init__(self, linear: SchemeIteration, adjoint: Map, step: float) -> None:
        super().__init__(linear.governing, [])
        self._linear_part, self._adjoint, self._step = linear, adjoint, step

    def forward(self, v: Array, factor: float, old: list[Array]) -> list[Array]:
        return [add_scaled(self._linear_part.evaluate(v, self._step).move, factor, old.pop())]

    def adjoint(self, blocks: list[Array], factor: float, old: Array) -> Array:
        return add_scaled(self._adjoint(blocks[0]), factor, old)
