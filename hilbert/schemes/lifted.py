"""Any scheme with compositions: its own T, on the lifted list of `resolvents/lifted.py`."""

from __future__ import annotations

from collections.abc import Sequence

from ..arguments import Array
from ..resolvents.lifted import Graph, LiftedResolvent, Lifting
from ..resolvents.prepared import NO_PAIR, Pair, Term
from .iteration import Evaluation, Iteration


class Lifted(Iteration):
    """The scheme T on lifted terms, seen as an iteration for x and the original `terms`."""

    def __init__(self, T: Iteration, lifting: Lifting, terms: Sequence[Term]) -> None:
        super().__init__(terms, lifting.X)
        self.name = f"{T.name}-lifted"
        self.governing = T.governing
        self.largest_step = T.largest_step
        self.is_sweep = T.is_sweep
        self.called = [*terms, *(term for term in T.terms if isinstance(term, Graph))]
        self._T = T
        self._lifting = lifting

    def evaluate(self, z: Array, step: float, record: bool = False) -> Evaluation:
        at = self._T.evaluate(z, step, record)
        at.T = self
        return at

    def _inner(self, at: Evaluation) -> Evaluation:
        return Evaluation(self._T, at.z, at.step, at.points, at.move, at.residual, at.pairs)

    def shadow(self, points: list[Array]) -> Array:
        return self._lifting.layout.split(self._T.shadow(points))[0].copy()

    def lift(self, x: Array) -> Array:
        return self._T.lift(self._lifting.joined(x, self._lifting.images(x)))

    def relaxation(self, step: float) -> tuple[float, float]:
        return self._T.relaxation(step)

    def gap(self, at: Evaluation) -> float:
        return self._T.gap(self._inner(at))

    def parts(self, at: Evaluation) -> tuple[Array, Array]:
        return self._T.parts(self._inner(at))

    def pairs(self, at: Evaluation) -> list[Pair]:
        lifting = self._lifting
        found: dict[Term, list[Pair]] = {term: [] for term in self.terms}
        for term, pair in zip(self._T.terms, self._T.pairs(self._inner(at)), strict=True):
            if pair is NO_PAIR or not isinstance(term, LiftedResolvent):
                continue
            x, *images = lifting.layout.split(pair.point)
            u, *duals = lifting.layout.split(pair.dual)
            found[term.A].append(Pair(x, u, pair.step))
            if term.carries_B:
                for L, root, y, v in zip(
                    lifting.composed, lifting.roots, images, duals, strict=True
                ):
                    found[L].append(Pair(y / root, root * v, pair.step / root**2))
        return [found[term].pop(0) if found[term] else NO_PAIR for term in self.terms]
