"""Defines `kernel` and `helper`, the decorators through which the kernels are compiled and cached.

Numba reuses a kernel's cached code as long as the kernel's own source file is unchanged, though that code also holds
helpers and constants from other files. Numba names its cache files after the function's qualified name. So each
kernel's name is prefixed with everything else that its code depends on: a hash of all the kernels' sources, the SIMD
width, and whether bounds are checked.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from ablink.kernels.cache import enable_caching
from ablink.kernels.simd import REGISTER_BYTES

# No fast-math: infinities must survive, and sums must keep their order.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_OPTIONS: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}


def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("[!.]*.py")))
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:12]


_MARK = "ablink_"
_SOURCE_KEY = _MARK + _source_digest()


@functools.cache
def _remove_outdated(folder: str) -> None:
    """Delete what other versions of the kernels left in a cache folder."""
    for path in Path(folder).glob(f"*.{_MARK}*.nb[ic]"):
        if _SOURCE_KEY not in path.name:
            with contextlib.suppress(OSError):  # another process was quicker, or another user owns it
                path.unlink()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL, so a thread pool runs it in parallel."""
    checks = "_checked" if getattr(numba.config, "BOUNDSCHECK", None) else ""
    function.__qualname__ = f"{_SOURCE_KEY}_{REGISTER_BYTES}{checks}.{function.__qualname__}"
    compiled: Any = numba.njit(**_OPTIONS)(function)
    # NUMBA_DISABLE_JIT returns the function itself.
    if compiled is not function and (folder := enable_caching(compiled)):
        _remove_outdated(folder)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, and that allocates nothing.

    This uses `register_jitable`. Under `njit`, the function would be compiled again for each constant that it is called
    with, and would count references to its arrays. Both add seconds to the first run.
    """
    return register_jitable(**_HELPER_OPTIONS)(function)
