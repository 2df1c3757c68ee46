"""Operators of pyproximal that iterate, restated by the catalogue."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..arguments import Array
from ..numerics.vectors import is_nearly_real
from ..resolvents.approximate import Translation
from ..resolvents.base import Resolvent
from ..resolvents.calculus import add_constant, scale
from ..resolvents.equations import AffineSet
from ..resolvents.linear import LeastSquares, Quadratic
from ..resolvents.proximal import PROJECTIONS, is_indicator, is_translatable, kinds
from .nested import Intersection, resolvent_of_sum


def translated(f: Any, size: int) -> Resolvent | None:
    """Return the same function of `size` entries from the catalogue, if that has it."""
    if not is_translatable(f):
        return None
    own = kinds(f)
    if own & {"AffineSet", "AffineSetProj"}:
        return AffineSet(f.Op, np.ravel(f.b))
    if own & {"GenericIntersectionProx", "GenericIntersectionProj"}:
        is_flat = hasattr(f, "prox")
        return Intersection([_as_set(project, is_flat) for project in f.projections])
    if "Sum" in own:
        return _sum(f)
    if "Quadratic" in own:
        return Quadratic(f.Op, 0.0 if f.b is None else np.ravel(f.b))
    if "L2Convolve" in own:
        return _convolution(f, size)
    fit = (
        scale(LeastSquares(f.Op, np.ravel(f.b)), f.sigma)
        if f.sigma
        else LeastSquares(0 * f.Op, 0.0)
    )
    return fit if f.q is None else add_constant(fit, f.alpha * np.ravel(f.q))


def _as_set(project: Any, is_flat: bool) -> Any:
    """Return a projection as an item of a list. An operator with a `prox` gives it flat points."""
    if kinds(project) & PROJECTIONS:
        return project
    return lambda x: np.reshape(project(x.ravel() if is_flat else x), x.shape)


def _sum(f: Any) -> Resolvent:
    if is_indicator(f):
        return Intersection(f.ops)
    # At one step for all, its parallel method weighs each function.
    is_weighted = f.use_original_tau and f._prox.__name__ == "_more_prox"  # noqa: SLF001
    return resolvent_of_sum(list(map(scale, f.ops, f.w)) if is_weighted else f.ops)


def _convolution(f: Any, size: int) -> Resolvent:
    """Return σ/2·‖h ∗ x − b‖², with x padded by zeros. Its own map lets the padding vary."""
    shape = f.dims or (size,)
    is_real = all(is_nearly_real(np.fft.ifft(spectrum, axis=f.dir)) for spectrum in (f.hf, f.bf))

    def in_field(y: Array) -> Array:
        return (y.real if is_real else y).ravel()

    def normal(x: Array) -> Array:
        spectrum = f.h2f * np.fft.fft(x.reshape(shape), f.nfft, axis=f.dir)
        return in_field(
            f.sigma * np.fft.ifft(spectrum, axis=f.dir).take(range(shape[f.dir]), f.dir)
        )

    P = LinearOperator((size, size), normal, normal, dtype=float if is_real else complex)
    return Quadratic(P, in_field(f.grad(np.zeros(shape).ravel())))


Translation.of = translated
