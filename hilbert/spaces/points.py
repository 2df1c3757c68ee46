"""A user's point, checked and copied, and the layout that goes with it."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from ..arguments import Array, as_array, has_names
from ..numerics.vectors import all_finite
from .base import EUCLIDEAN, Space
from .blocks import NamedLayout, in_precision
from .distributed import processes_of, space_for
from .layout import Layout, as_parameter, is_serial
from .names import Named, acted_on, as_name, listing

# Whether operators make real points complex; or which blocks they make so.
Field: TypeAlias = bool | frozenset[str]


def complex_blocks(is_complex: Field, space: Space) -> Field:
    """Limit what an operator in `space` makes complex to the blocks that it acts on."""
    names = acted_on(space)
    return frozenset(names) if is_complex is True and names else is_complex


def as_start(x0: Any, space: Space, is_complex: Field) -> tuple[Array, Layout]:
    """Do `as_point` for a solver, which takes no bare local parts."""
    if is_serial(x0) and not is_serial(space):
        raise TypeError("the operators are distributed, so x0 must be a DistributedArray")
    return as_point(x0, "x0", space, is_complex, movable=True)


def as_point(
    x: Any, name: str, space: Space, is_complex: Field, *, movable: bool = False
) -> tuple[Array, Layout]:
    """Return a checked copy of a user's point, with at least one axis, and its layout."""
    if has_names(x):
        return _as_blocks(x, name, space, complex_blocks(is_complex, space))
    if isinstance(space, Named):
        names = listing(space.sizes or space.spaces) or "its unknowns"
        raise TypeError(f"{name} must be a dict with an array for {names}, which operators name")
    space = space_for(x, name, space, movable)
    point = np.atleast_1d(as_parameter(x, name))
    axis = 0 if is_serial(x) else x.axis
    layout = Layout(space, point.shape, point.dtype, processes_of(space).split_along(axis))
    if layout.size == 0:
        raise ValueError(f"{name} is empty")
    if layout.has_complex_metric() or layout.total(bool(is_complex)):
        point = point.astype(np.result_type(point, 1j), copy=False)
    return point, layout.astype(point.dtype)


def _as_blocks(x: Any, name: str, space: Space, is_complex: Field) -> tuple[Array, Layout]:
    if not x:
        raise ValueError(f"{name} is empty")
    if not is_serial(*x.values()):
        raise TypeError(f"the blocks of {name} cannot be distributed; join them in one array")
    space = space if isinstance(space, Named) else Named({})
    points, blocks = {}, {}
    for key in map(as_name, x):
        if has_names(x[key]):
            raise TypeError(f"{name}[{key!r}] must be an array; dicts cannot be nested")
        own = is_complex if isinstance(is_complex, bool) else key in is_complex
        X = space.spaces.get(key, EUCLIDEAN)
        points[key], blocks[key] = as_point(x[key], f"{name}[{key!r}]", X, own)
    for key in _coupled_to([k for k in blocks if blocks[k].dtype.kind == "c"], space.coupled):
        if key in blocks:
            blocks[key] = blocks[key].astype(np.result_type(blocks[key].dtype, 1j))
    widest = np.result_type(*(block.dtype for block in blocks.values()))
    layout = NamedLayout(
        {key: in_precision(block, widest) for key, block in blocks.items()},
        {key: block.dtype for key, block in blocks.items()},
    )
    flat = np.concatenate([points[key].ravel() for key in layout.blocks], dtype=widest)
    return flat.reshape(layout.shape), layout


def _coupled_to(names: list[str], groups: list[frozenset[str]]) -> set[str]:
    """Return the names that a chain of groups joins to one of these."""
    neighbours: dict[str, list[frozenset[str]]] = {}
    for group in groups:
        for name in group:
            neighbours.setdefault(name, []).append(group)
    found = set(names)
    waiting = list(names)
    while waiting:
        for group in neighbours.pop(waiting.pop(), []):
            waiting += group - found
            found |= group
    return found


def model_of(x: Any) -> Any:
    """Return zeros that take no memory, with the names, shapes and dtypes of a user's point."""
    if has_names(x):
        return {name: model_of(part) for name, part in x.items()}
    point = as_array(x, "x0")
    return np.broadcast_to(np.zeros((), point.dtype), point.shape)


def as_stack(X: Any, space: Space, is_complex: Field) -> tuple[Array, Layout]:
    """Return a checked copy of the points X[k], or of a dict of such stacks, and their layout."""
    given = {f"x0[{name!r}]": X[name] for name in X} if has_names(X) else {"x0": X}
    if not is_serial(space, *given.values()):
        raise TypeError("a batch cannot run distributed; give each rank its own points")
    stacks = [as_array(stack, name, finite=None) for name, stack in given.items()]
    for name, stack in zip(given, stacks, strict=True):
        if stack.ndim == 0:
            raise ValueError(f"with batch=True, {name} needs a first axis with one entry per point")
        if len(stack) != len(stacks[0]):
            raise ValueError(f"{name} has {len(stack)} points, but the first has {len(stacks[0])}")
        if not all_finite(stack):
            bad = np.flatnonzero(~np.isfinite(stack).reshape(len(stack), -1).all(axis=1))
            raise ValueError(f"{name}[{bad[0]}] contains NaN or infinity; leave out such points")
    models = [np.zeros(stack.shape[1:], stack.dtype) for stack in stacks]
    model = dict(zip(X, models, strict=True)) if has_names(X) else models[0]
    layout = as_point(model, "x0", space, is_complex)[1]
    if isinstance(layout, NamedLayout):
        parts = dict(zip(X, stacks, strict=True))
        rows = [parts[name].reshape(len(parts[name]), b.size) for name, b in layout.blocks.items()]
        stacks = [np.concatenate(rows, axis=1)]
    return stacks[0].astype(layout.dtype, copy=False).reshape(-1, *layout.shape), layout
