"""A store for set-up work that can be redone."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Cache:
    """Keeps the latest value of each name. It pickles as empty, since factors cannot travel."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[object, Any]] = {}
        self._lock = threading.RLock()

    def get(self, name: str, build: Callable[[], T], key: object = None) -> T:
        """Return the value of `name`, built anew if it is missing or `key` has changed."""
        if (entry := self._entries.get(name)) is not None and entry[0] == key:
            return entry[1]
        del entry
        with self._lock:  # threads that come at once share one build
            if name not in self._entries or self._entries[name][0] != key:
                self._entries.pop(name, None)  # frees the old factor before the new one is made
                self._entries[name] = key, build()
            return self._entries[name][1]

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()
