"""An entrywise term and boxes joined into one resolvent.

On the real line, the resolvent of A + N_[a,b] is that of A, clipped to [a, b], if the domain of A
meets [a, b]. If it does not, there is no zero, and the optimality test on the separate terms fails.
"""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from ..numerics.vectors import epsilon
from ..resolvents.prepared import Pair, Prepared, Step, Term, Transformed
from .problem import Problem

# The dual of A at a bound comes from the proximal point method on A⁻¹, at the step step·ε^0.2. That
# passes few kinks and still leaves the dual accurate to ε^0.8.
_SHORT_POWER = 0.2
# Each such step gains the factor ε^0.2 where A is smooth, so this many reach that accuracy.
_SPLITTING_STEPS = 4


class Clipped(Transformed):
    """A plus the normal cones of some boxes."""

    def __init__(self, inner: Prepared, boxes: list[Prepared]) -> None:
        super().__init__(inner)
        self.label = " with ".join(term.label for term in [inner, *boxes])
        self.is_set = inner.is_set
        self.is_affine = False
        self.boxes = boxes

    def resolve(self, x: Array, step: Step) -> Array:
        x = self.inner.resolve(x, step)
        for box in self.boxes:
            x = box.resolve(x, 1.0)
        return x

    def own_pairs(self, pair: Pair) -> list[Pair]:
        """Give A the element of Ay that is nearest to the joint dual, and the boxes the rest."""
        y, rest, step, _ = pair
        dual = rest
        short = step * epsilon(y.dtype) ** _SHORT_POWER
        is_at_a_bound = self._is_at_a_bound(y)
        for _ in range(_SPLITTING_STEPS):
            argument = (y + short * dual).astype(y.dtype)
            moved = argument - self.inner.resolve(argument.copy(), short)
            dual = np.where(is_at_a_bound, moved / short, dual)
        pairs = [Pair(y, dual, step)]
        rest = rest - dual
        for box in self.boxes:
            assert box.bounds is not None
            lower, upper = (np.asarray(bound, y.dtype) for bound in box.bounds)
            normal = rest * np.where(rest < 0, y == lower, y == upper)
            pairs.append(Pair(y, normal, step))
            rest = rest - normal
        return pairs

    def _is_at_a_bound(self, y: Array) -> Array:
        bounds = [np.asarray(b, y.dtype) for box in self.boxes for b in box.bounds or ()]
        return np.any([y == bound for bound in bounds], axis=0)


def with_joint_resolvent(problem: Problem) -> Problem:
    """Join the boxes with one entrywise term of the catalogue."""
    if problem.layout.dtype.kind == "c" or problem.layout.weights is None:
        return problem
    boxes = [A for A in problem.resolvents if A.bounds is not None]
    functions = [A for A in problem.resolvents if A.is_entrywise and not (A.is_set or A.is_foreign)]
    members = [*functions[:1], *boxes]
    if len(members) < 2 or not _meet(boxes):
        return problem
    joint = Clipped(members[0], members[1:])
    others = [term for term in problem.terms if term not in members]

    def restore(x: Array, pairs: list[Pair]) -> list[Pair]:
        own = iter(joint.own_pairs(pairs[-1]))
        found: dict[Term, list[Pair]] = {}
        for term, pair in [*zip(members, own, strict=True), *zip(others, pairs, strict=False)]:
            found.setdefault(term, []).append(pair)
        return [found[term].pop() for term in problem.terms]

    return problem.with_terms([*others, joint], restore)


def _meet(boxes: list[Prepared]) -> bool:
    """Tell whether the boxes have a common point. If not, the diagnosis must see each of them."""
    layout = boxes[0].layout
    y = np.zeros(layout.shape, layout.dtype)
    for box in boxes:
        y = box.resolve(y, 1.0)
    return not any(layout.total(np.any(box.resolve(y.copy(), 1.0) != y)) for box in boxes)
