"""A store for set-up work that can be redone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Cache:
    """Keeps the latest value of each name. It pickles as empty, since factors cannot travel."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[object, Any]] = {}

    def get(self, name: str, build: Callable[[], T], key: object = None) -> T:
        """Return the value of `name`, built anew if it is missing or `key` has changed."""
        entry = self._entries.get(name)
        if entry is None or entry[0] != key:
            # Free the old factor before the new one is made.
            del entry
            self._entries.pop(name, None)
            entry = self._entries[name] = key, build()
        return entry[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()
