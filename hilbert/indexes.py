"""The labels of pandas and xarray, and the split of a distributed array.

Arrays are combined by position. So those that meet must agree in the order of their labels.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .arguments import has_names
from .objects import INDEXES

_ADVICE = "arrays are combined by position, so reorder one, or pass plain arrays if that is meant"


class Axis(NamedTuple):
    """The name of an axis and its labels, where it has them."""

    name: Any = None
    labels: Any = None


class Split(NamedTuple):
    """The shape of a distributed array, the axis that is split, and each rank's shape if known."""

    shape: tuple[int, ...]
    axis: int
    parts: list[tuple[int, ...]] | None = None


class Index(NamedTuple):
    """What one of the user's arrays says about the order of its entries."""

    source: str
    axes: tuple[Axis, ...] = ()
    split: Split | None = None
    block: str | None = None  # the unknown that it belongs to


def indexes(**arrays: Any) -> list[Index]:
    """Return the indexes of those arrays, or blocks of dicts, that have one."""
    found = []
    for source, value in arrays.items():
        if has_names(value):
            for name in value:
                found += of_block(name, indexes(**{f"{source}[{name!r}]": value[name]}))
        elif hasattr(value, "global_shape") and hasattr(value, "axis"):
            parts = list(map(tuple, value.local_shapes))
            found.append(Index(source, split=Split(tuple(value.global_shape), value.axis, parts)))
        elif hasattr(value, "dims") and hasattr(value, "indexes"):
            own = {name: _labels(labels) for name, labels in value.indexes.items()}
            found.append(Index(source, tuple(Axis(name, own.get(name)) for name in value.dims)))
        elif hasattr(value, "axes") and hasattr(value, "iloc"):
            found.append(Index(source, tuple(Axis(None, _labels(own)) for own in value.axes)))
        elif isinstance(value, list | tuple) and value and hasattr(value[0], "ndim"):
            found += [i for k, row in enumerate(value) for i in indexes(**{f"{source}[{k}]": row})]
    return found


def _labels(index: Any) -> Any:
    """Return the labels as an array, in which all missing ones are equal."""
    labels = np.array(index)
    if labels.dtype != object and not (labels.dtype.kind == "f" and np.isnan(labels).any()):
        return labels
    return np.fromiter(map(_comparable, labels.tolist()), object, len(labels))


def _comparable(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_comparable, label))
    is_missing = label is None or type(label).__name__ == "NAType" or label != label
    return "<missing>" if is_missing else label


def _in_one_unit(u: Any, v: Any) -> tuple[Any, Any]:
    """Return two arrays of labels such that equal times have equal items, to the nanosecond."""
    if u.dtype.kind == v.dtype.kind in "mM":
        unit = np.promote_types(u.dtype, v.dtype)
        return u.astype(unit).astype(str), v.astype(unit).astype(str)
    first, second = (
        w.astype(f"{w.dtype.kind}8[us]") if w.dtype.kind in "mM" else w for w in (u, v)
    )
    return first, second


def rows_and_columns(matrix: Any, source: str) -> tuple[list[Index], list[Index]]:
    """Return the indexes of a matrix's rows and of its columns. A vector is one row."""
    if hasattr(matrix, "base_comm"):
        return tuple([Index(source, split=Split((size,), 0))] for size in matrix.shape)  # type: ignore[return-value]
    if stored := getattr(matrix, "__dict__", {}).get(INDEXES):
        return stored
    if isinstance(matrix, list | tuple):
        return [], indexes(**{source: matrix})
    axes = [Axis(None, axis.labels) for own in indexes(A=matrix) for axis in own.axes]
    rows = [Index(f"the rows of {source}", (axis,)) for axis in axes[:-1]]
    return rows, [Index(f"the columns of {source}", (axis,)) for axis in axes[-1:]]


def matching_rows(A: Any, found: Sequence[Index] = (), **vectors: Any) -> list[Index]:
    """Check the indexes of what goes with an operator's rows, and return those of its columns."""
    rows, columns = rows_and_columns(A, "A")
    check([*rows, *found, *indexes(**vectors)])
    return columns


def of_block(name: str, found: Iterable[Index]) -> list[Index]:
    """Return the same indexes as those of one unknown."""
    return [index._replace(block=name) for index in found]


def attach(item: object, found: Sequence[Index]) -> None:
    """Check that the indexes of an operator's or a space's points agree, and keep them on it."""
    if found:
        check(found)
        vars(item)[INDEXES] = list(found)


