"""Terms that act on blocks of a vector, as terms of the whole."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arguments import Array
from ..linear.block_system import BlockSystem
from ..linear.blocks import padded, padding
from ..spaces.blocks import Place
from .derivative import Derivative, of_blocks
from .prepared import (
    AffineTerm,
    Block,
    ComposedTerm,
    EquationForm,
    ForwardTerm,
    Prepared,
    ResolventMap,
    Steepness,
    at_once,
    box,
    each_of,
    pieces_of,
)


def placed(term: Any, place: Place) -> Any:
    """Return the term that is `term` on a block, and 0 on the rest."""
    if isinstance(term, AffineTerm):
        S, A = term.S and padded(term.S, place, square=True), term.A and padded(term.A, place)
        return replace(term, c=padding(np.asarray, place)(term.c), S=S, A=A)
    if isinstance(term, ComposedTerm):
        return replace(term, L=padded(term.L, place), domain=place.whole)
    whole = blockwise([Block(term, place)])
    if isinstance(term, ForwardTerm):
        return replace(whole, label=term.label)

    def each(terms: Any) -> Any:
        return terms and (lambda: [placed(one, place) for one in terms()])

    equations = None
    if term.equations and not place.is_real_part:
        equations = EquationForm(BlockSystem(term.equations.system, place), term.equations.b)
    return replace(
        whole, equations=equations, parts=each(term.parts), pieces=each(term.pieces),
        is_nested=term.is_nested, label=term.label, operator=term.operator,
    )  # fmt: skip


def blockwise(given: Sequence[Block]) -> Any:
    """Return the sum of resolvents, or of forward terms, on blocks that do not overlap."""
    blocks = [
        block
        for term, place in given
        for block in [Block(A, at.within(place)) for A, at in term.blocks] or [Block(term, place)]
    ]
    terms, layout = [block.term for block in blocks], blocks[0].place.whole

    def pieces() -> list[Any]:
        return [placed(piece, place) for A, place in blocks for piece in pieces_of(A)]

    if isinstance(terms[0], ForwardTerm):
        return _forward(blocks, pieces if all(A.pieces for A in terms) else None)
    if terms[1:] and all(map(is_plain_box, blocks)):
        return replace(_box(blocks), blocks=blocks, precision=max(A.precision for A in terms))
    resolve, parallel = _each_block(blocks, lambda A: A.resolve), None
    if all(A.is_flat for A in terms):
        is_linear = all(A.is_linear for A in terms)
        parallel = resolve if is_linear else _each_block(blocks, lambda A: A.parallel)
    each = _each_block(blocks, lambda A: lambda X, step: each_of(A)(X))
    return Prepared(
        resolve,
        is_set=all(A.is_set for A in terms),
        is_entrywise=all(A.is_entrywise for A in terms),
        is_affine=all(A.is_affine for A in terms),
        is_coarse=any(A.is_coarse for A in terms),
        parallel=parallel,
        pieces=pieces,
        blocks=blocks,
        each=at_once(each) if any(A.each for A in terms) else None,
        groups=None if layout.weights is None else lambda: _groups(blocks),
        derivative=lambda x, step: _derivative(blocks, x, step),
        steepness=lambda: _steepness(blocks),
        inner=lambda: [state for A in terms for state in A.inner()],
        noise=lambda: max(A.noise() for A in terms),
        precision=max(A.precision for A in terms),
    )


def is_plain_box(block: Block) -> bool:
    """Tell whether a block's term is a box that would be one on the whole vector too."""
    whole = block.place.whole
    is_box = getattr(block.term, "bounds", None) is not None
    return is_box and whole.weights is not None and whole.dtype.kind != "c"


def _box(blocks: list[Block]) -> Prepared:
    layout = blocks[0].place.whole
    lower, upper = np.full(layout.shape, -np.inf), np.full(layout.shape, np.inf)
    for term, place in blocks:
        for bound, own in zip((lower, upper), term.bounds, strict=True):
            place.put(bound, np.broadcast_to(own, place.block.shape))
    return box(lower, upper, layout)


def _own_step(block: Block, step: Any) -> Any:
    if isinstance(step, float) or np.ndim(step) == 0:
        return step
    own = block.place.take(step)
    return own if block.term.groups else float(own.max())


def _each_block(blocks: list[Block], choose: Callable[[Prepared], Any]) -> ResolventMap:
    calls = [(choose(block.term), block, block.place) for block in blocks]

    def call(x: Array, step: Any) -> Array:
        x = np.ascontiguousarray(x)
        for resolve, block, place in calls:
            place.put(x, resolve(place.take(x), _own_step(block, step)))
        return x

    return call


def _derivative(blocks: list[Block], x: Array, step: Any) -> Derivative | None:
    if any(block.place.is_real_part for block in blocks):
        return None
    found: list[Any] = [b.term.derivative(b.place.take(x), _own_step(b, step)) for b in blocks]
    return of_blocks(found, [block.place for block in blocks]) if all(found) else None


def _groups(blocks: list[Block]) -> Array:
    layout = blocks[0].place.whole
    labels = np.arange(layout.size)
    for term, place in blocks:
        own = term.groups().ravel() if term.groups else 0
        labels[place.where] = place.indices[own]
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels].reshape(layout.shape)


def _steepness(blocks: list[Block]) -> Steepness:
    """Return the mean over the blocks; it is unknown if that of one is."""
    known = [(A.steepness(), place) for A, place in blocks if not A.is_set]
    if not all(any(own) for own, _ in known):
        return Steepness()
    curvature = sum(own.curvature * at.block.size / at.whole.size for own, at in known)
    return Steepness(curvature, math.hypot(*(own.slope for own, _ in known)))


def _forward(blocks: list[Block], pieces: Any) -> ForwardTerm:
    def apply(x: Array) -> Array:
        image = np.zeros(x.shape, x.dtype)
        for term, place in blocks:
            place.put(image, term.apply(place.take(x)))
        return image

    return ForwardTerm(
        apply, lambda: max(A.lipschitz() for A, _ in blocks), pieces, blocks=blocks,
        noise=lambda: max(A.noise() for A, _ in blocks),
    )  # fmt: skip
