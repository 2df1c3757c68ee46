"""Checks and conversions of what users pass in."""

from __future__ import annotations

import importlib
import math
import numbers
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Map: TypeAlias = Callable[[Array], Array]

_KEPT = tuple(np.dtype(code) for code in "fdFD")


def floating(dtype: Any) -> np.dtype[Any]:
    """Return the dtype to compute in: single and double precision stay, the rest is double."""
    native: np.dtype[Any] = np.dtype(dtype).newbyteorder("=")
    if native in _KEPT:
        return native
    return np.dtype(complex if native.kind == "c" else float)


def has_names(value: Any) -> TypeGuard[Mapping[str, Any]]:
    """Tell a dict of blocks; SciPy's DOK matrices are dicts too."""
    return isinstance(value, Mapping) and not hasattr(value, "shape")


def as_array(value: Any, name: str, *, finite: bool | None = True) -> Array:
    """Return a floating-point copy. Unless `finite`, it may be infinite; with None, NaN too."""
    if isinstance(value, np.ma.MaskedArray) and np.any(value.mask):
        raise ValueError(f"{name} has masked entries; fill or remove them")
    if has_names(value):
        raise TypeError(f"{name} must be an array, not a dict; for one unknown use on(name, …)")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}")
    array = np.array(array, dtype=floating(array.dtype), order="C")
    if finite is not None and (not np.isfinite(array).all() if finite else np.isnan(array).any()):
        raise ValueError(f"{name} contains NaN or infinity; every entry must be finite")
    return array


def real(value: Any, name: str) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    """Return `value` as a finite float above zero."""
    number = real(value, name)
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be {'at least 0' if or_zero else 'positive'}, not {value}")
    return number


def count(value: Any, name: str, least: int = 0) -> int:
    """Return `value` as an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def fitted(parameter: Array, shape: tuple[int, ...], name: str) -> Array:
    """Return `parameter` in a form that combines entry by entry with arrays of this shape."""
    if parameter.ndim == 0 or parameter.shape == shape:
        return parameter
    size = math.prod(shape)
    if parameter.size == size and (size in shape or size in parameter.shape):
        return parameter.reshape(shape)
    try:
        return np.broadcast_to(parameter, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {parameter.shape}, which does not fit a point of shape {shape}"
        ) from None


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this feature needs {module.partition('.')[0]}: in the hilbert checkout, "
            f'run pip install ".[{extra}]" (the extra hilbert[{extra}])'
        ) from error


def describe(value: Any) -> str:
    """Return a short text for a parameter in a repr."""
    if isinstance(value, str):
        return repr(value)
    shape = getattr(value, "shape", ())
    if shape:
        return f"<{'×'.join(map(str, shape))}>"
    if isinstance(value, np.ndarray | float):
        return f"{np.asarray(value).item():g}"
    return getattr(value, "__name__", None) or repr(value)
