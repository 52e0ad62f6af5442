"""The limits on sites, neighbours, covariates and memory, and checks that refuse a job before it starts."""

import contextlib
import math
import os
import re
from pathlib import Path

MAX_SITES = 100_000_000
MAX_NEIGHBORS = 1000
MAX_COVARIATES = 100

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_NEGLIGIBLE_BYTES = 2**26  # a job smaller than this is not checked against the memory
_BYTES_PER_SITE = 200  # of a model, besides the lists of neighbours


def _left_under_ulimit() -> float:
    """The bytes that this process may still allocate under `ulimit -v` and `ulimit -d`; infinity without them.

    Loaded libraries count against these limits, and take several hundred megabytes, so what is in use is subtracted.
    """
    left = math.inf
    with contextlib.suppress(ImportError, AttributeError):
        import resource  # Windows has no such module

        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            limit = resource.getrlimit(kind)[0]
            if limit != resource.RLIM_INFINITY:
                left = min(left, max(limit - _in_use(field), 0))
    return left


def _in_use(field: str) -> int:
    """Return the bytes of memory under `field`, such as "VmSize", in Linux's /proc/self/status; 0 on other systems."""
    try:
        status = Path("/proc/self/status").read_bytes()
    except OSError:
        return 0
    match = re.search(rf"^{field}:\s*(\d+) kB".encode(), status, re.MULTILINE)
    return 1024 * int(match[1]) if match else 0


def machine_memory() -> float:
    """Return the bytes that the machine, its container and the process's limits allow; infinity if none is known."""
    memory = _left_under_ulimit()
    with contextlib.suppress(AttributeError, ValueError, OSError):
        memory = min(memory, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            memory = min(memory, int(Path(path).read_text()))
    return memory


def fits_in_memory(size: float) -> bool:
    """Return whether `size` bytes are within `machine_memory`."""
    return size < _NEGLIGIBLE_BYTES or size <= machine_memory()


def check_memory(size: float, job: str, remedy: str) -> None:
    """Raise a `ValueError` if `size` bytes exceed the memory that this process may use.

    The message names the `job` and the limit that it exceeds, and ends with the advice in `remedy`.
    """
    if fits_in_memory(size):
        return
    memory = machine_memory()
    owner = "this process's limit (ulimit) leaves" if _left_under_ulimit() <= memory else "this machine has"
    raise ValueError(f"{job} needs about {size / 1e9:,.1f} GB of memory, and {owner} {memory / 1e9:,.1f} GB; {remedy}")


def check_rows(title: str, rows: float, row_bytes: int = 0, estimated: bool = False) -> None:
    """Refuse a file with more rows than a model may have sites, or than fit in memory at `row_bytes` each."""
    count = f"about {float(f'{rows:.2g}'):,.0f}" if estimated else f"{rows:,}"
    if rows > MAX_SITES:
        raise ValueError(
            f"{title} has {count} rows, which is past the limit of {MAX_SITES:,}, and a model of them would need over "
            f"{rows * _BYTES_PER_SITE / 1e9:,.1f} GB of memory; take a part of them"
        )
    check_memory(rows * row_bytes, f"{title}, with {count} rows,", "thin the rows, or split the file by region")


def check_neighbors(m: int, n: int) -> None:
    """Refuse m neighbours for each of n sites if that is past the limits."""
    if m > MAX_NEIGHBORS:
        raise ValueError(
            f"m = {m} is past the limit of {MAX_NEIGHBORS} neighbours: one pass would take about "
            f"{n * m**3 / 3:.0e} operations and {4 * n * m / 1e9:,.2f} GB; 30 to 60 is usually enough"
        )
    check_memory(n * (4 * m + _BYTES_PER_SITE), f"m = {m} at {n:,} sites", "use a smaller m")
