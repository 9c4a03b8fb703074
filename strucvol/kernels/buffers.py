"""Reuse of large arrays. Fresh memory costs more to touch than a kernel's whole pass over it."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from strucvol._typing import Array

_SMALL = 50_000  # entries, below which the allocator recycles well by itself
_pool: ContextVar[list[Array] | None] = ContextVar("pool", default=None)
_lock = threading.Lock()


@contextmanager
def recycling() -> Iterator[None]:
    """Let `empty` reuse memory within a block, or within a function that this decorates."""
    token = _pool.set([] if _pool.get() is None else _pool.get())
    try:
        yield
    finally:
        _pool.reset(token)


def _references(pool: list[Array], position: int) -> int:
    return sys.getrefcount(pool[position])


_UNUSED = _references([np.empty(0)], 0)


def empty(rows: int, columns: int) -> Array:
    """Return an uninitialised array that shares its memory with no array still in use."""
    pool, size = _pool.get(), rows * columns
    if pool is None or size < _SMALL:
        return np.empty((rows, columns))
    with _lock:
        # Every view holds a reference to the array that owns its memory.
        idle = (k for k in range(len(pool)) if size <= len(pool[k]) and _references(pool, k) == _UNUSED)
        if (position := next(idle, None)) is None:
            position = len(pool)
            pool.append(np.empty(size + columns))  # variances have one row more than shocks
        return pool[position][:size].reshape(rows, columns)
