"""What ablink's HDF5 files share: a kind, a format version, atomic writing and clear errors."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ablink._support.atomic import StrPath, check_writable, write_bytes
from ablink._support.version import __version__


class _Unreadable(ValueError):
    """The message is already complete."""


@contextmanager
def writing(path: StrPath, kind: str, version: int) -> Iterator[Any]:
    import h5py

    check_writable(path)
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(format=kind, format_version=version, ablink_version=__version__)
        yield file
    write_bytes(path, image.getvalue())


def write_array(group: Any, name: str, array: np.ndarray) -> None:
    """With a checksum, so that damage is an error and not a wrong number."""
    group.create_dataset(name, data=array, fletcher32=array.size > 0 and array.ndim > 0)


@contextmanager
def reading(path: StrPath, kind: str, newest: int) -> Iterator[Any]:
    """Open a file of this kind. Whatever is wrong with it, inside the block too, is a `ValueError`."""
    import h5py

    if not Path(path).is_file():
        raise ValueError(f"there is no file {path}")
    try:
        with h5py.File(path, "r") as file:
            found = file.attrs.get("format")
            if not isinstance(found, str) or found != kind:
                raise _Unreadable(f"{path} is not an {kind} file" + (f"; it says {found!r}" if found else ""))
            if (version := int(file.attrs["format_version"])) > newest:
                raise _Unreadable(
                    f"{path} has format version {version}, and this ablink reads up to {newest}: upgrade ablink"
                )
            yield file
    except _Unreadable as error:
        raise ValueError(str(error)) from None
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise ValueError(f"{path} is truncated, damaged or not an {kind} file: {error}") from error
