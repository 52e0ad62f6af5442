"""A thread pool for kernels that release the GIL.

Numba's own threading layers abort on concurrent calls or kill forked children; a plain pool does neither, and
returns to Python between tasks, so Ctrl-C works. The number of threads is Numba's setting.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")

_state = threading.local()


def _start_pool() -> None:
    global _pool
    most = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    _pool = ThreadPoolExecutor(max(most - 1, 1), thread_name_prefix="ablink")


_pool: ThreadPoolExecutor
_start_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_pool)


def spans(count: int, size: int) -> list[slice]:
    """Consecutive slices that cover `count` items."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def already_parallel() -> bool:
    """Whether this thread is inside a `parallel_map`."""
    return getattr(_state, "busy", False)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`function` of each item, in order. The calling thread works too, and nested calls run serially."""
    if len(items) < 2 or already_parallel() or (threads := numba.get_num_threads()) < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = list(reversed(range(len(items))))

    def work() -> None:
        _state.busy = True
        try:
            while True:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                results[index] = function(items[index])
        finally:
            _state.busy = False
            waiting.clear()  # after an error or Ctrl-C, the other threads stop too

    helpers = [_pool.submit(work) for _ in range(min(threads, len(items)) - 1)]
    work()
    for future in helpers:
        if not future.cancel():
            future.result()
    return results
