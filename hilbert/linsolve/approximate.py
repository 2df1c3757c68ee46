"""A user's preconditioner: a fixed linear approximation of the inverse of a matrix."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arguments import Array, as_array
from ..numerics.foreign import is_operator
from ..numerics.vectors import by_parts, dot, double, gaussian, seeded

# Even in single precision, rounding leaves a linear map far less than this relative defect.
_NOT_ROUNDING = 1e-3


class LocalMap:
    """What the user has given, as a function on flat vectors whose results are checked."""

    def __init__(self, given: Any, order: int) -> None:
        if hasattr(given, "aspreconditioner"):  # a multigrid hierarchy of pyamg
            given = given.aspreconditioner()
        if hasattr(given, "shape") and tuple(given.shape) != (order, order):
            raise ValueError(f"preconditioner must be {order}×{order}, not {given.shape}")
        if is_operator(given):
            self._apply = given.matvec
        elif hasattr(given, "shape"):
            self._apply = given.__matmul__
        elif callable(given):
            self._apply = given
        else:
            kind = type(given).__name__
            raise TypeError(f"preconditioner must be a callable or an operator, not {kind}")
        # pyamg takes only vectors of its own precision.
        own = getattr(given, "dtype", None)
        self._single = own if own in (np.float32, np.complex64) else None

    def __call__(self, r: Array) -> Array:
        argument = np.array(double(r))
        if self._single is not None and np.can_cast(r.dtype, self._single, "same_kind"):
            argument = argument.astype(self._single)
        z = as_array(self._apply(argument), "the result of preconditioner")
        if z.size != r.size:
            raise ValueError(f"preconditioner returned {z.size} entries for {r.size}")
        return double(z).reshape(r.shape)


class ApproximateInverse:
    """It must be linear. For a `definite` matrix, every call checks that it is too.

    Under MPI, `order` is the length of this rank's part, and `inner` sums over all ranks.
    """

    def __init__(
        self,
        given: Any,
        order: int,
        dtype: Any,
        definite: bool = True,
        inner: Callable[[Array, Array], float] = dot,
    ) -> None:
        self._call = LocalMap(given, order)
        self._definite = definite
        self._inner = inner
        self._is_complex = np.dtype(dtype).kind == "c"
        self._check_linear(order)

    def __call__(self, r: Array) -> Array:
        z = self._call(r) if self._is_complex else by_parts(self._call, r)
        if self._definite and not self._inner(r, z) > 0 and self._inner(r, r) > 0:
            raise ValueError(
                "preconditioner is not positive definite: ⟨r, Br⟩ ≤ 0 for some r; if the matrix is "
                "singular, build it for the matrix plus a mass matrix"
            )
        return z

    def _check_linear(self, order: int) -> None:
        u, v = gaussian(seeded(), (2, order), complex if self._is_complex else float)
        image = self(u - 2 * v)
        defect = image - self(u) + 2 * self(v)
        if not self._inner(defect, defect) < _NOT_ROUNDING**2 * self._inner(image, image):
            raise ValueError(
                "preconditioner is not a fixed linear map other than 0; use a set number of cycles "
                "or sweeps from a zero start, and no Krylov method or stopping test"
            )
