"""Angles between subspaces."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arguments import Array
from .frame import CUTOFF, Frame, Shape


def principal_angles(U: Any, V: Any, *, shape: Shape = None) -> Array:
    """Return the min(dim U, dim V) principal angles in radians, in ascending order.

    Their cosines are the singular values of P_U P_V. Sines are computed too, so that small angles
    keep their accuracy.

    Parameters
    ----------
    U, V : Projector or array_like
        Sets, or the matrices of Euclidean projectors.
    shape : int or tuple, optional
        The shape of the points, if no operator knows it.
    """
    small, large = sorted(
        Frame.of_subspaces([U, V], shape).projectors(), key=lambda P: P.trace().real
    )
    values, vectors = np.linalg.eigh(small)
    basis = vectors[:, values > 0.5]
    cosines = np.linalg.svd(large @ basis, compute_uv=False)
    sines = np.linalg.svd(basis - large @ basis, compute_uv=False)[::-1]
    return np.arctan2(sines, cosines)


def friedrichs_angle(U: Any, V: Any, *, shape: Shape = None) -> float:
    """Return the least nonzero principal angle, or π/2 if one subspace contains the other.

    Its cosine is ‖P_U P_V − P_{U∩V}‖. The parameters are those of `principal_angles`.
    """
    angles = principal_angles(U, V, shape=shape)
    return float(angles[angles > CUTOFF].min(initial=np.pi / 2))
