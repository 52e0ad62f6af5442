"""Pieces of data that a Dask cluster's workers hold between calls, and that are sent again if a worker is lost.

The pieces are sent by `client.scatter`. If they were the results of tasks, Dask would restore lost ones itself, but
only because its scheduler would keep a copy of all the data.
"""

import concurrent.futures
import math
import pickle
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from ablink._support.executors import dask_key
from ablink._support.threads import thread_limit

Result = TypeVar("Result")

# Dask grows an adaptive cluster only for more tasks than it has threads. With two for each, it can double at a step.
TASKS_PER_THREAD = 2

_MOST_ATTEMPTS = 6  # rounds in a row that return no result, before giving up
_PATIENCE = 2.0  # seconds before asking whether a worker still runs


class _Parcel:
    """A wrapper that makes Dask send a piece of data to a worker as a single pickle.

    Otherwise the piece's arrays would arrive as views into a network message, which need not be aligned in memory.
    """

    def __init__(self, piece: Any, size: int = 0) -> None:
        self.piece, self._size = piece, size

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled_parcel, (pickle.dumps(self.piece, protocol=5),)

    def __sizeof__(self) -> int:
        """Return the piece's size in bytes, which Dask uses to decide whether to move it or spill it to disk."""
        return self._size


def _unpickled_parcel(pickled: bytes) -> _Parcel:
    return _Parcel(pickle.loads(pickled), len(pickled))


def _unpack_and_call(function: Callable[[list[Any]], Result], threads: int, parcels: list[_Parcel]) -> Result:
    with thread_limit(threads):
        return function([parcel.piece for parcel in parcels])


def _running(client: Any) -> dict[str, int]:
    """Return each running worker's number of threads, keyed by its address.

    A worker that is paused or retiring is left out, since it takes no data or tasks.
    """
    workers = client.scheduler_info(n_workers=-1)["workers"]
    return {address: worker["nthreads"] for address, worker in workers.items() if worker["status"] == "running"}


def _worker_threads(client: Any) -> dict[str, int]:
    """Return each running worker's number of threads by address, after waiting for one if there is none."""
    while not (threads := _running(client)):
        client.submit(int, key=dask_key()).result()  # an adaptive cluster grows only for a task
    return threads


