"""Operators that act on each vector along an axis: the shapes and labels of those groups."""

from __future__ import annotations

import math

import numpy as np

from ..arguments import Array, fitted, fitted_stack
from ..spaces.layout import Layout


def checked_axis(layout: Layout, axis: int) -> tuple[int, ...]:
    """Return the shape of the points with length 1 along an axis, which must exist."""
    layout.require_array("it has an axis")
    shape = list(layout.shape)
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"axis {axis} does not exist in a point of shape {layout.shape}")
    if axis % len(shape) == layout.processes.axis:
        raise TypeError(
            f"it cannot run distributed, because its axis {axis} is the one that is split over the "
            "ranks; give the point, or Lx by shape=, another axis for its vectors"
        )
    shape[axis] = 1
    return tuple(shape)


def for_each_group(values: Array, name: str, layout: Layout, axis: int) -> Array:
    """Return one value, or one for each vector along an axis, in a shape that broadcasts."""
    groups = checked_axis(layout, axis)
    lacks_axis = values.ndim and values.ndim == len(groups) - 1
    try:
        own = np.expand_dims(values, axis) if lacks_axis else values
        return layout.collectively(lambda: fitted(own, groups, name))
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, but a point of shape {layout.shape} has "
            f"{math.prod(groups)} vectors along axis {axis}; give one value, or one for each"
        ) from None


def for_each_group_of_stack(values: Array, layout: Layout, axis: int) -> Array:
    """Do `for_each_group` for each of some values that fit, which stay on the first axis."""
    groups = checked_axis(layout, axis)
    lacks_axis = 1 < values.ndim == len(groups)
    return fitted_stack(
        np.expand_dims(values, axis % len(groups) + 1) if lacks_axis else values, groups
    )


def group_labels(layout: Layout, axis: int) -> Array:
    """Return the `groups` of an operator that acts on each vector along an axis."""
    shape = checked_axis(layout, axis)
    return np.broadcast_to(np.arange(np.prod(shape)).reshape(shape), layout.shape)
