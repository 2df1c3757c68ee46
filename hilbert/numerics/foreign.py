"""Products with SciPy's and PyLops's operators, made safe and uniform."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array, floating
from .vectors import all_finite, by_parts, double


def is_operator(value: object) -> bool:
    """Tell an operator that is known by its products."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


def stored_matrix(operator: Any) -> Any:
    """Return the matrix behind a plain PyLops `MatrixMult` or SciPy wrapper, or None."""
    if type(operator).__name__ not in ("MatrixMult", "MatrixLinearOperator"):
        return None
    matrix = getattr(operator, "A", None)
    return matrix if getattr(matrix, "shape", None) == tuple(operator.shape) else None


class Products:
    """An operator's `matvec` and `rmatvec` on flat vectors, with fresh, checked results.

    The operators may overwrite or return their argument, and may drop imaginary parts.
    """

    def __init__(self, operator: Any, name: str, methods: Any = None) -> None:
        self.operator, self.name = operator, name
        self._methods = operator if methods is None else methods
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self.dtype = floating(getattr(operator, "dtype", None))
        self.real_linear = not getattr(operator, "clinear", True)

    def forward(self, x: Array) -> Array:
        """Return Ax."""
        return self._apply("matvec", self.shape[0], x)

    def backward(self, y: Array) -> Array:
        """Return Aᴴy."""
        return self._apply("rmatvec", self.shape[1], y)

    def _apply(self, method: str, size: int, x: Array) -> Array:
        call = partial(self._call, method, size)
        if self.real_linear:
            return call(x.copy())
        if self.dtype.kind == "c":
            return call(x.astype(np.result_type(x, 1j)))
        return by_parts(call, x if x.dtype.kind == "c" else x.copy())

    def _call(self, method: str, size: int, scratch: Array) -> Array:
        try:
            output = getattr(self._methods, method)(scratch)
        except (NotImplementedError, AttributeError) as error:
            if method == "matvec":
                raise
            raise ValueError(
                f"{self.name} has no adjoint: define its rmatvec, the product with Aᴴ"
            ) from error
        output = np.array(output)
        if output.size != size or output.dtype.kind not in "iufc":
            raise ValueError(
                f"{method} of {self.name} returned shape {output.shape}, not {size} numbers"
            )
        output = double(output).reshape(size)
        if not all_finite(output) and all_finite(scratch):
            raise ValueError(f"{method} of {self.name} returned NaN or infinity")
        return output
