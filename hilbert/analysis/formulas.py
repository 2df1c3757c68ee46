"""The explicit projectors of Bauschke, Singh and Wang (arXiv 2203.03832), for any n."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import block_diag

from ..arguments import Array
from ..schemes.base import Scheme, checked
from ..schemes.campoy import Campoy
from ..schemes.malitsky_tam import MalitskyTam
from ..schemes.pocs import POCS
from ..schemes.ryu import Ryu
from .frame import CUTOFF, Frame, Shape


def _pinv(matrix: Array) -> Array:
    return scipy.linalg.pinv(matrix, atol=CUTOFF, rtol=0)


def _perp(P: Array) -> Array:
    return np.eye(len(P)) - P


def _meet(P: Array, Q: Array) -> Array:
    """Apply the Anderson–Duffin formula, and round to the nearest projector for the next use."""
    product = 2 * P @ _pinv(P + Q) @ Q
    values, vectors = np.linalg.eigh((product + product.conj().T) / 2)
    basis = vectors[:, values > 0.5]
    return basis @ basis.conj().T


def _join(P: Array, Q: Array) -> Array:
    return _perp(_meet(_perp(P), _perp(Q)))


def intersection_projector(*subspaces: Any, shape: Shape = None) -> Array:
    """Return the projector onto an intersection, by P_{U∩V} = 2P_U(P_U + P_V)†P_V.

    The formula squares angles, so those below 5e-6 count as zero.

    Parameters
    ----------
    *subspaces : Projector or array_like
        Sets, or the matrices of Euclidean projectors.
    shape : int or tuple, optional
        The shape of the points, if no operator knows it.
    """
    frame = Frame.of_subspaces(subspaces, shape)
    return frame.original(reduce(_meet, frame.projectors()))


def sum_projector(*subspaces: Any, shape: Shape = None) -> Array:
    """Return the projector onto a sum, by P_{U+V} = Id − P_{U^⊥∩V^⊥}.

    The parameters and the limit are those of `intersection_projector`.
    """
    frame = Frame.of_subspaces(subspaces, shape)
    return frame.original(reduce(_join, frame.projectors()))


def fixed_point_formula(scheme: Scheme, *, shape: Shape = None) -> Array:
    """Return P_Fix T on subspaces from the fixed-point lemmas, without forming T.

    With Z = ∩Uᵢ and Δ the diagonal, Fix T = lift(Z) ⊕ E, where E is

    - for Ryu, (U₁^⊥ × … × Uₙ₋₁^⊥) ∩ (Δ^⊥ + {0} × … × {0} × Uₙ^⊥);
    - for Malitsky–Tam, ran Ψ ∩ (X × … × X × Uₙ^⊥), with Ψ the partial sums on the Uᵢ^⊥;
    - for Campoy, (U₁^⊥ × … × Uₙ₋₁^⊥) ∩ (Uₙⁿ⁻¹ ∩ Δ)^⊥;
    - for POCS, {0}.
    """
    weights = checked(scheme).lift_weights()
    m = len(weights)
    frame = Frame(scheme.operators, shape, m)
    *first, last = projectors = frame.projectors()
    identity, mean = np.eye(frame.size), np.full((m, m), 1 / m)
    normals = block_diag(*map(_perp, first))
    if isinstance(scheme, Ryu):
        end = block_diag(*[0 * identity] * (m - 1), _perp(last))
        rest = _meet(normals, _join(_perp(np.kron(mean, identity)), end))
    elif isinstance(scheme, MalitskyTam):
        partial_sums = np.kron(np.tri(m), identity) @ normals
        end = block_diag(*[identity] * (m - 1), _perp(last))
        rest = _meet(partial_sums @ _pinv(partial_sums), end)
    elif isinstance(scheme, Campoy):
        rest = _meet(normals, _perp(np.kron(mean, last)))
    elif isinstance(scheme, POCS):
        rest = 0 * identity
    else:
        raise TypeError(
            f"there is no formula for {type(scheme).__name__}; use fixed_point_projector"
        )
    lifted = np.kron(np.outer(weights, weights) / (weights @ weights), reduce(_meet, projectors))
    return frame.original(lifted + rest)
