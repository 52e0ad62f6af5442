"""Progress bars, on standard error."""

import functools
import sys
from typing import Any


class _Silent:
    """A progress bar that accepts every call and shows nothing."""

    def __enter__(self) -> "_Silent":
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return lambda *_, **__: None


@functools.cache
def _bar_class() -> type:
    """Return a subclass of tqdm's progress bar that has no lasting side effects on the process.

    tqdm's own class leaves a monitor thread running, and its lock fixes the start method of `multiprocessing`.
    """
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(TqdmDefaultWriteLock.th_lock)  # the user's own bars take this one too
    return Bar


def progress_bar(shown: bool, total: int, description: str, unit: str, delay: float = 0.0) -> Any:
    """Return a tqdm bar that appears after `delay` seconds or, if not `shown`, a silent one that costs no import."""
    if not shown or sys.stderr is None or getattr(sys.stderr, "closed", False):
        return _Silent()
    # With no monitor to wake a bar that has slowed down, each update looks at the clock.
    return _bar_class()(total=total, desc=description, unit=unit, delay=delay, leave=False, miniters=1)
