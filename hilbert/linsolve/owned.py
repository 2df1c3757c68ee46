"""Objects that must be freed by the thread that made them.

SciPy records SuperLU's memory for each thread, and leaks a factor that another thread frees.
"""

from __future__ import annotations

import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any

# What the main thread made and another let go of. It is freed before the next one is made.
_ORPHANS: list[Any] = []


class Owned:
    """Holds `make()`, which nothing else may keep.

    A thread other than the main one may end at any time, so a keeper makes and frees its object.
    """

    def __init__(self, make: Callable[[], Any]) -> None:
        self._box: list[Any] = []
        if _is_main():
            _ORPHANS.clear()
            self._box.append(make())
            weakref.finalize(self, _release, self._box).atexit = False
            return
        made = queue.SimpleQueue[Any]()
        released = queue.SimpleQueue[None]()
        keeper = threading.Thread(
            None, _keep, "hilbert-factor", ([make], self._box, made, released)
        )
        keeper.daemon = True
        try:
            keeper.start()
        except RuntimeError:  # the interpreter is shutting down
            self._box.append(make())
            return
        weakref.finalize(self, released.put, None).atexit = False
        if (error := made.get()) is not None:
            raise error

    def __getattr__(self, name: str) -> Any:
        return getattr(self._box[0], name)


def _is_main() -> bool:
    return threading.current_thread() is threading.main_thread()


def _release(box: list[Any]) -> None:
    if not _is_main():
        _ORPHANS.extend(box)
    box.clear()


def _keep(task: list[Any], box: list[Any], made: Any, released: Any) -> None:
    try:
        box.append(task.pop()())
    except Exception as error:
        made.put(error)
        return
    made.put(None)
    released.get()
    box.clear()
