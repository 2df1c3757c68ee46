"""Passes over long vectors, without temporaries and without waking BLAS's threads."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import blas

from ..arguments import Array, Map

# OpenBLAS runs up to 10,000 entries on the calling thread. Longer calls leave its workers
# spinning, which takes the cores from threaded sparse products and from other processes.
_CHUNK = 8192
# Any factor that is no power of 2 changes the rounding errors of a linear map.
RESCALED = 1.3
_DOUBLE, _SINGLE = np.dtype(float), float(np.finfo(np.float32).eps)


def as_real(x: Array) -> Array:
    """Return x flat, with real and imaginary parts interleaved; a view if x is contiguous."""
    flat = np.ascontiguousarray(x).reshape(-1)
    return flat.view(flat.real.dtype) if flat.dtype.kind == "c" else flat


def dot(x: Array, y: Array) -> float:
    """Return Re Σ conj(xᵢ)yᵢ, summed in double precision."""
    if x.dtype is _DOUBLE and y.dtype is _DOUBLE and 0 < x.size == y.size <= _CHUNK:
        return blas.ddot(x.ravel(), y.ravel())
    if x.dtype != y.dtype:
        common = np.result_type(x, y)
        x, y = x.astype(common), y.astype(common)
    if x.dtype.char in "gG":  # long double
        x, y = double(x), double(y)
    x, y = as_real(x), as_real(y)
    if x.dtype != _DOUBLE or x.size != y.size:
        return float(np.einsum("i,i->", x, y, dtype=float))
    whole = x.size - x.size % _CHUNK
    with np.errstate(over="ignore", invalid="ignore"):  # callers look at the result
        chunks = x[:whole].reshape(-1, 1, _CHUNK) @ y[:whole].reshape(-1, _CHUNK, 1)
        return float(chunks.sum() + x[whole:] @ y[whole:])


def add_scaled(y: Array, factor: float, x: Array) -> Array:
    """Do y += factor·x and return y."""
    if y.size <= _CHUNK or y.dtype != x.dtype or not y.flags.c_contiguous:
        y += factor * x
        return y
    source, target = as_real(x), as_real(y)
    axpy = blas.daxpy if target.dtype == _DOUBLE else blas.saxpy
    for start in range(0, target.size, _CHUNK):
        axpy(source, target, min(_CHUNK, target.size - start), factor, start, 1, start, 1)
    return y


def combine(coefficients: Array, stack: Array, out: Array | None = None) -> Array:
    """Return Σ cᵢ·stack[i] for real cᵢ. It is written to `out`, which must be contiguous."""
    flat = as_real(stack)
    rows = flat.reshape(len(stack), flat.size // len(stack))  # a rank's part may be empty
    out = np.empty(stack.shape[1:], stack.dtype) if out is None else out
    np.matmul(coefficients.astype(rows.dtype, copy=False), rows, out=as_real(out))
    return out


def all_finite(x: Array) -> bool:
    """Tell whether x has no NaN and no infinity."""
    return dot(x, x) < np.inf or bool(np.isfinite(x).all())


def by_parts(real_map: Map, x: Array) -> Array:
    """Apply a linear map that takes only real vectors to any vector."""
    if x.dtype.kind != "c":
        return real_map(x)
    result = real_map(x.real.copy()).astype(complex)
    result += 1j * real_map(x.imag.copy())
    return result


def seeded(stream: int = 0) -> np.random.Generator:
    """Return a generator for probes that is the same in every run."""
    return np.random.default_rng([20220307, stream])


def gaussian(rng: np.random.Generator, shape: int | tuple[int, ...], dtype: Any) -> Array:
    """Return a standard normal array, complex if `dtype` is."""
    sample = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        return (sample + 1j * rng.standard_normal(shape)).astype(dtype)
    return sample.astype(dtype, copy=False)


def double(x: Array) -> Array:
    """Return x in double precision, itself if it already is."""
    return x.astype(complex if x.dtype.kind == "c" else float, copy=False)


def epsilon(dtype: Any) -> float:
    """Return the machine epsilon of a floating dtype."""
    return float(np.finfo(dtype).eps)


def precision_of(x: Array) -> float:
    """Return the machine epsilon of x, or that of single precision if entries were rounded to it.

    Such an entry needs most of the 24 bits of a single, and none beyond; integers do not count.
    """
    if (own := epsilon(x.dtype)) >= _SINGLE:
        return own
    values = as_real(x)
    bits = values.view(np.uint64)
    rounded = values[(bits & np.uint64(2**29 - 1) == 0) & (bits & np.uint64(2**33 - 1) != 0)]
    return _SINGLE if (rounded != np.rint(rounded)).any() else own


def is_nearly_real(y: Array, like: Array | None = None) -> bool:
    """Tell whether the imaginary part is only rounding error, beside y or what it came from."""
    sizes = [float(np.abs(v).max(initial=0.0)) for v in (y.imag, y, y if like is None else like)]
    return sizes[0] <= 10 * _SINGLE * max(sizes[1:])
