"""Linear rates of T_λ = (1 − λ)Id + λT, from dense matrices."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from ..arguments import Array, as_array, positive
from ..schemes.base import Scheme
from ..schemes.campoy import Campoy
from .frame import CUTOFF, Frame, Shape
from .matrices import Linearised


def _moving_part(scheme: Scheme, shape: Shape) -> Array:
    """Return L on the complement of Fix L, which it leaves invariant."""
    linear = Linearised(scheme, shape)
    basis = linear.bases[1]
    return basis.conj().T @ linear.orthonormal @ basis


def _relaxations(relaxation: Any) -> Array:
    values = as_array(relaxation, "relaxation")
    if values.dtype.kind == "c" or (values < 0).any():
        raise ValueError(f"relaxation must be real and at least 0, not {relaxation}")
    return values.astype(float)


def _radius(eigenvalues: Array, relaxation: Any) -> Any:
    return np.abs(1 + np.multiply.outer(relaxation, eigenvalues - 1)).max(axis=-1, initial=0.0)


def rate_bounds(scheme: Scheme, relaxation: Any, *, shape: Shape = None) -> tuple[Any, Any]:
    """Return the spectral radius and the norm of T_λ − P_Fix T.

    The first is the asymptotic rate of convergence, and the second bounds every single step.

    Parameters
    ----------
    scheme : Scheme
        For example ``Ryu(sets)``.
    relaxation : float or array_like
        λ, which may exceed 1. The results have its shape.
    shape : int or tuple, optional
        The shape of the points, if no operator knows it.

    Examples
    --------
    On two lines at 60°, plain POCS shrinks the error by cos²60° in each sweep:

    >>> scheme = hb.POCS([hb.Range([1, 0]), hb.Range([1, 3**0.5])])
    >>> np.array(hb.analysis.rate_bounds(scheme, 2 / 3))
    array([0.25, 0.5 ])
    """
    grid, L = _relaxations(relaxation), _moving_part(scheme, shape)
    identity, norms = np.eye(len(L)), np.zeros(grid.size)
    batch = max(1, 1_000_000 // max(L.size, 1))
    for start in range(0, grid.size if L.size else 0, batch):
        relaxed = identity + np.multiply.outer(grid.ravel()[start : start + batch], L - identity)
        norms[start : start + batch] = np.linalg.svd(relaxed, compute_uv=False)[:, 0]
    radius = _radius(np.linalg.eigvals(L), grid)
    return (radius, norms.reshape(grid.shape)) if grid.ndim else (float(radius), float(norms[0]))


def best_relaxation(scheme: Scheme, *, upper: float = 0.99, shape: Shape = None) -> float:
    """Return the λ in (0, `upper`] with the least spectral radius, which is convex in λ."""
    upper = positive(upper, "upper")
    eigenvalues = np.linalg.eigvals(_moving_part(scheme, shape))
    inside = minimize_scalar(
        lambda value: _radius(eigenvalues, value), bounds=(0, upper), options={"xatol": 1e-9}
    )
    return upper if _radius(eigenvalues, upper) <= inside.fun else float(inside.x)


def predicted_iterations(
    scheme: Scheme, relaxation: float, rtol: float = 1e-8, *, shape: Shape = None
) -> float:
    """Return ⌈log rtol / log ρ⌉ for the spectral radius ρ; infinity if ρ ≥ 1.

    That many plain iterations shrink the error by `rtol`, up to a transient.
    """
    relaxation, rtol = positive(relaxation, "relaxation"), positive(rtol, "rtol")
    radius = _radius(np.linalg.eigvals(_moving_part(scheme, shape)), relaxation)
    if radius >= 1 - 1e-14:
        return math.inf
    return max(1, math.ceil(math.log(rtol) / math.log(radius))) if radius else 1


def campoy_rate(scheme: Campoy, relaxation: Any, *, shape: Shape = None) -> Any:
    """Return √(1 − 4λ(1 − λ)(1 − c²)), the rate of Campoy's scheme on subspaces, for λ ≤ 1.

    Here c² is the largest eigenvalue below 1 of Pₙ·mean(P₁, …, Pₙ₋₁)·Pₙ. So λ = ½ is best.
    """
    if not isinstance(scheme, Campoy):
        raise TypeError(f"scheme must be Campoy(sets), not {scheme!r}")
    grid = _relaxations(relaxation)
    if (grid > 1).any():
        raise ValueError("the closed form holds for relaxation ≤ 1; use rate_bounds beyond")
    *first, last = Frame(scheme.operators, shape).projectors()
    values = np.linalg.eigvalsh(last @ np.mean(first, axis=0) @ last)
    cosine_squared = values[values < 1 - CUTOFF / 100].max(initial=0.0)
    rate = np.sqrt(1 - 4 * grid * (1 - grid) * (1 - cosine_squared))
    return rate if grid.ndim else float(rate)
