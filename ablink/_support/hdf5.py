"""What ablink's HDF5 files share: a kind, a format version, a digest, atomic writing and clear errors.

HDF5 has no checksum on most of a file's structure, where one wrong bit can change a number or hang the library. So a
file begins with a user block, which HDF5 skips, that holds a digest of all that follows; see docs/formats.md.
"""

import hashlib
import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ablink._support.atomic import StrPath, check_writable, write_bytes
from ablink._support.limits import MAX_SITES, check_memory
from ablink._support.version import __version__

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_USER_BLOCK_BYTES = 512  # the least that HDF5 allows
_DIGEST_LABEL = b"ablink sha256 "
_DIGEST_LINE_BYTES = len(_DIGEST_LABEL) + 64 + 1
# ablink compresses nothing, but a user may have repacked a file. Measured numbers shrink far less than this.
_MOST_COMPRESSION = 20


class _Unreadable(ValueError):
    """An error about a file whose message is already complete, so that `reading` passes it on without a prefix."""


def _digest_line(stream: BinaryIO) -> bytes:
    """Return the line that the file should begin with: a label, and the SHA-256 digest of all the bytes after it."""
    digest = hashlib.sha256()
    stream.seek(_DIGEST_LINE_BYTES)
    while block := stream.read(2**20):
        digest.update(block)
    return _DIGEST_LABEL + digest.hexdigest().encode() + b"\n"


@contextmanager
def writing(path: StrPath, kind: str, version: int) -> Iterator[Any]:
    """Yield an HDF5 file in memory, and write it to `path` atomically, with its digest, when the block succeeds."""
    import h5py

    check_writable(path)
    image = io.BytesIO()
    with h5py.File(image, "w", userblock_size=_USER_BLOCK_BYTES) as file:
        file.attrs.update(format=kind, format_version=version, ablink_version=__version__)
        yield file
    line = _digest_line(image)
    image.seek(0)
    image.write(line)
    write_bytes(path, image.getvalue())


def write_array(group: Any, name: str, array: np.ndarray) -> None:
    """Store an array in an HDF5 group with a Fletcher checksum, which protects programs that ignore the digest."""
    group.create_dataset(name, data=array, fletcher32=array.size > 0 and array.ndim > 0)


def _check_digest(stream: BinaryIO) -> bool:
    """Return True if the file begins with a correct digest, and False if it is plain HDF5 without one.

    Raises a `ValueError` if the digest is wrong, or if the file begins in neither way.
    """
    first = stream.read(_DIGEST_LINE_BYTES)
    if first.startswith(_HDF5_SIGNATURE):
        return False
    if not first.startswith(_DIGEST_LABEL):
        raise ValueError("it does not begin as one does")
    if first != _digest_line(stream):
        raise ValueError("its digest shows that it was changed after saving; use a sound copy, or make it again")
    return True


def _arrays_in(file: Any) -> list[Any]:
    """Return all the datasets in an HDF5 file.

    Raises a `ValueError` if the file has a soft or external link, a second name for an object, or a dataset that is
    stored in another file. ablink writes none of those.
    """
    import h5py

    names: list[bytes] = []
    file.id.links.visit(names.append)
    arrays, seen = [], set()
    for name in names:
        # The link's type is read without following it. A second name for an array would have it read twice.
        if file.id.links.get_info(name).type != h5py.h5l.TYPE_HARD or (member := file[name]) in seen:
            raise ValueError(f"{name.decode(errors='replace')} is a link, and ablink follows none")
        seen.add(member)
        if isinstance(member, h5py.Dataset):
            if member.external or member.is_virtual:
                raise ValueError(f"{member.name} is stored in another file, and ablink opens no other")
            arrays.append(member)
    return arrays


def _check_sizes(arrays: list[Any], path: StrPath) -> None:
    """Raise if the HDF5 datasets `arrays` are too large to load, or declare more data than the file at `path` holds.

    Only their headers are read.
    """
    # HDF5 reads a whole chunk at a time, and a chunk can be larger than its array.
    sizes = [max(array.size or 0, math.prod(array.chunks or ())) * array.dtype.itemsize for array in arrays]
    declared, held = sum(sizes), Path(path).stat().st_size
    estimate = f"about {declared / 1e9:,.1f} GB" if declared >= 1e8 else f"{declared:,} bytes"
    if (longest := max((length for array in arrays for length in array.shape or ()), default=0)) > MAX_SITES:
        raise _Unreadable(
            f"{path} is damaged or too large: it declares {longest:,} rows and {estimate} of data, and the limit is "
            f"{MAX_SITES:,} rows"
        )
    if declared > _MOST_COMPRESSION * held:
        raise ValueError(f"it declares {estimate} of data, past the limit of what its {held:,} bytes can hold")
    for array in arrays:
        if array.dtype.hasobject:  # the size of such elements is known only after reading them
            raise ValueError(f"{array.name} does not hold numbers")
        if array.size and not array.compression and array.id.get_storage_size() < array.nbytes:
            raise ValueError(f"{array.name} declares {array.nbytes:,} bytes, and the file does not hold them all")
    try:
        check_memory(declared, f"reading {path}", "open it on a larger machine")
    except ValueError as error:
        raise _Unreadable(str(error)) from None


@contextmanager
def reading(path: StrPath, kind: str, newest: int, digest_from: float = math.inf) -> Iterator[Any]:
    """Yield an HDF5 file, open for reading, after checking it and that its "format" attribute equals `kind`.

    Any fault in the file is raised as a `ValueError`, even one that is met inside the caller's block. `newest` is the
    last format version that the caller can read. Versions from `digest_from` on must have a digest.
    """
    import h5py

    if not Path(path).is_file():
        raise ValueError(f"there is no file {path}")
    try:
        # One handle serves the digest and HDF5, so that a save by another process cannot come between them.
        with open(path, "rb") as stream:
            has_digest = _check_digest(stream)
            with h5py.File(stream, "r") as file:
                stated_kind = file.attrs.get("format")
                if not isinstance(stated_kind, str) or stated_kind != kind:
                    claim = f"; it says {stated_kind!r}" if stated_kind else ""
                    raise _Unreadable(f"{path} is not an {kind} file{claim}")
                if (version := int(file.attrs["format_version"])) > newest:
                    raise _Unreadable(
                        f"{path} has format version {version}, and this ablink reads up to {newest}: upgrade ablink"
                    )
                if version >= digest_from and not has_digest:
                    raise ValueError("it has lost its digest, so it was changed after saving; use the original")
                _check_sizes(_arrays_in(file), path)
                yield file
    except _Unreadable as error:
        raise ValueError(str(error)) from None
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, OverflowError) as error:
        raise ValueError(f"{path} is truncated, damaged or not an {kind} file: {error}") from error
