"""Products with SciPy's and PyLops's operators, made safe and uniform."""

from __future__ import annotations

import contextlib
from functools import partial
from typing import Any

import numpy as np

from ..arguments import Array, Map, floating
from .cache import Cache
from .vectors import RESCALED, all_finite, by_parts, double, gaussian, is_nearly_real, seeded

PRODUCTS = {f"{a}{b}{c}" for a in ("", "_") for b in ("", "r") for c in ("matvec", "matmat")}
# The rounding errors of a product lie between these in single precision, and below in double.
DOUBLE_AT_MOST, _SINGLE_AT_MOST = 1e-11, 1e-4


def is_operator(value: object) -> bool:
    """Tell an operator that is known by its products."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


def stored_matrix(operator: Any) -> Any:
    """Return the matrix behind PyLops's `MatrixMult` or SciPy's wrapper, if that is all it does."""
    kinds = {kind.__name__ for kind in type(operator).__mro__ if _is_library(kind)}
    if not kinds & {"MatrixMult", "MatrixLinearOperator"}:
        return None
    own = [place for place in (operator, *type(operator).__mro__) if not _is_library(place)]
    if any(PRODUCTS & vars(place).keys() for place in own):
        return None
    matrix = getattr(operator, "A", None)
    return matrix if getattr(matrix, "shape", None) == tuple(operator.shape) else None


def _is_library(kind: Any) -> bool:
    return isinstance(kind, type) and kind.__module__.startswith(("pylops.", "scipy."))


def noise_of(apply: Map, size: int, dtype: Any = float) -> float:
    """Return the relative error of a product, or 0 if it is that of double precision."""
    x = gaussian(seeded(), size, np.result_type(dtype, float))
    image = RESCALED * apply(x)
    defect, length = (float(np.linalg.norm(v)) for v in (apply(RESCALED * x) - image, image))
    return defect / length if DOUBLE_AT_MOST * length < defect < _SINGLE_AT_MOST * length else 0.0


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

    def with_true_dtype(self, known: Cache | None = None) -> Products:
        """Make the dtype complex if a product shows that it is; PyLops's default is float64."""

        def is_complex() -> bool:
            with contextlib.suppress(Exception):  # its first real use will report any fault
                probe = gaussian(seeded(), self.shape[1], float)
                return not is_nearly_real(self._call("matvec", self.shape[0], probe))
            return False

        if self.dtype.kind != "c" and (known or Cache()).get("is complex", is_complex):
            self.dtype = np.result_type(self.dtype, 1j)
        if self.dtype.kind == "c" and not self.real_linear:
            self.real_linear = (known or Cache()).get("has real adjoint", self._has_real_adjoint)
        return self

    def _has_real_adjoint(self) -> bool:
        """Tell a map from real to complex vectors, such as PyLops's ``toreal(forw=False)``."""
        with contextlib.suppress(Exception):
            back = self._call("rmatvec", self.shape[1], gaussian(seeded(), self.shape[0], complex))
            return bool(back.any()) and is_nearly_real(back)
        return False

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
        # A real operator that works through an FFT may leave rounding errors as an imaginary part.
        return by_parts(lambda v: _real(call(v)), x if x.dtype.kind == "c" else x.copy())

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


def _real(y: Array) -> Array:
    return y.real.copy() if y.dtype.kind == "c" and is_nearly_real(y) else y
