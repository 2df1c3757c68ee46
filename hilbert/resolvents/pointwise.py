"""Users' resolvents that act on each entry alone, or on each vector along an axis."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..arguments import Array
from ..numerics import groups
from ..numerics.vectors import double, epsilon
from ..spaces.layout import Layout
from .axes import group_labels
from .derivative import LARGEST_BLOCK, Derivative
from .prepared import Called, ResolventMap, Step

# At a random point, at least this share of the groups are too far from a kink to cross it.
_OFF_KINKS = 0.99


def acts_on_groups(
    resolve: ResolventMap, layout: Layout, labels: Array, scale: float = 1.0
) -> bool:
    """Tell whether a mixture of the groups of two random points gives that of their images."""
    u, v = scale * layout.random(2)
    from_u = (layout.rng().permutation(labels.max(initial=0) + 1) % 2 == 0)[labels]
    mixed = resolve(np.where(from_u, u, v), 1.0)
    expected = np.where(from_u, resolve(u.copy(), 1.0), resolve(v, 1.0))
    size = max(layout.norm(u), layout.norm(expected))
    return layout.norm(mixed - expected) <= epsilon(layout.dtype) ** 0.5 * size


class Pointwise(Called):
    """It takes an array of steps by one call for each value."""

    takes_array_step = True

    def __init__(self, function: ResolventMap, layout: Layout, is_set: bool) -> None:
        super().__init__(function, layout, is_set)
        self.uses_step_levels = not is_set

    def resolve(self, x: Array, step: Step) -> Array:
        if self.is_set or np.ndim(step) == 0:
            return self.function(x, 1.0 if self.is_set else step)
        y = np.empty_like(x)
        for level in np.unique(np.concatenate(self.layout.processes.gather(np.unique(step)))):
            np.copyto(y, self.function(x.copy(), float(level)), where=step == level)
        return y


class Entrywise(Pointwise):
    """A resolvent that claims to act on each entry alone."""

    is_entrywise = True


class Groupwise(Pointwise):
    """A resolvent that claims to act on each vector along an axis. `noise` tests the claim."""

    def __init__(self, function: ResolventMap, layout: Layout, is_set: bool, axis: int) -> None:
        super().__init__(function, layout, is_set)
        self._labels = group_labels(layout, axis)
        self._axis = axis
        is_short = layout.shape[axis] <= LARGEST_BLOCK and layout.is_serial
        self.has_stored_derivative = (
            is_short and layout.dtype.kind != "c" and (is_set or self._is_proximal_map())
        )

    def groups(self) -> Array:
        return self._labels

    def noise(self) -> float:
        if not self._is_groupwise:
            raise ValueError(
                f"group_axis is {self._axis}, but the result for one vector along that axis "
                "depends on the others"
            )
        return 0.0

    @cached_property
    def _is_groupwise(self) -> bool:
        return acts_on_groups(self.function, self.layout, self._labels)

    def _is_proximal_map(self) -> bool:
        """Whether the derivative at a random point is symmetric, as for the resolvent of any ∂f."""
        blocks = self._differences(self.layout.random(1)[0], 1.0)[0]
        asymmetry = np.abs(blocks - blocks.swapaxes(1, 2)).max(axis=(1, 2))
        return bool(np.quantile(asymmetry, _OFF_KINKS) <= epsilon(self.layout.dtype) ** 0.25)

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        """The derivative of a proximal map is symmetric, with eigenvalues in [0, 1].

        Differences miss that by their errors and at kinks, so each block is replaced by the nearest
        such matrix.
        """
        if not self.has_stored_derivative:
            return None
        blocks, normals = self._differences(x, step)
        blocks = groups.with_eigenvalues(lambda values: values.clip(0, 1), blocks)
        if self.is_set:
            blocks = _tangential(blocks, normals)
        roots = self._roots[..., np.newaxis]
        blocks = blocks / roots * roots.swapaxes(1, 2)
        return Derivative(matrix=groups.assembled(blocks, self._members))

    def _differences(self, x: Array, step: Step) -> tuple[Array, Array]:
        """Return each group's block of J′ and its x − Jx, in units where the metric is Euclidean.

        One difference gives the same column of every block.
        """
        members = self._members
        y = double(self.resolve(x.copy(), step)).ravel()[members]
        sizes = np.maximum(np.abs(x.ravel()[members]), np.abs(y)).max(axis=1)
        share = epsilon(self.layout.dtype) ** 0.5
        lengths = share * np.where(sizes > 0, sizes, share * (sizes.max() or 1.0))
        normals = x.ravel()[members] - y
        blocks = np.empty((*members.shape, members.shape[1]))
        for column, entries in enumerate(members.T):
            # It points away from y, so that a tiny dual does not carry it across a kink.
            h = np.copysign(lengths, normals[:, column])
            moved = x.flatten()
            moved[entries] += h
            change = self.resolve(moved.reshape(x.shape), step).ravel()[members] - y
            blocks[..., column] = change / h[:, np.newaxis]
        roots = self._roots
        return roots[..., np.newaxis] * blocks / roots[:, np.newaxis], roots * normals

    @cached_property
    def _members(self) -> Array:
        return groups.members_of(self._labels)

    @cached_property
    def _roots(self) -> Array:
        assert self.layout.weights is not None
        return np.sqrt(self.layout.weights)[self._members]


def _tangential(blocks: Array, normals: Array) -> Array:
    """Put x − Px exactly in the kernel, or dependent constraints would seem independent.

    At a point of the set, the derivative is taken from inside.
    """
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    normals = normals / np.where(lengths > 0, lengths, 1.0)
    along = np.eye(normals.shape[1]) - normals[:, :, np.newaxis] * normals[:, np.newaxis]
    return np.where(lengths[..., np.newaxis] > 0, along @ blocks @ along, along)
