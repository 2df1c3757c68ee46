"""Operators of pyproximal that iterate, restated by the catalogue."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from ..arguments import Array
from ..numerics.vectors import is_nearly_real
from ..resolvents.approximate import Equivalent
from ..resolvents.base import Resolvent
from ..resolvents.calculus import add_constant, scale
from ..resolvents.equations import AffineSet
from ..resolvents.linear import LeastSquares, Quadratic
from ..resolvents.proximal import PROJECTIONS, has_equivalent, is_indicator, kinds
from .nested import Intersection, resolvent_of_sum


def equivalent(f: Any, size: int) -> Resolvent | None:
    """Return the same function of `size` entries from the catalogue, if that has it."""
    if not has_equivalent(f):
        return None
    own = kinds(f)
    if own & {"AffineSet", "AffineSetProj"}:
        return AffineSet(f.Op, np.ravel(f.b).squeeze())
    if own & {"GenericIntersectionProx", "GenericIntersectionProj"}:
        is_flat = hasattr(f, "prox")
        return Intersection([_as_set(project, is_flat) for project in f.projections])
    if "Sum" in own:
        return _sum(f)
    if "Quadratic" in own:
        return Quadratic(f.Op, 0.0 if f.b is None else np.ravel(f.b))
    if "L2Convolve" in own:
        return _convolution(f, size)
    # What is left is L2: σ/2·‖Op·x − b‖² + α⟨q, x⟩.
    fit = (
        scale(LeastSquares(f.Op, np.ravel(f.b)), f.sigma)
        if f.sigma
        else LeastSquares(0 * f.Op, 0.0)
    )
    return fit if f.q is None else add_constant(fit, f.alpha * np.ravel(f.q))


def _as_set(project: Any, is_flat: bool) -> Any:
    """Wrap a plain projection function, which the class with a `prox` calls on flat points."""
    if kinds(project) & PROJECTIONS:
        return project
    return lambda x: np.reshape(project(x.ravel() if is_flat else x), x.shape)


def _sum(f: Any) -> Resolvent:
    if is_indicator(f):
        return Intersection(f.ops)
    # With use_original_tau, its parallel method gives the proximal map of Σwᵢfᵢ, not of Σfᵢ.
    is_weighted = f.use_original_tau and f._prox.__name__ == "_more_prox"  # noqa: SLF001
    return resolvent_of_sum(list(map(scale, f.ops, f.w)) if is_weighted else f.ops)


def _convolution(f: Any, size: int) -> Resolvent:
    """Return the gradient of σ/2·‖h ∗ x − b‖², with x padded by zeros.

    pyproximal's own map also minimises over the padding.
    """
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


Equivalent.of = equivalent
