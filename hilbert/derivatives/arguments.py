"""Arguments as stacks over the points of a batch, and gradients in the form of their arguments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..arguments import Array, fitted_stack, has_names
from ..data import PerPoint
from ..linear.operator import LinearOperator, as_map
from ..objects import recipe_of
from ..spaces.names import Named


def stacked(argument: Any, shape: tuple[int, ...], broadcast: bool = False) -> Array:
    """Return an argument with a first axis for the points, which has length 1 if they share it.

    The other axes broadcast against `shape`. With `broadcast`, they are that shape.
    """
    values = argument.values if isinstance(argument, PerPoint) else np.asarray(argument)[np.newaxis]
    values = fitted_stack(values, shape)
    return np.broadcast_to(values, (len(values), *shape)) if broadcast else values


def array_gradient(gradients: Array, argument: Any, form: tuple[int, ...] | None) -> Array:
    """Return the gradient for an argument, from that for each entry that it was spread to.

    `form` is the shape in which the user gave it, if that is known.
    """
    values = np.asarray(argument.values if isinstance(argument, PerPoint) else argument)
    own = stacked(argument, gradients.shape[1:]).shape
    total = gradients.sum(tuple(i for i, n in enumerate(own) if n == 1), keepdims=True)
    total = np.array(total if values.dtype.kind == "c" else total.real).reshape(values.shape)
    if form is None:
        return total
    return np.asarray(total.sum()) if form == () else total.reshape(form)


def map_gradient(A: LinearOperator, form: Any, products: Sequence[tuple[Array, Array]]) -> Any:
    """Return Σ left·rightᴴ over the points and these pairs of stacks, as the gradient for a map.

    It is None unless the map is stored, or is a dict of maps of which some are.
    """
    left, right = (
        np.concatenate([v.reshape(len(v), -1) for v in side])
        for side in zip(*products, strict=True)
    )
    parts = recipe_of(A).args[0] if recipe_of(A) and isinstance(A.domain, Named) else None
    if not has_names(parts):
        return _of_matrix(A, form, left, right)
    assert isinstance(A.domain, Named)
    sizes = A.domain.sizes
    columns = dict(
        zip(sizes, np.split(right, np.cumsum([*sizes.values()])[:-1], axis=1), strict=True)
    )
    found = {}
    for name, part in parts.items():
        own = form.get(name) if has_names(form) else None
        if isinstance(part, LinearOperator):
            found[name] = _of_matrix(part, own, left, columns[name])
        else:  # a multiple of the identity
            total = np.vdot(columns[name], left)
            found[name] = np.asarray(total if isinstance(part, complex) else total.real)
    return {name: gradient for name, gradient in found.items() if gradient is not None} or None


def _of_matrix(A: LinearOperator, form: Any, left: Array, right: Array) -> Any:
    if not as_map(A).is_stored:
        return None
    matrix = as_map(A).matrix()
    if not sp.issparse(matrix):
        total = left.T @ right.conj()
        total = total if matrix.dtype.kind == "c" else total.real.copy()
        return total.reshape(form) if isinstance(form, tuple) and len(form) == 1 else total
    pattern = form if sp.issparse(form) else matrix
    rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
    entries = sum(u[rows] * v[pattern.indices].conj() for u, v in zip(left, right, strict=True))
    entries = entries if matrix.dtype.kind == "c" else np.real(entries).copy()
    return sp.csr_array((entries, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape)
