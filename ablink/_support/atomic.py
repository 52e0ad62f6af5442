"""Writing files so that a failed or interrupted run leaves the old one in place."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

StrPath = str | os.PathLike[str]


def _create_beside(target: Path) -> Path:
    """Create an empty scratch file in the folder of `target`, and return its path."""
    if target.is_dir():
        raise ValueError(f"cannot write {target}: it is a folder")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise ValueError(f"cannot write {target}: it is read-only or not a regular file")
    # The suffix stays, since some writers choose their format by it.
    scratch = target.with_name(f".partial-{secrets.token_hex(6)}{target.suffix}")
    try:
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise ValueError(f"cannot write {target}: {error.strerror}") from error
    return scratch


def check_writable(path: StrPath) -> None:
    """Fail now, before any long work, if `path` cannot be written."""
    _create_beside(Path(path).resolve()).unlink()


@contextmanager
def replacing(path: StrPath) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block succeeds."""
    target = Path(path).resolve()
    scratch = _create_beside(target)
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"cannot write {target}: {error.strerror}") from error
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: StrPath, image: bytes) -> None:
    """Write the bytes `image` as the whole contents of the file `path`, atomically.

    Some libraries crash or report nothing when the disk is full, so they build their file in memory, and this writes
    it.
    """
    with replacing(path) as scratch:
        scratch.write_bytes(image)
