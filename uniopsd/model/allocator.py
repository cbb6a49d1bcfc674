"""Has glibc reuse the large buffers of one step in the next, without hoarding them.

By default it unmaps each when it is freed, and faulting the pages in again costs a fifth of a step.
"""

import ctypes
import functools
import mmap
import sys
from typing import Any

import psutil

_TRIM_THRESHOLD, _MOST_MAPPINGS, _MOST_ARENAS = -1, -4, -8  # mallopt's options
_IDLE_BYTES = 2**30  # Freed memory beyond this goes back to the system.
_MOST_RESERVED = 2**35  # of addresses, which take no memory until they are used


class _Usage(ctypes.Structure):
    _fields_ = tuple((name, ctypes.c_size_t) for name in "heap a b c d e f used free top".split())


@functools.cache
def _glibc() -> Any:
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    if not libc or not hasattr(libc, "mallinfo2"):
        return None
    libc.mallinfo2.restype, libc.malloc.restype = _Usage, ctypes.c_void_p
    return libc


@functools.cache
def _reserve() -> int:
    """Extends the heap ahead of need, as huge pages: they are five times as quick to fault in."""
    libc, size = _glibc(), min(psutil.virtual_memory().total // 2, _MOST_RESERVED)
    if start := libc.malloc(ctypes.c_size_t(size)):
        page = ctypes.c_void_p(start - start % mmap.PAGESIZE)
        libc.madvise(page, ctypes.c_size_t(size), mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(start))
    return size


def reuse_freed_memory() -> None:
    """Call this before JAX starts its threads."""
    if libc := _glibc():
        for option, value in ((_TRIM_THRESHOLD, -1), (_MOST_MAPPINGS, 0), (_MOST_ARENAS, 1)):
            libc.mallopt(option, value)
        _reserve()


def release_idle_memory() -> None:
    """Gives back the holes that small allocations have made too narrow for a large buffer."""
    if _reserve.cache_info().currsize:
        libc, memory = _glibc(), psutil.Process().memory_info()
        if memory.rss - memory.shared - libc.mallinfo2().used > _IDLE_BYTES:
            libc.malloc_trim(ctypes.c_size_t(_reserve()))