class WorkerShards:
    """Pieces of data that are kept spread evenly over a Dask cluster's current workers.

    `split(threads)` takes each worker's number of threads, and returns a list of parts, each of which describes one
    piece. `make(part)` builds that piece whenever it must be sent, so the client keeps no copy.
    """

    def __init__(self, client: Any, split: Callable[[list[int]], Sequence[Any]], make: Callable[[Any], Any]) -> None:
        self._client, self._split, self._make = client, split, make
        self._parts: Sequence[Any] = ()
        self._homes: dict[int, str] = {}  # the address of the worker that holds each piece
        self._futures: dict[int, Any] = {}
        self._lock = threading.Lock()

    def map(self, function: Callable[[list[Any]], Result]) -> list[Result]:
        """Call `function` on the workers, each time with a list of pieces, and return the results in no set order.

        Every piece contributes to exactly one result.
        """
        results: list[Result] = []
        with self._lock:
            threads = _worker_threads(self._client)
            self._cut_for(list(threads.values()))
            waiting, attempts = set(range(len(self._parts))), 0
            while True:
                before = len(results)
                loss = self._send_missing(sorted(threads)) or self._call(function, threads, waiting, results)
                if not waiting:
                    return results
                attempts = attempts + 1 if len(results) == before else 0
                if attempts == _MOST_ATTEMPTS:
                    raise RuntimeError(
                        f"the cluster's workers lost or refused their data {_MOST_ATTEMPTS} times in a row; if they "
                        "ran out of memory, add workers or raise their limit"
                    ) from loss
                threads = _worker_threads(self._client)

    def release(self) -> None:
        """Free all pieces on the workers. A later `map` sends them again."""
        for index in list(self._futures):
            self._drop(index)

    def _cut_for(self, threads: list[int]) -> None:
        """Split the data again if there are too few pieces for the workers' `threads`, and that would give more.

        `threads` holds each worker's number of threads. After a new split, the old pieces are freed.
        """
        if len(self._parts) < TASKS_PER_THREAD * sum(threads) and len(parts := self._split(threads)) > len(self._parts):
            self.release()
            self._parts = parts

    def _drop(self, index: int) -> None:
        del self._homes[index]
        self._futures.pop(index).release()

    def _send_missing(self, workers: list[str]) -> Exception | None:
        """Send each piece that no current worker holds, and move as few others as will even out the `workers`' loads.

        Returns the exception if a worker could not be reached, and otherwise None.
        """
        loads = dict.fromkeys(workers, 0)
        fair, extra = divmod(len(self._parts), len(workers))
        for index, address in list(self._homes.items()):
            if address in loads and loads[address] < (fair + 1 if extra else fair):
                if loads[address] == fair:
                    extra -= 1
                loads[address] += 1
            else:
                self._drop(index)
        for index, part in enumerate(self._parts):
            if index not in self._homes:
                # A run of pieces stays together, since its results add up to fewer.
                address = min(workers, key=lambda worker: max(loads[worker] - fair, -1))
                try:
                    # Ctrl-C cannot stop a delivery. On another thread it is still recorded, and so released.
                    with concurrent.futures.ThreadPoolExecutor(1) as courier:
                        courier.submit(self._deliver, _Parcel(self._make(part)), index, address).result()
                except (OSError, KeyError) as error:  # the scheduler cannot reach that worker, or has dropped it
                    return error
                loads[address] += 1
        return None

    def _deliver(self, parcel: _Parcel, index: int, address: str) -> None:
        self._futures[index] = self._client.scatter(parcel, workers=[address], hash=False, timeout=_PATIENCE)
        self._homes[index] = address

    def _call(
        self, function: Callable[[list[Any]], Result], threads: dict[str, int], waiting: set[int], results: list[Result]
    ) -> Exception | None:
        """Run `function` on the pieces whose indices are in `waiting`, as a few tasks on each worker that holds some.

        When a worker's tasks finish, their results are appended to `results` and their pieces are removed from
        `waiting`. Returns the exception if any worker's tasks were lost, and otherwise None. `threads` gives each
        worker's number of threads by address.
        """
        from distributed import KilledWorker

        held: dict[str, list[int]] = {}
        for index in sorted(waiting):
            held.setdefault(self._homes[index], []).append(index)
        tasks, loss = {}, None
        try:
            for address, indices in held.items():
                pieces = [self._futures[index] for index in indices]
                tasks[address] = self._submit(function, pieces, address, threads[address])
            for address, indices in held.items():
                try:
                    results += self._results(tasks[address], address)
                    waiting.difference_update(indices)
                except (CancelledError, KilledWorker) as error:
                    loss = error
                    for index in indices:
                        self._drop(index)
        finally:
            for task in chain.from_iterable(tasks.values()):
                task.release()
        return loss

    def _submit(
        self, function: Callable[[list[Any]], Result], pieces: list[Any], address: str, threads: int
    ) -> list[Any]:
        """Submit the tasks that apply `function` to the `pieces` on the worker at `address`, and return their futures.

        They are sent in one message. Each task takes some consecutive pieces, and a share of the worker's `threads`.
        """
        count = min(len(pieces), TASKS_PER_THREAD * threads)
        runs = [pieces[k * len(pieces) // count : (k + 1) * len(pieces) // count] for k in range(count)]
        call = partial(_unpack_and_call, function, math.ceil(threads / count))
        # Tied strictly to a worker that retires, a task would wait for ever.
        return self._client.map(call, runs, key=[dask_key() for _ in runs], workers=[address], allow_other_workers=True)

    def _results(self, tasks: list[Any], address: str) -> list[Any]:
        """Wait for one worker's tasks, and return their results.

        If the worker at `address` stops running before they finish, this raises `CancelledError`, whatever state Dask
        reports for the tasks.
        """
        while True:
            try:
                for task in tasks:
                    if not task.done():
                        task.exception(timeout=_PATIENCE)
            except TimeoutError:
                if address not in _running(self._client):
                    raise CancelledError(f"the worker at {address} stopped running") from None
            else:
                return self._client.gather(tasks)
