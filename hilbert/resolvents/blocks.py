"""Terms that act on blocks of a vector, as terms of the whole."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..arguments import Array
from ..linear.block_system import BlockSystem
from ..linear.blocks import padded, padding
from ..spaces.blocks import Place
from .derivative import Derivative, of_blocks
from .inexact import InnerState
from .mapped import AffineTerm, ComposedTerm, ForwardTerm
from .prepared import Block, Bounds, EquationForm, Prepared, Steepness, Step, Term, pieces_of


def placed(term: Term, place: Place) -> Term:
    """Return the term that is `term` on a block, and 0 on the rest."""
    if isinstance(term, AffineTerm):
        S = term.S and padded(term.S, place, square=True)
        A = term.A and padded(term.A, place)
        c = padding(np.asarray, place)(term.c)
        return replace(term, layout=place.whole, c=c, S=S, A=A, approximate_inverse=None)
    if isinstance(term, ComposedTerm):
        selects = term.selects and term.selects.within(place)
        return replace(term, L=padded(term.L, place), domain=place.whole, selects=selects)
    if isinstance(term, ForwardTerm):
        return ForwardProduct([(term, place)]).labelled(term.label)
    assert isinstance(term, Prepared)
    return OnBlock(term, place)


class Product(Prepared):
    """Resolvents on blocks that do not overlap, and the identity on the other entries."""

    has_pieces = True

    def __init__(self, given: Sequence[Block]) -> None:
        super().__init__(given[0].place.whole)
        self.blocks = [block for term, place in given for block in _flattened(term, place)]
        terms = [block.term for block in self.blocks]
        self.is_set = all(A.is_set for A in terms)
        self.is_flat = all(A.is_flat for A in terms)
        self.is_linear = all(A.is_linear for A in terms)
        self.is_affine = all(A.is_affine for A in terms)
        self.is_entrywise = all(A.is_entrywise for A in terms)
        self.is_foreign = any(A.is_foreign for A in terms)
        self.has_stored_derivative = all(A.has_stored_derivative or A.is_entrywise for A in terms)
        self.is_vectorised = any(A.is_vectorised for A in terms)
        self.takes_array_step = self.layout.weights is not None
        self.uses_step_levels = any(A.uses_step_levels for A in terms)
        self.precision = max(A.precision for A in terms)

    def _blockwise(self, x: Array, call: Callable[[Block, Array], Array]) -> Array:
        x = np.ascontiguousarray(x)
        for block in self.blocks:
            block.place.put(x, call(block, block.place.take(x)))
        return x

    def resolve(self, x: Array, step: Step) -> Array:
        return self._blockwise(x, lambda b, part: b.term.resolve(part, _own_step(b, step)))

    def parallel(self, x: Array, step: Step) -> Array:
        return self._blockwise(x, lambda b, part: b.term.parallel(part, _own_step(b, step)))

    def project_stack(self, X: Array) -> Array:
        return self._blockwise(X, lambda b, part: b.term.project_stack(part))

    def derivative(self, x: Array, step: Step) -> Derivative | None:
        found = []
        for block in self.blocks:
            J = block.term.derivative(block.place.take(x), _own_step(block, step))
            if J is None or block.place.is_real_part:
                return None
            found.append(J)
        return of_blocks(found, [block.place for block in self.blocks])

    def groups(self) -> Array:
        if not self.takes_array_step:
            return super().groups()
        labels = np.arange(self.layout.size)
        for term, place in self.blocks:
            labels[place.where] = place.indices[term.groups().ravel()]
        return (np.cumsum(np.bincount(labels) > 0) - 1)[labels].reshape(self.layout.shape)

    def steepness(self) -> Steepness:
        """Return the mean over the blocks; it is unknown if that of one is."""
        known = [(A.steepness(), place) for A, place in self.blocks if not A.is_set]
        if not all(any(own) for own, _ in known):
            return Steepness()
        curvature = sum(own.curvature * at.block.size / at.whole.size for own, at in known)
        return Steepness(curvature, math.hypot(*(own.slope for own, _ in known)))

    def pieces(self) -> list[Term]:
        return [placed(piece, place) for A, place in self.blocks for piece in pieces_of(A)]

    def noise(self) -> float:
        return max(A.noise() for A, _ in self.blocks)

    def inner_solves(self) -> list[InnerState]:
        return [state for A, _ in self.blocks for state in A.inner_solves()]


class OnBlock(Product):
    """One operator on a block. Its equations and sets become those of the whole vector."""

    def __init__(self, inner: Prepared, place: Place) -> None:
        super().__init__([Block(inner, place)])
        self.inner = inner
        self.place = place
        self.label = inner.label
        self.operator = inner.operator
        self.has_pieces = inner.has_pieces
        self.is_intersection = inner.is_intersection
        self.is_nested = inner.is_nested
        if inner.equations and not place.is_real_part:
            system, b = inner.equations
            self.equations = EquationForm(BlockSystem(system, place), b)

    def parts(self) -> list[Term]:
        return [placed(part, self.place) for part in self.inner.parts()]


def product_of(blocks: Sequence[Block]) -> Prepared:
    """Return the sum of resolvents on blocks that do not overlap. Boxes join into one box."""
    product = Product(blocks) if blocks[1:] else OnBlock(*blocks[0])
    if not (product.blocks[1:] and all(map(is_plain_box, product.blocks))):
        return product
    layout = product.layout
    lower = np.full(layout.shape, -np.inf)
    upper = np.full(layout.shape, np.inf)
    for term, place in product.blocks:
        for bound, own in zip((lower, upper), term.bounds or (), strict=True):
            place.put(bound, np.broadcast_to(own, place.block.shape))
    box = Bounds(lower, upper, layout, product.precision)
    box.blocks = product.blocks
    return box


def is_plain_box(block: Block) -> bool:
    """Tell whether a block's term is a box that would be one on the whole vector too."""
    whole = block.place.whole
    return block.term.bounds is not None and whole.weights is not None and whole.dtype.kind != "c"


def _flattened(term: Prepared, place: Place) -> list[Block]:
    return [Block(A, at.within(place)) for A, at in term.blocks] or [Block(term, place)]


def _own_step(block: Block, step: Step) -> Step:
    if not isinstance(step, np.ndarray) or step.ndim == 0:
        return step
    own = block.place.take(step)
    return own if block.term.takes_array_step else float(own.max())


class ForwardProduct(ForwardTerm):
    """Forward terms on blocks that do not overlap, and 0 on the other entries."""

    def __init__(self, factors: Sequence[tuple[ForwardTerm, Place]]) -> None:
        self.factors = factors
        self.layout = factors[0][1].whole
        self.has_pieces = all(term.has_pieces for term, _ in factors)

    def apply(self, x: Array) -> Array:
        image = np.zeros(x.shape, x.dtype)
        for term, place in self.factors:
            place.put(image, term.apply(place.take(x)))
        return image

    def lipschitz(self) -> float:
        return max(term.lipschitz() for term, _ in self.factors)

    def pieces(self) -> list[Term]:
        found = [placed(piece, place) for term, place in self.factors for piece in term.pieces()]
        return [piece.labelled(self.label) for piece in found]

    def noise(self) -> float:
        return max(term.noise() for term, _ in self.factors)
