"""Splitting a kernel's work among threads.

The kernels release the interpreter's lock, so plain threads serve. numba's own parallel loops would multiply the time
that the first fit spends compiling, and are not safe across a fork on every platform.
"""

import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

Result = TypeVar("Result")

_LEAST_ENTRIES = 400_000  # on smaller panels, waking a thread costs more than it saves
_MOST_THREADS = 4  # each holds several panels, and more would be starved by memory


def thread_count(entries: int) -> int:
    """Return how many threads suit a panel. NUMBA_NUM_THREADS sets the most; joblib lowers it in its workers."""
    return min(getattr(numba.config, "NUMBA_NUM_THREADS", 1), _MOST_THREADS) if entries >= _LEAST_ENTRIES else 1


def in_threads(tasks: Sequence[Callable[[], Result]], entries: int) -> list[Result]:
    """Run tasks that each make several passes over a panel of that many entries."""
    if (count := thread_count(entries)) < 2:
        return [task() for task in tasks]
    with ThreadPoolExecutor(count) as executor:
        futures = [executor.submit(contextvars.copy_context().run, task) for task in tasks]
        return [future.result() for future in futures]
