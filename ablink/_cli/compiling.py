"""The first run's wait for Numba: it is explained, and shared with a second process.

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

from numba.core import event

from ablink._cli import console
from ablink._support.threads import thread_count
from ablink.kernels import batch, dense, gradient, mixture

_1, _2, _3 = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]"
AHEAD: dict[Any, str] = {
    gradient.differentiate: (
        f"({_2}, {_2}, i8, i4[:, ::1], {_3}, {_2}, i8[:, ::1], {_1}, {_2}, i8[:, ::1], Tuple((f8, f8, {_1})), "
        f"{_1}, {_1}, {_1}, i8[::1], {_1}, {_3}, {_2})"
    ),
    batch.whiten: f"(i4[:, ::1], u4[:, ::1], {_1}, {_2}, {_3}, {_1}, i8, {_3})",
    batch.covariances: f"({_3}, f8[:, :, :, ::1], {_2}, i8[:, ::1], {_2}, {_1})",
    batch.number_pairs: "(i4[:, ::1], i8[::1], u4[:, ::1], i4[:, ::1])",
    dense.inverse_root: f"({_2}, {_2})",
    dense.gauss_jordan: f"({_2},)",
    mixture.mixture_moments: f"({_3}, {_2}, {_1}, {_2}, {_1}, {_1}, {_2}, {_3}, {_2}, {_3})",
}


class _FirstCompilation(event.Listener):
    def __init__(self, ahead: bool) -> None:
        self._ahead, self._said = ahead, threading.Lock()
        self.helper: subprocess.Popen[bytes] | None = None

    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("ablink") and self._said.acquire(blocking=False):
            console.tell("Compiling kernels for this processor. That takes up to half a minute; later runs reuse them.")
            if self._ahead and thread_count() > 1 and not getattr(sys, "frozen", False):
                with suppress(OSError):
                    silent = subprocess.DEVNULL
                    self.helper = subprocess.Popen(
                        [sys.executable, "-P", "-m", __name__], stdin=silent, stdout=silent, stderr=silent
                    )

    def on_end(self, ended: Any) -> None:
        pass


@contextmanager
def attended(ahead: bool) -> Iterator[None]:
    """Within this block, compiling says why it takes long. With `ahead` it gets help, which ends with the block."""
    listener, thresholds = _FirstCompilation(ahead), gc.get_threshold()
    gc.set_threshold(100_000)  # the compiler makes millions of objects, and collecting them takes seconds
    try:
        with event.install_listener("numba:compile", listener):
            yield
    finally:
        gc.set_threshold(*thresholds)
        if listener.helper:
            listener.helper.terminate()
            listener.helper.wait()


if __name__ == "__main__":
    gc.disable()
    for kernel, signature in AHEAD.items():
        kernel.compile(signature)
