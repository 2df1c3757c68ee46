"""Checks and conversions of what users pass in."""

from __future__ import annotations

import importlib
import inspect
import math
import numbers
import warnings
from collections.abc import Callable, Mapping
from decimal import Decimal
from types import ModuleType
from typing import Any, TypeAlias, TypeGuard

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .data import PerPoint, is_parameter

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


def as_array(value: Any, name: str, *, finite: bool | None = True, gap: Any = None) -> Array:
    """Return a floating-point copy. Unless `finite`, it may be infinite; with None, NaN too.

    `gap` stands for each None in it.
    """
    if has_names(value):
        raise TypeError(f"{name} must be an array, not a dict; for one unknown use on(name, …)")
    if isinstance(value, PerPoint):
        raise TypeError(
            f"{name} cannot be per_point here; help(hilbert.per_point) lists the arguments that can"
        )
    plain = _plain(value, name)
    try:
        array = np.asarray(plain)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    if array.dtype == object:
        array = _of_objects(array, name, gap)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}")
    array = np.array(array, dtype=floating(array.dtype), order="C")
    if finite is not None and (not np.isfinite(array).all() if finite else np.isnan(array).any()):
        raise ValueError(f"{name} contains NaN or infinity; every entry must be finite")
    return array


def _plain(value: Any, name: str) -> Any:
    """Make sparse arrays dense and refuse masked entries, also inside lists."""
    if isinstance(value, np.ma.MaskedArray) and np.any(value.mask):
        raise ValueError(f"{name} has masked entries; fill or remove them")
    if is_parameter(value):
        raise TypeError(
            f"{name} holds a tensor that cannot get its gradient here. Use hilbert.torch, join "
            "tensors by torch.stack or torch.cat, and detach those of a space or an operator"
        )
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        return [_plain(item, name) for item in value]
    return value.toarray() if sp.issparse(value) else value


def _of_objects(array: Array, name: str, gap: Any) -> Array:
    """Convert numbers of mixed types, as in a frame with dummy or nullable columns."""
    entries = [gap if entry is None else entry for entry in array.flat]
    kinds = set(map(type, entries))
    if array.ndim and any(kind.__name__ in ("NoneType", "NAType") for kind in kinds):
        raise ValueError(f"{name} has missing entries; fill or remove them")
    if not all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds):
        return array
    is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
    return np.array(entries, complex if is_complex else float).reshape(array.shape)


def _scalar(value: Any, name: str) -> Any:
    """Return the number in an array with no axes, and anything else as it is."""
    has_no_axes = getattr(value, "shape", None) == () and hasattr(value, "item")
    if not has_no_axes:
        return value
    return (value if is_parameter(value) else _plain(value, name)).item()


def real(value: Any, name: str, *, or_infinite: bool = False) -> float:
    """Return `value` as a finite float, or as +∞ if that is allowed."""
    value = _scalar(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise TypeError(f"{name} must be a real number, not {value!r}")
    if not (math.isfinite(value) or (or_infinite and value == math.inf)):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def positive(value: Any, name: str, *, or_zero: bool = False, or_infinite: bool = False) -> float:
    """Return `value` as a finite float above zero."""
    number = real(value, name, or_infinite=or_infinite)
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be {'at least 0' if or_zero else 'positive'}, not {value}")
    return number


def count(value: Any, name: str, least: int = 0) -> int:
    """Return `value` as an integer of at least `least`."""
    value = _scalar(value, name)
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


def fitted_stack(values: Array, shape: tuple[int, ...]) -> Array:
    """Do `fitted` for each of some values that fit, and keep the axis that runs over them."""
    own = values.shape[1:]
    if math.prod(own) == math.prod(shape):
        return values.reshape(len(values), *shape)
    return values.reshape(len(values), *[1] * (len(shape) - len(own)), *own)


def given(**keywords: Any) -> dict[str, Any]:
    """Return the keywords that are not None. A recipe without the others keeps its checksum."""
    return {name: value for name, value in keywords.items() if value is not None}


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this feature needs {module.partition('.')[0]}: in the hilbert checkout, "
            f'run pip install ".[{extra}]" (the extra hilbert[{extra}])'
        ) from error


def warn(message: str) -> None:
    """Give a warning at the user's own line."""
    frame: Any = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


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
