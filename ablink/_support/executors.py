"""Running tasks in this process, on a `concurrent.futures` executor, or on a Dask client."""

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
"""A pair (shared, argument): a large object that other tasks may use too, and what only this task needs."""


def check_executor(executor: Any) -> None:
    """Raise a `ValueError` unless `executor` is None or can submit tasks."""
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise ValueError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}")


def is_dask(executor: Any) -> bool:
    """Return whether an executor is a Dask client, without importing Dask."""
    return hasattr(executor, "scatter")


def dask_key() -> str:
    """Return a new, unique name for a Dask task."""
    return f"ablink-{uuid.uuid4().hex}"


def run_tasks(function: Callable[[Any, Any], Result], tasks: Sequence[Task], executor: Any) -> Iterator[Result]:
    """Yield `function(shared, argument)` for each pair (shared, argument) in `tasks`, in order.

    With an `executor` of None, the tasks run in this process. `shared` is a large object that several tasks may use,
    and it is sent to a worker only once.
    """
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
    """Submit one batch of tasks for each worker, and return the futures.

    A `concurrent.futures` executor cannot keep data on its workers. But a batch is pickled as a whole, so an object
    that its tasks share is sent only once.
    """
    workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    # Threads share memory, so theirs stay small enough to be cancelled.
    batches = spans(len(tasks), 1 if _is_thread_pool(executor) else max(-(-len(tasks) // workers), 1))
    return [executor.submit(partial(_run_batch, function, tasks[batch])) for batch in batches]


def _unchanged(shared: Any) -> Any:
    return shared


def _run_one(function: Callable[[Any, Any], Result], argument: Any, shared: Any) -> list[Result]:
    return [function(shared, argument)]


def _submit_to_dask(function: Callable[[Any, Any], Any], tasks: Sequence[Task], client: Any) -> list[Any]:
    """Submit each task to Dask, and return the futures.

    Each object that tasks share is made the result of a task of its own, and is not sent by `client.scatter`, so that
    Dask can restore it when a worker is lost.
    """

    def submit(call: Callable[..., Any], *dependencies: Any) -> Any:
        return client.submit(call, *dependencies, key=dask_key())

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        distinct = {id(shared): shared for shared, _ in tasks}
        shared_futures = {identity: submit(partial(_unchanged, shared)) for identity, shared in distinct.items()}
        return [submit(partial(_run_one, function, argument), shared_futures[id(shared)]) for shared, argument in tasks]
