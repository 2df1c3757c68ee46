"""Classes that users extend: where the library keeps its state, and which hooks still hold.

That state sits under reserved keys, so every other private name is the subclass's own.
"""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .data import PerPoint
from .numerics.cache import Cache

RECIPE, CACHE, INDEXES = "_hilbert_recipe", "_hilbert_cache", "_hilbert_indexes"
DEPTH = "_hilbert_depth"  # of the operators that an operator is made of
# Each rule in a chain takes a few frames of the stack, so a chain this long is collapsed.
COLLAPSE_FROM = 20
FORMS = "_hilbert_forms"  # of the arguments, as the user gave them
TENSORS = "_hilbert_tensors"  # among the arguments

# Each gives a recipe to an object that was stored in an earlier format.
UPGRADES: list[Callable[[Any], None]] = []


class Constructed:
    """An object of the catalogue. It holds the call that made it, and its insides in a cache.

    The cache pickles as empty, so the insides can change from one release to the next.
    """

    def __setstate__(self, state: Any) -> None:
        restore_state(self, state)


def restore_state(item: object, state: Any) -> None:
    """Give a copied or unpickled object its attributes, and upgrade it from an earlier format."""
    state, slots = state if isinstance(state, tuple) else (state, {})
    vars(item).update(state)
    for name, value in slots.items():
        setattr(item, name, value)
    with contextlib.suppress(AttributeError):  # in a cycle, its parts may be loaded after it
        recipe_of(item)


def construct(item: Constructed, recipe: partial[Any], insides: Any) -> None:
    """Give an object its insides, and the call with checked arguments that makes it again."""
    vars(item).update({RECIPE: recipe, CACHE: Cache()})
    cache_of(item).get("insides", lambda: insides)


def recipe_of(item: object) -> Any:
    """Return the call that makes an object of the catalogue, and None for any other."""
    if isinstance(item, Constructed) and RECIPE not in vars(item):
        for upgrade in UPGRADES:
            upgrade(item)
    return vars(item).get(RECIPE)


def insides_of(item: object) -> Any:
    """Return the insides of an object of the catalogue, and None for any other."""
    recipe = recipe_of(item)
    return recipe and cache_of(item).get("insides", lambda: insides_of(recipe()))


def checksum_of(item: Any, value: int = 0) -> int:
    """Continue a CRC with the numbers and arrays that objects of the catalogue were made from."""
    item = item.values if isinstance(item, PerPoint) else item
    if isinstance(item, np.ndarray | float | complex):
        return zlib.crc32(np.ascontiguousarray(item).data, value)
    parts = item.values() if isinstance(item, dict) else item if isinstance(item, list) else ()
    if sp.issparse(item) and item.format == "csr":
        parts = [item.data, item.indices, item.indptr]
    elif isinstance(item, Constructed) and (recipe := recipe_of(item)):
        parts = [*recipe.args, recipe.keywords.get("space")]
    for part in parts:
        value = checksum_of(part, value)
    return value


def cache_of(item: object) -> Cache:
    """Return the store for what the library has worked out about any object."""
    return vars(item).get(CACHE) or vars(item).setdefault(CACHE, Cache())


def owner(item: object, name: str) -> Any:
    """Return the instance or class that defines an attribute, or None."""
    places = item.__mro__ if isinstance(item, type) else (item, *type(item).__mro__)
    return next((place for place in places if name in getattr(place, "__dict__", ())), None)


def still_holds(item: object, hook: str, *methods: str) -> bool:
    """Tell whether none of the methods that a hook describes has been overridden since."""
    source = owner(item, hook)
    return source is item or all(
        owner(source, name) in (None, owner(item, name))
        or getattr(getattr(source, name), "__isabstractmethod__", False)
        for name in methods
    )
