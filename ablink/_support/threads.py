"""A thread pool for kernels that release the GIL.

Numba's own threading layers abort on concurrent calls or kill forked children; a plain pool does neither, and
returns to Python between tasks, so Ctrl-C works. The number of threads is Numba's setting.
"""

import concurrent.futures
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numba

# This import fails once the main thread has ended. Made now, it serves the libraries that ablink imports later too.
with contextlib.suppress(RuntimeError):
    import concurrent.futures.thread

Item = TypeVar("Item")
Result = TypeVar("Result")

_state = threading.local()


def _most_threads() -> int:
    return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


def thread_count() -> int:
    """Return how many threads a parallel call from this thread may use: Numba's setting, capped by `thread_limit`.

    The setting is read without starting one of Numba's threading layers. Starting one fixes the start method of
    `multiprocessing`, and kills forked children that run parallel code.
    """
    try:
        numba.threading_layer()
    except ValueError:  # none runs, so `set_num_threads` was never called
        threads = _most_threads()
    else:
        threads = numba.get_num_threads()
    return min(threads, getattr(_state, "limit", None) or threads)


@contextlib.contextmanager
def thread_limit(most: int) -> Iterator[None]:
    """Limit this thread's parallel calls to `most` threads, inside the block."""
    before, _state.limit = getattr(_state, "limit", None), most
    try:
        yield
    finally:
        _state.limit = before


@functools.cache
def _pool() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(max(_most_threads() - 1, 1), thread_name_prefix="ablink")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _run_in_background(job: Callable[[], None]) -> None:
    """Run `job` on another thread, if one can be had."""
    try:
        _pool().submit(job)
    except RuntimeError:  # once the main thread has ended, a pool can be neither imported nor used
        with contextlib.suppress(RuntimeError):
            threading.Thread(target=job, name="ablink").start()


def spans(count: int, size: int) -> list[slice]:
    """Return consecutive slices of at most `size` items that cover `count` items."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def already_parallel() -> bool:
    """Whether this thread is inside a `parallel_map`."""
    return getattr(_state, "busy", False)


def parallel_map(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `function` of each item, in order, computed on the pool.

    The calling thread works too, and nested calls run serially.
    """
    if len(items) < 2 or already_parallel() or (threads := thread_count()) < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    waiting = list(reversed(range(len(items))))
    errors: list[BaseException] = []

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

    def assist(working: threading.Lock) -> None:
        with working:
            try:
                work()
            except BaseException as error:
                errors.append(error)

    locks = [threading.Lock() for _ in range(min(threads, len(items)) - 1)]
    for lock in locks:
        _run_in_background(functools.partial(assist, lock))
    work()
    for lock in locks:
        with lock:  # waits only for a thread that has begun; a later one finds nothing left
            pass
    if errors:
        raise errors[0]
    return results
