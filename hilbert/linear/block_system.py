"""Equations on one block, as a system of the whole vector."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from ..arguments import Array
from ..numerics.vectors import double
from ..progress import Progress, Run, Tolerance, at
from ..spaces.blocks import Place
from .blocks import padded, padding, taking
from .constraints import Rows
from .system import System


class BlockSystem(System):
    """It can be stacked with others. By itself it uses the block's own system and factor."""

    def __init__(self, own: System, place: Place) -> None:
        super().__init__(padded(own.map, place), place.whole.double(), own.preconditioner)
        self.own, self.precision, self._place = own, own.precision, place
        self.key = own, place.whole.key, place.indices[[0, -1]].tolist()

    def __eq__(self, other: object) -> bool:  # so that a kept stack serves the next point
        return isinstance(other, BlockSystem) and self.key == other.key

    @property
    def is_stored(self) -> bool:
        return self.own.is_stored

    @property
    def factor(self) -> Any:
        return self.own.factor

    @property
    def null_space_method(self) -> None:
        return None

    def rows(self, dtype: Any, b: Array | None) -> list[Rows]:
        place = self._place
        return [
            replace(R, forward=taking(R.forward, place), backward=padding(R.backward, place))
            for R in self.own.rows(dtype, b)
        ]

    def run(self, x: Array, b: Array | None, tolerance: Tolerance, limit: int) -> Run:
        x, place = double(x), self._place

        def whole(state: Progress) -> tuple[Array, Array]:
            return at(place.put(x.copy(), state.vectors()[1]))()

        for state in self.own.run(place.take(x), b, tolerance, limit):
            yield replace(state, vectors=partial(whole, state))
