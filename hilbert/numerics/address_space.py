"""Whether a limit on the address space, as set by `ulimit -v`, leaves room for a large library."""

import mmap

# MKL and LLVM map several hundred megabytes, and end the whole process if they cannot.
_LIBRARY_BYTES = 2**30


def has_room_for_library() -> bool:
    """Try to reserve that much address space. None of it is touched, so it takes no memory."""
    try:
        mmap.mmap(-1, _LIBRARY_BYTES).close()
    except (OSError, MemoryError):
        return False
    return True
