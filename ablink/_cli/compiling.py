"""Explains the first run's wait for Numba, and shortens it by compiling some kernels in a second process.

Numba compiles under one lock, so threads cannot share that work. As a program, this module compiles the kernels that a
fit needs last, and leaves them in the cache. If it is late or fails, the fit compiles them itself.
"""

import gc
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numba import types
from numba.core import event

from ablink._cli import console
from ablink._support.threads import thread_count
from ablink.kernels import batch, dense, gradient, mixture
from ablink.kernels.cache import obstacle_to_saving

# Numba's types: `_1` to `_4` are float arrays with so many axes, and `_I32`, `_U32` and `_I64` are integer matrices.
_1, _2, _3, _4 = (types.Array(types.float64, axes, "C") for axes in range(1, 5))
_I32, _U32, _I64 = (types.Array(kind, 2, "C") for kind in (types.int32, types.uint32, types.int64))
_INDICES, _NOISE = types.int64[::1], types.Tuple((types.float64, types.float64, _1))
# The kernels that the second process compiles, with their arguments' types.
# These are tuples, since the cache stores code under its signature as written, and a call looks for a tuple.
# After the first they are in reverse order of need, so that the two processes meet in the middle.
AHEAD: dict[Any, tuple[Any, ...]] = {
    gradient.differentiate: (
        _2, _2, types.int64, _I32, _3, _2, _I64, _1, _2, _I64, _NOISE, _1, _1, _1, _INDICES, _1, _3, _2,
    ),
    mixture.mixture_moments: (_3, _2, _1, _2, _1, _1, _2, _3, _2, _3),
    dense.inverse_root: (_2, _2),
    dense.gauss_jordan: (_2,),
    batch.whiten: (_I32, _U32, _1, _2, _3, _1, types.int64, _3),
    batch.covariances: (_3, _4, _2, _I64, _2, _1),
    batch.number_pairs: (_I32, _INDICES, _U32, _I32),
}  # fmt: skip


class _FirstCompilation(event.Listener):
    """A listener to Numba's events, which tells the user when the first kernel starts to be compiled.

    If `ahead` is true, it then also starts the second process, which compiles kernels that the fit will need later.
    """

    def __init__(self, ahead: bool) -> None:
        self._ahead, self._said = ahead, threading.Lock()
        self.helper: subprocess.Popen[bytes] | None = None

    def on_start(self, started: Any) -> None:
        kernel = started.data["dispatcher"]
        if not (kernel.py_func.__module__.startswith("ablink") and self._said.acquire(blocking=False)):
            return
        wait = "Compiling kernels for this processor. That takes up to half a minute"
        if obstacle := obstacle_to_saving(kernel):
            console.tell(
                f"{wait} in every run, because {obstacle}. To keep them, set NUMBA_CACHE_DIR to a writable folder "
                "with free space."
            )
            return  # a second process could not hand its code over
        console.tell(f"{wait}; later runs reuse them.")
        if self._ahead and thread_count() > 1 and not getattr(sys, "frozen", False):
            command, silent = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
            with suppress(OSError):
                self.helper = subprocess.Popen(command, stdin=silent, stdout=subprocess.PIPE, stderr=silent)

    def on_end(self, ended: Any) -> None:
        # A fit needs the helper's first and longest kernel next, and waiting for that is quicker than beginning it.
        if self.helper and self.helper.stdout and ended.data["dispatcher"] is dense.factor_grams:
            self.helper.stdout.readline()


@contextmanager
def attended(ahead: bool) -> Iterator[None]:
    """Within this block, the first compilation of a kernel tells the user why the run is slow.

    If `ahead` is true, it also starts a second process, which compiles the kernels in `AHEAD` before the fit needs
    them. That process is stopped when the block ends.
    """
    listener, thresholds = _FirstCompilation(ahead), gc.get_threshold()
    gc.set_threshold(100_000)  # the compiler makes millions of objects, and collecting them takes seconds
    try:
        with event.install_listener("numba:compile", listener):
            yield
    finally:
        gc.set_threshold(*thresholds)
        if listener.helper:
            listener.helper.terminate()
            listener.helper.communicate()


if __name__ == "__main__":
    gc.disable()
    for kernel, signature in AHEAD.items():
        kernel.compile(signature)
        print(flush=True)
