"""Calling users' code safely, testing what it claims, and naming the operator behind an error."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ..arguments import Array
from ..numerics.vectors import all_finite, epsilon
from ..progress import EPS
from ..spaces.blocks import NamedLayout
from ..spaces.layout import Layout
from .derivative import Derivative, of_users
from .prepared import Block, Prepared, ResolventMap, subspace

# A few calls of an exact projector leave a relative defect of up to this many machine epsilons.
_ROUNDING = 50


def guarded(function: Callable[[Any, float], Any], layout: Layout) -> ResolventMap:
    """Check what a user's function returns, and copy it over x, out of the function's reach."""
    shape, dtype = layout.shape, layout.dtype
    if isinstance(layout, NamedLayout):
        return lambda x, step: layout.imported(function(layout.unpack(x), step), "its result")

    def call(x: Array, step: float) -> Array:
        y = function(x, step)
        if y is not x:
            y = np.asarray(y)
            if y.dtype != dtype and y.dtype.kind not in "biuf" + dtype.kind:
                if y.dtype.kind != "c":
                    raise TypeError(
                        f"it returned {y.ravel()[:1].tolist()}, not an array of numbers"
                    )
                raise TypeError("it returned complex values for a real point; make x0 complex")
            if y.shape != shape and (y.ndim or shape != (1,)):
                raise ValueError(f"it returned shape {y.shape} for a point of shape {shape}")
            x[...] = y
        if not all_finite(x):
            raise ValueError("it returned NaN or infinity; every entry must be finite")
        return x

    if layout.is_serial:
        return call
    return lambda x, step: layout.collectively(lambda: call(x, step))


def by_levels(resolve: ResolventMap, layout: Layout) -> ResolventMap:
    """Let an entrywise resolvent take an array of steps, by one call for each distinct step."""

    def call(x: Array, step: Any) -> Array:
        if np.ndim(step) == 0:
            return resolve(x, step)
        y = np.empty_like(x)
        for level in np.unique(np.concatenate(layout.processes.gather(np.unique(step)))):
            np.copyto(y, resolve(x.copy(), float(level)), where=step == level)
        return y

    return call


def derivative_of(linearize: Callable[[Array, float], Any], layout: Layout, entrywise: bool) -> Any:
    """Return a user's `linearize` as a record holds it, also for an array of steps."""

    def call(x: Array, step: Any) -> Derivative | None:
        if np.ndim(step) == 0:
            return of_users(linearize(x, step), layout, entrywise)
        levels = np.unique(step)
        found: list[Any] = [call(x.copy(), float(level)) for level in levels]
        if any(J is None for J in found):
            return None
        parts = [J.scaled(step == level) for J, level in zip(found, levels, strict=True)]
        if all(J.free is None and J.matrix is None and not J.low_rank for J in parts):
            return Derivative(sum(J.diagonal for J in parts))
        return Derivative(free=lambda d: np.sum([J(d) for J in parts], axis=0))

    return call


def projector_noise(
    project: ResolventMap, layout: Layout, fault: str, precision: float = EPS
) -> float:
    """Return how far P is from an orthogonal projector; if it is none, raise with `fault`."""
    norm, (u, v) = layout.norm, layout.random(2)
    pu, pv, length = project(u.copy(), 1.0), project(v.copy(), 1.0), norm(u)
    # An inner product with a random vector sees a defect diluted by the dimension.
    dilution = math.sqrt(layout.size) / norm(v)
    defects = {
        "linear": norm(project(u - 2 * v, 1.0) - pu + 2 * pv) / length / 2,
        "idempotent": norm(project(pu.copy(), 1.0) - pu) / length,
        f"self-adjoint in {layout.space!r}, so it is oblique": (
            abs(layout.inner(pu, v) - layout.inner(u, pv)) * dilution / length
        ),
    }
    rounding, worst = epsilon(layout.dtype), max(defects.values())
    for quality, defect in defects.items():
        if not defect <= 10 * math.sqrt(max(rounding, precision)):
            raise ValueError(fault.format(f"it is not {quality} (relative defect {defect:.1e})"))
    return worst / 4 if worst > _ROUNDING * rounding else 0.0


def affine_set(project: ResolventMap, layout: Layout) -> Prepared:
    """Return the record of a projector that claims to be affine; `noise` tests the claim."""

    @cache
    def origin() -> tuple[Array, float]:
        point = project(np.zeros(layout.shape, layout.dtype), 1.0)
        return point, layout.norm(point)

    def parallel(x: Array, step: float) -> Array:
        point, distance = origin()
        # Px − P0 would cancel for an x much shorter than P0.
        stretch = max(distance / (layout.norm(x) or math.inf), 1.0) if distance else 1.0
        return (project(stretch * x, step) - point) / stretch

    fault = "is_affine is set, but x ↦ Px − P0 is no orthogonal projector: {}"
    noise = cache(lambda: projector_noise(parallel, layout, fault))
    return replace(subspace(parallel, layout, noise=noise), resolve=project)


def named(term: Any, label: str, **changes: Any) -> Prepared:
    """Return a record whose label and errors start with `label`."""
    if label:
        resolve = labelled(term.resolve, label)
        parallel = resolve if term.is_linear else term.parallel and labelled(term.parallel, label)
        changes["each"] = term.each and labelled(term.each, label)
        changes["blocks"] = [Block(named(A, label), place) for A, place in term.blocks]
        label = f"{label}: {term.label}" if term.label else label
        changes |= {"resolve": resolve, "parallel": parallel, "label": label}
    return replace(term, **changes)


def labelled(call: Callable[..., Array], label: str) -> Callable[..., Array]:
    """Make the errors of a call start with `label`."""

    def blamed(*arguments: Any) -> Array:
        try:
            return call(*arguments)
        except Exception as error:
            _blame(error, label)
            raise

    return blamed


@contextmanager
def blaming(label: str) -> Iterator[None]:
    """Make the errors of a block start with `label`."""
    try:
        yield
    except Exception as error:
        _blame(error, label)
        raise


def _blame(error: Exception, label: str) -> None:
    kind = type(error)
    if label and (
        kind in (ValueError, TypeError, MemoryError) or kind.__module__.startswith("hilbert.")
    ):
        error.args = (f"{label}: {error}",)
    elif label:
        error.add_note(f"raised by {label}")