def attached(*items: object) -> list[Index]:
    """Return the indexes that `attach` has kept on some operators and spaces."""
    spaces = [getattr(item, "spaces", None) for item in items]
    found = [index for item in items for index in getattr(item, "__dict__", {}).get(INDEXES, ())]
    for named in filter(has_names, spaces):
        found += [index for name in named for index in of_block(name, attached(named[name]))]
    return found


def check(found: Sequence[Index]) -> None:
    """Raise if two arrays that meet entry by entry list their entries in different orders."""
    distinct: list[Index] = []
    for index in found:
        earlier = [other for other in distinct if other.block == index.block]
        for other in earlier:
            if difference := _difference(other, index):
                raise ValueError(f"{other.source} and {index.source} {difference}")
        if not any(_says_the_same(other, index) for other in earlier):
            distinct.append(index)


def _says_the_same(a: Index, b: Index) -> bool:
    return (a.split, len(a.axes)) == (b.split, len(b.axes)) and all(
        u.name == v.name and _equal(u.labels, v.labels) for u, v in zip(a.axes, b.axes, strict=True)
    )


def _difference(a: Index, b: Index) -> str:
    if a.split and b.split:
        return _split_difference(a.split, b.split)
    a, b = _like_a_vector(a, b), _like_a_vector(b, a)
    for i, u in enumerate(reversed(a.axes)):
        for j, v in enumerate(reversed(b.axes)):
            if i == j and (label := _out_of_order(u.labels, v.labels)):
                return f"have their labels in different orders, such as {label}; {_ADVICE}"
            if i != j and u.name is not None and u.name == v.name:
                return f"have the dimension {u.name!r} on different axes; {_ADVICE}"
            if i != j and _is_transposed(a, b, i, j):
                return f"have the same labels on different axes; {_ADVICE}"
    return ""


def _split_difference(a: Split, b: Split) -> str:
    is_broadcast, parts = math.prod(a.shape) != math.prod(b.shape), (a.parts or [], b.parts or [])
    if is_broadcast:
        same = a.axis - len(a.shape) == b.axis - len(b.shape)
        same &= all(u[a.axis] == v[b.axis] for u, v in zip(*parts, strict=False))
    else:
        same = a.axis == b.axis == 0 or a[:2] == b[:2]
        same &= all(math.prod(u) == math.prod(v) for u, v in zip(*parts, strict=False))
    first, second = (f"{own.parts or own.shape} along axis {own.axis}" for own in (a, b))
    return "" if same else f"are split differently over the ranks: {first}, and {second}"


def _like_a_vector(index: Index, other: Index) -> Index:
    """Return a frame with one column as the vector that it is beside another vector."""
    lengths = [np.size(axis.labels) for axis in (*index.axes, *other.axes)]
    is_column = len(other.axes) == 1 < lengths[-1] and lengths == [lengths[-1], 1, lengths[-1]]
    return index._replace(axes=index.axes[:1]) if is_column else index


def _is_transposed(a: Index, b: Index, i: int, j: int) -> bool:
    """Tell whether labels that say something match another axis, and not their own."""
    labels = a.axes[-1 - i].labels
    if not _equal(labels, b.axes[-1 - j].labels) or labels is None:
        return False
    facing = [own.axes[-1 - k].labels for own, k in [(b, i), (a, j)] if k < len(own.axes)]
    is_default = _equal(labels, np.arange(len(labels)))
    return not is_default and not any(_equal(labels, other) for other in facing)


def _equal(u: Any, v: Any) -> bool:
    if (
        u is None
        or v is None
        or u.shape != v.shape
        or (u.dtype.kind == "M") != (v.dtype.kind == "M")
    ):
        return u is v
    return bool(np.array_equal(u, v)) if object not in (u.dtype, v.dtype) else list(u) == list(v)


def _out_of_order(u: Any, v: Any) -> str:
    """Return a label that both have, but not in the same order among those."""
    if u is None or v is None or _equal(u, v):
        return ""
    u, v = _in_one_unit(u, v)
    first, second = (list(dict.fromkeys(labels.tolist())) for labels in (u, v))
    common = set(first) & set(second)
    if not common and first and isinstance(first[0], tuple) and isinstance(second[0], tuple):
        # The levels of a MultiIndex may have been swapped.
        return _out_of_order(*(np.array(list(map(frozenset, w))) for w in (u, v)))
    if len(common) == len(first) == len(second):  # then repeated labels must agree too
        first, second = u.tolist(), v.tolist()
    pairs = zip(*([x for x in labels if x in common] for labels in (first, second)), strict=False)
    return next((f"{x!r} and {y!r}" for x, y in pairs if x != y), "")
