"""What an operator says of named unknowns, before their shapes are known."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..arguments import Array
from .base import EUCLIDEAN, Space


class Named(Space):
    """A product with named blocks, which lie end to end in the order of their names.

    Attributes
    ----------
    spaces : dict
        Of the blocks for which one is stated. The others take that of the problem.
    sizes : dict or None
        The blocks that the operator acts on, each with its size or None. None for all blocks.
    coupled : list of frozenset
        Blocks that a linear map adds up, so that they are real or complex together.
    """

    def __init__(
        self,
        spaces: Mapping[str, Space],
        sizes: Mapping[str, int | None] | None = None,
        coupled: Sequence[frozenset[str]] = (),
    ) -> None:
        self.spaces, self.coupled = dict(spaces), list(coupled)
        self.sizes: Any = None if sizes is None else dict(sorted(sizes.items()))

    def split(self, x: Any) -> dict[str, Array]:
        """Return the blocks of a dict, or of a flat vector if their sizes are known."""
        if isinstance(x, Mapping):
            return {name: np.asarray(part) for name, part in x.items()}
        ends = np.cumsum(list(self.sizes.values()))[:-1]
        return dict(zip(self.sizes, np.split(np.ravel(x), ends), strict=True))

    def inner(self, x: Any, y: Any) -> float:
        x, y = self.split(x), self.split(y)
        return sum(self.spaces.get(name, EUCLIDEAN).inner(x[name], y[name]).real for name in x)

    def apply_metric(self, x: Array) -> Array:
        parts = self.split(x).items()
        return np.concatenate([self.spaces.get(k, EUCLIDEAN).apply_metric(a) for k, a in parts])

    def solve_metric(self, x: Array) -> Array:
        parts = self.split(x).items()
        return np.concatenate([self.spaces.get(k, EUCLIDEAN).solve_metric(a) for k, a in parts])

    def __repr__(self) -> str:
        return repr(dict.fromkeys(self.sizes or (), EUCLIDEAN) | self.spaces)


def as_space(space: object, name: str = "space") -> Space:
    """Return `space`: the Euclidean one for None, and a product for a dict."""
    if space is None:
        return EUCLIDEAN
    if isinstance(space, Mapping):
        return Named({as_name(k): as_space(one, f"{name}[{k!r}]") for k, one in space.items()})
    if not isinstance(space, Space):
        raise TypeError(f"{name} must be a Space such as Weighted(w) or Gram(M), not {space!r}")
    return space


def as_name(name: object) -> str:
    """Return the name of an unknown."""
    if not isinstance(name, str):
        raise TypeError(f"the name of an unknown must be a string, not {name!r}")
    return name


def acted_on(space: Space) -> dict[str, Any] | None:
    """Return the names, with their sizes, that an operator in this space is limited to."""
    return space.sizes if isinstance(space, Named) else None


def united(spaces: Sequence[Space], labels: Sequence[str]) -> Named:
    """Return the space of a sum of operators, some of which name unknowns."""
    stated: dict[str, tuple[Space, str]] = {}
    sizes: dict[str, tuple[int | None, str]] = {}
    named = [(X, label) for X, label in zip(spaces, labels, strict=True) if isinstance(X, Named)]
    for X, label in named:
        for name, space in X.spaces.items():
            first, other = stated.setdefault(name, (space, label))
            if first != space:
                raise ValueError(
                    f"{label} puts {name!r} in {space!r}, but {other} puts it in another space, "
                    f"{first!r}; give every operator on one unknown the same space="
                )
        for name, size in (X.sizes or {}).items():
            known, other = sizes.get(name, (None, ""))
            if known is None:
                sizes[name] = size, label
            elif size not in (None, known):
                raise ValueError(f"{label} gives {name!r} {size} entries, but {other} {known}")
    is_limited = all(acted_on(X) is not None for X in spaces)
    return Named(
        {name: space for name, (space, _) in stated.items()},
        {name: size for name, (size, _) in sizes.items()} if is_limited else None,
        [group for X, _ in named for group in X.coupled],
    )


def check_known(names: Iterable[str], known: Collection[str], holder: str) -> None:
    """Raise unless `holder` has all the names."""
    if missing := [name for name in names if name not in known]:
        raise ValueError(f"{holder} has no block {missing[0]!r}, only {listing(known)}")


def listing(names: Iterable[str]) -> str:
    """Return names as they stand in a message."""
    return ", ".join(map(repr, names))
