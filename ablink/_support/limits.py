"""The stated limits, and quick refusals past them."""

import contextlib
import math
import os
from pathlib import Path

MAX_SITES = 100_000_000
MAX_NEIGHBORS = 1000
MAX_COVARIATES = 100

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_NEGLIGIBLE_BYTES = 2**26


def machine_memory() -> float:
    """The bytes that this machine, or this container, has; infinity where the system does not say."""
    memory = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            memory = min(memory, int(Path(path).read_text()))
    return memory


def fits_in_memory(size: float) -> bool:
    return size < _NEGLIGIBLE_BYTES or size <= machine_memory()


def check_memory(size: float, job: str, remedy: str) -> None:
    if not fits_in_memory(size):
        raise ValueError(
            f"{job} needs about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{machine_memory() / 1e9:,.1f} GB; {remedy}"
        )


def check_neighbors(m: int, n: int) -> None:
    """Refuse m neighbours for each of n sites if that is past the limits."""
    if m > MAX_NEIGHBORS:
        raise ValueError(
            f"m = {m} is past the limit of {MAX_NEIGHBORS} neighbours: one pass would take about "
            f"{n * m**3 / 3:.0e} operations and {4 * n * m / 1e9:,.2f} GB; 30 to 60 is usually enough"
        )
    check_memory(n * (4 * m + 200), f"m = {m} at {n:,} sites", "use a smaller m")
