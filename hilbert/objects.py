"""Classes that users extend: where the library keeps its state, and which hooks still hold.

That state sits under two reserved keys, so every other private name is the subclass's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, SupportsIndex

from .numerics.cache import Cache

INSIDES, CACHE = "_hilbert_insides", "_hilbert_cache"


@dataclass(frozen=True, eq=False)
class _Insides:
    recipe: partial[Any]
    value: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self.recipe,)


def _rebuild(recipe: partial[Any]) -> _Insides:
    return vars(recipe())[INSIDES]


class Constructed:
    """An object of the catalogue. It pickles as the call that made it, not as its insides."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if not type(self).__module__.startswith("hilbert."):  # a subclass takes other arguments
            return super().__reduce_ex__(protocol)
        public = {name: value for name, value in vars(self).items() if name not in (INSIDES, CACHE)}
        return recipe_of(self), (), public


def construct(item: Constructed, recipe: partial[Any], insides: Any) -> None:
    """Give an object its insides, and the call with checked arguments that makes it again."""
    vars(item)[INSIDES] = _Insides(recipe, insides)


def insides_of(item: object) -> Any:
    """Return the insides of an object of the catalogue, and None for any other."""
    return vars(item)[INSIDES].value if INSIDES in vars(item) else None


def recipe_of(item: object) -> partial[Any]:
    """Return the call that makes an object of the catalogue."""
    return vars(item)[INSIDES].recipe


def cache_of(item: object) -> Cache:
    """Return the store for what the library has worked out about any object."""
    return vars(item).get(CACHE) or vars(item).setdefault(CACHE, Cache())


def owner(item: object, name: str) -> Any:
    """Return the instance or class that defines an attribute, or None."""
    places = item.__mro__ if isinstance(item, type) else (item, *type(item).__mro__)
    return next((place for place in places if name in vars(place)), None)


def still_holds(item: object, hook: str, *methods: str) -> bool:
    """Tell whether none of the methods that a hook describes has been overridden since."""
    source = owner(item, hook)
    return source is item or all(
        owner(source, name) in (None, owner(item, name))
        or getattr(getattr(source, name), "__isabstractmethod__", False)
        for name in methods
    )
