"""Running tasks here, on a `concurrent.futures` executor, or on a Dask client."""

import os
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from ablink._support.threads import spans

Result = TypeVar("Result")
Task = tuple[Any, Any]
"""What is large and may be shared with other tasks, and what is this task's own."""


def check_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ValueError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}")


def is_dask(executor: Any) -> bool:
    return hasattr(executor, "scatter")


def dask_key() -> str:
    """A new name for a task."""
    return f"ablink-{uuid.uuid4().hex}"


def run_tasks(function: Callable[[Any, Any], Result], tasks: Sequence[Task], executor: Any) -> Iterator[Result]:
    """Yield `function(shared, own)` for each task, in order. Each shared object travels to a worker once."""
    check_executor(executor)
    if executor is None:
        yield from (function(*task) for task in tasks)
        return
    futures = (_submit_to_dask if is_dask(executor) else _submit_in_batches)(function, tasks, executor)
    try:
        while futures:
            yield from futures[0].result()
            futures.pop(0)
    finally:
        for future in futures:
            future.cancel()


def _run_batch(function: Callable[[Any, Any], Result], tasks: Sequence[Task]) -> list[Result]:
    return [function(*task) for task in tasks]


def _is_thread_pool(executor: Any) -> bool:
    module = sys.modules.get("concurrent.futures.thread")  # importing it fails once the main thread has ended
    return module is not None and isinstance(executor, module.ThreadPoolExecutor)


def _submit_in_batches(function: Callable[[Any, Any], Any], tasks: Sequence[Task], executor: Any) -> list[Any]:
    """One batch for each worker: a plain executor cannot hold data, but pickle sends an object once a batch."""
    workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    # Threads share memory, so theirs stay small enough to be cancelled.
    batches = spans(len(tasks), 1 if _is_thread_pool(executor) else max(-(-len(tasks) // workers), 1))
    return [executor.submit(partial(_run_batch, function, tasks[batch])) for batch in batches]


def _unchanged(shared: Any) -> Any:
    return shared


def _run_one(function: Callable[[Any, Any], Result], own: Any, shared: Any) -> list[Result]:
    return [function(shared, own)]


def _submit_to_dask(function: Callable[[Any, Any], Any], tasks: Sequence[Task], client: Any) -> list[Any]:
    """Shared data is a task's result and not scattered, so that Dask can restore it when a worker is lost."""

    def submit(call: Callable[..., Any], *dependencies: Any) -> Any:
        return client.submit(call, *dependencies, key=dask_key())

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        distinct = {id(shared): shared for shared, _ in tasks}
        held = {identity: submit(partial(_unchanged, shared)) for identity, shared in distinct.items()}
        return [submit(partial(_run_one, function, own), held[id(shared)]) for shared, own in tasks]
