"""Stores compiled kernels on disk, so that a run never fails because of the cache or takes wrong code from it.

Numba chooses the folder and serialises the code, but the files are ours. Numba's own are numbered through an index that
has no lock, so two processes can give one number to different signatures. It also raises if a file is damaged or cannot
be written.
"""

import contextlib
import hashlib
import pickle
import secrets
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

_DIGEST_BYTES = hashlib.sha256().digest_size
_ROOM_NEEDED = 2**22  # bytes: about what the kernels of a default fit take


class _CheckedFiles:
    """A kernel's cache files, one for each signature and processor. Each starts with a hash that reveals damage."""

    def __init__(self, folder: str, stem: str) -> None:
        self._folder, self._stem = Path(folder), stem

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"

    @staticmethod
    def _digest(payload: bytes) -> bytes:
        """Return a hash of the payload and of Numba's version, since one version cannot unpickle another's code."""
        return hashlib.sha256(numba.__version__.encode() + payload).digest()

    def load(self, key: Any) -> Any:
        """Return the code that was saved under this key, or None if the file is damaged or holds other code."""
        contents = self._path(key).read_bytes()
        digest, payload = contents[:_DIGEST_BYTES], contents[_DIGEST_BYTES:]
        if digest != self._digest(payload):
            return None
        saved_key, code = pickle.loads(payload)
        return code if saved_key == key else None

    def save(self, key: Any, code: Any) -> None:
        """Replace the key's file in one step, so that another process reads all of it or none."""
        payload = serialize.dumps((key, code))
        scratch = self._folder / f"{self._stem}.partial-{secrets.token_hex(4)}.nbc"
        try:
            scratch.write_bytes(self._digest(payload) + payload)
            scratch.replace(self._path(key))
        finally:
            scratch.unlink(missing_ok=True)


class _KernelCache(caching.FunctionCache):
    """Numba's cache of one function, but kept in `_CheckedFiles`, and silent if a file cannot be read or written."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self.cache_path, self._impl.filename_base)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except OSError:  # the kernel is compiled instead, and its file is written anew
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # this process has the code, and the next one will compile it again
            super().save_overload(sig, data)


def enable_caching(dispatcher: Any) -> str | None:
    """Give a compiled function its cache. Returns the folder, or None if no folder is writable."""
    try:
        dispatcher._cache = _KernelCache(dispatcher.py_func)
    except (RuntimeError, ValueError):  # Numba raises the second if the package's path has ".zip" in it
        return None
    return dispatcher.stats.cache_path


def obstacle_to_saving(dispatcher: Any) -> str | None:
    """Return the reason why newly compiled kernels cannot be saved to disk, or None if a trial write succeeds."""
    if (folder := dispatcher.stats.cache_path) is None:
        return "no cache folder is writable"
    try:
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.write(bytes(_ROOM_NEEDED))
    except OSError as error:
        return f"they cannot be saved in {folder} ({error.strerror})"
    return None
