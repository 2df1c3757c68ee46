"""The resolvents that act on each entry, or on each vector along an axis. All work in place."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arguments import Array
from . import workspace
from .kernel import EntrywisePass, Loop, entry, is_long_and_real

# The lengths of this many vectors are found at a time, so that both loops over them vectorise.
_VECTORS = 512


def _clip(x: Array, lower: Any, upper: Any) -> None:
    x.clip(lower, upper, out=x)


def _clip_loop(x: Array, lower: Any, upper: Any) -> None:
    for i in range(x.size):
        value = x[i]
        value = entry(lower, i) if value < entry(lower, i) else value
        x[i] = entry(upper, i) if value > entry(upper, i) else value


def _soft_threshold(x: Array, step: Any, weight: Any) -> None:
    threshold = step * weight
    x -= x.clip(-threshold, threshold)


def _soft_threshold_loop(x: Array, step: Any, weight: Any) -> None:
    for i in range(x.size):
        threshold = entry(step, i) * entry(weight, i)
        x[i] -= min(max(x[i], -threshold), threshold)


def _move_towards(x: Array, center: Any, step: Any, rate: Any) -> None:
    share = step * rate
    x += share * center
    x /= 1 + share


def _move_towards_loop(x: Array, center: Any, step: Any, rate: Any) -> None:
    for i in range(x.size):
        share = entry(step, i) * entry(rate, i)
        x[i] = (x[i] + share * entry(center, i)) / (1 + share)


clip = EntrywisePass(_clip, _clip_loop)
soft_threshold = EntrywisePass(_soft_threshold, _soft_threshold_loop)
move_towards = EntrywisePass(_move_towards, _move_towards_loop)


def shorten(x: Array, axis: int, level: Array, clips: bool = False) -> Array:
    """Shorten each vector along an axis by `level`, down to 0; with `clips`, to at most `level`.

    The level is one number, or an array that has the shape of x with 1 on that axis.
    """
    if not (is_long_and_real(x) and _SHORTEN.count_and_decide(x.size)):
        return _shorten(x, axis, level, clips)
    axis %= x.ndim
    before = math.prod(x.shape[:axis])
    vectors = x.reshape(before, x.shape[axis], -1)
    levels: Any = float(np.ravel(level)[0])
    if np.size(level) > 1:
        shape = (*x.shape[:axis], 1, *x.shape[axis + 1 :])
        levels = np.ascontiguousarray(np.broadcast_to(level, shape), float).reshape(-1)
    count = x.size // x.shape[axis]
    _SHORTEN.run(count, x.size, lambda span: [vectors, levels, clips, span.start, span.stop])
    return x


def _shorten(x: Array, axis: int, level: Array, clips: bool) -> Array:
    along = np.moveaxis(np.abs(x) if x.dtype.kind == "c" else x, axis, 0)
    lengths = workspace.empty(along.shape[1:], float)
    np.einsum("i...,i...->...", along, along, dtype=float, out=lengths)
    lengths = np.expand_dims(np.sqrt(lengths, out=lengths), axis)
    x *= shortening_factors(lengths, level, clips)
    return x


def shortening_factors(lengths: Array, level: Array, clips: bool = False) -> Array:
    """Turn lengths into max(1 − level/length, 0); with `clips`, into min(level/length, 1)."""
    numbers = np.finfo(lengths.dtype)
    level = np.minimum(level, numbers.max, dtype=lengths.dtype)
    np.maximum(lengths, np.maximum(level, numbers.tiny), out=lengths)
    np.divide(level, lengths, out=lengths)
    return lengths if clips else np.subtract(1, lengths, out=lengths)


def _shorten_loop(x: Array, levels: Any, clips: bool, start: int, stop: int) -> None:
    """Do the vectors from `start` to `stop`, where x[i, :, j] has the number i·x.shape[2] + j."""
    factors = np.empty(_VECTORS)
    while start < stop:
        i, j = divmod(start, x.shape[2])
        count = min(_VECTORS, stop - start, x.shape[2] - j)
        factors[:count] = 0.0
        for k in range(x.shape[1]):
            row = x[i, k, j : j + count]
            for m in range(count):
                factors[m] += np.float64(row[m]) ** 2
        for m in range(count):
            length = math.sqrt(factors[m])
            level = entry(levels, np.uint64(start + m))  # type: ignore[arg-type]
            share = level / length if length > level else 1.0
            factors[m] = share if clips else 1 - share
        for k in range(x.shape[1]):
            row = x[i, k, j : j + count]
            for m in range(count):
                row[m] *= factors[m]
        start += count


_SHORTEN = Loop(_shorten_loop)
