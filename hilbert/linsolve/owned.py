"""Objects that must be freed by the thread that made them.

SciPy records SuperLU's memory for each thread. It leaks a factor that another thread frees, and a
thread that is discarded with a factor raises an exception that nothing can catch. The latter
happens to every thread at exit and in a forked child.
"""

from __future__ import annotations

import atexit
import os
import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any

# What the main thread made and another let go of. It is freed before the next one is made.
_ORPHANS: list[Any] = []
# Each running keeper, with the queue that tells it to free its object and end.
_KEEPERS: dict[threading.Thread, queue.SimpleQueue[None]] = {}


class Owned:
    """Holds `make()`, which nothing else may keep.

    A thread other than the main one may end at any time, so a keeper serves it: a helper thread
    that makes the object, waits, and frees it.
    Keepers end before a fork and at exit, and the object is made again if it is needed after that.
    """

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make: Callable[[], Any] | None = make
        self._box = self._filled_box(make)

    def __getattr__(self, name: str) -> Any:
        while not (held := self._box[:]):  # a copy, since a keeper may empty the box at any time
            assert self._make is not None
            self._box = self._filled_box(self._make)
        return getattr(held[0], name)

    def _filled_box(self, make: Callable[[], Any]) -> list[Any]:
        box: list[Any] = []
        if _is_main():
            _ORPHANS.clear()
            box.append(make())
            weakref.finalize(self, _release, box).atexit = False
            self._make = None  # frees the matrix
            return box
        made = queue.SimpleQueue[Any]()
        released = queue.SimpleQueue[None]()
        arguments = make, box, made, released
        keeper = threading.Thread(None, _keep, "hilbert-factor", arguments, daemon=True)
        try:
            keeper.start()
        except RuntimeError:  # the interpreter is shutting down
            return [make()]
        weakref.finalize(self, released.put, None).atexit = False
        if (error := made.get()) is not None:
            raise error
        return box


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


def _release(box: list[Any]) -> None:
    if not _is_main():
        _ORPHANS.extend(box)
    box.clear()


def _keep(make: Callable[[], Any], box: list[Any], made: Any, released: Any) -> None:
    _KEEPERS[threading.current_thread()] = released
    try:
        box.append(make())
    except Exception as error:
        made.put(error)
    else:
        made.put(None)
        released.get()
        box.clear()
    finally:
        del _KEEPERS[threading.current_thread()]


def _end_keepers() -> None:
    for keeper, released in list(_KEEPERS.items()):
        released.put(None)
        keeper.join()


atexit.register(_end_keepers)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_end_keepers)
