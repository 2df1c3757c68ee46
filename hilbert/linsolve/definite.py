"""Whether the Hermitian part of a matrix is positive semidefinite, whatever its units."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..arguments import Array
from ..krylov.lanczos import ritz_range
from ..numerics import matrices
from ..numerics.matrices import Matrix
from ..numerics.vectors import double, gaussian, precision_of, seeded
from ..progress import EPS
from . import factor
from .cost import factor_cost

# Matrices are often semidefinite only to the digits that were printed, or to single precision.
PRINTED = 2e-7
# The sums that form an entry leave this many rounding errors, or fewer where digits are scarce.
_ROUNDINGS, _SINGLE_ROUNDINGS = 10, 4
# Where a factor would fill in, the graph expands, and these steps reach the end of the spectrum.
_LANCZOS_STEPS = 100


def is_semidefinite(A: Matrix, may_factor: bool = True) -> bool:
    """Tell whether a small relative change of each entry can make Re xᴴAx ≥ 0 for all x."""
    if not (largest := float(abs(A).max()) if A.size else 0.0):
        return True
    A = matrices.fastest(A)
    precision = precision_of(A.data if sp.issparse(A) else A)
    share = max(PRINTED, _ROUNDINGS * precision)
    sizes = np.abs(A.diagonal()).astype(float)
    # An entry may have come from sums as large as any. In double precision, `share` covers their
    # errors unless the entry is tiny.
    floor = _ROUNDINGS**2 * EPS * largest
    floors = np.where(sizes <= floor, floor, 0.0)
    if precision > EPS:
        floors = (
            _SINGLE_ROUNDINGS
            * precision
            * largest
            * np.sqrt(np.maximum((A != 0) @ (1.0 + 0 * sizes), 1))
        )
    # Any scaling gives enough slack. This one keeps a row with a tiny diagonal and a skew part,
    # as in a saddle point, from giving its neighbours too much.
    A = double(A)
    ones = np.ones(sizes.size)
    root = (sizes + floors + abs(A - matrices.adjoint(A)) @ ones / 2) ** -0.5
    A = matrices.scaled(A, root, root)
    slack = share * (abs(A) @ ones + ones @ abs(A)) / 2 + floors * root**2
    shift = matrices.diagonal(slack) if sp.issparse(A) else np.diag(slack)
    H = (A + matrices.adjoint(A)) / 2 + shift
    # Gershgorin's theorem. A stiffness matrix meets it in its own units, where rows sum to 0.
    if any((_surplus(H, units) >= 0).all() for units in (ones, 1 / root)):
        return True
    if may_factor and (not sp.issparse(H) or factor_cost(H).cheap):
        try:
            return factor.cholesky(H, least_pivot=0.0) is not None
        except np.linalg.LinAlgError:
            return False
        except MemoryError:
            pass
    return ritz_range(H.__matmul__, gaussian(seeded(), root.size, H.dtype), _LANCZOS_STEPS)[0] >= 0


def is_diagonally_dominant(M: Matrix) -> bool:
    """Tell whether Taussky's theorem shows a sparse Hermitian matrix to be positive definite.

    No row may have more off its diagonal than on it, and each connected part needs one with less.
    """
    shares = _surplus(M, np.ones(M.shape[0])) / M.diagonal().real
    if shares.min() < -_ROUNDINGS * EPS:
        return False
    count, parts = connected_components(abs(M), directed=False)
    return bool(np.bincount(parts, shares > PRINTED, count).all())


def _surplus(H: Matrix, units: Array) -> Array:
    """Return each diagonal entry minus the moduli of the rest of its row, for scaled columns."""
    return 2 * H.diagonal().real * units - abs(H) @ units
