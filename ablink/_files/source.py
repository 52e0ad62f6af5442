"""Opens a file that the user named, unpacks it if it is compressed, and notes which part of it was asked for.

A "part" is a member of a zip file, a sheet, a layer or a band, which the user names as FILE:PART. A file's "companions"
are the files that libraries look for beside it, such as a Shapefile's .dbf.
"""

import io
import os
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from ablink._files.table import plain_name
from ablink._files.unpacking import BLOCK_BYTES, Blocks, DamagedStream, decompressed, decompressor_for, stored
from ablink._support.errors import listed

MOST_LAYERS = 8  # of compression; an archive can be made to hold itself
_HEAD = 4096  # the bytes at a file's start from which its format is told
_COMPANION = re.compile(r"(\.\w+)?\.(shp|dbf|shx|prj|cpg|tfw|tiff?w|wld|ovr|msk|aux|aux\.xml)|\.\w+-wal", re.IGNORECASE)
# GDAL and its wrappers read a path as a URL, in which ; ! ? and others have a meaning. These characters have none.
_PLAIN_CHARACTERS = r"\w .()+,=@~-"


class Unreadable(ValueError):
    """A library or the system could not read a file."""


def damaged(title: str, evidence: str) -> Unreadable:
    """Return the error for a file that is damaged or cut short, with the `evidence` in words."""
    return Unreadable(f"cannot read {title}: it is damaged or cut short ({evidence}); get a new copy")


@contextmanager
def unreadable_as_error(title: str, kind: str = "") -> Iterator[None]:
    """Turn whatever a library raises within the block into `Unreadable`, naming the file and its `kind`.

    Each library has its own exceptions for a damaged file.
    """
    try:
        yield
    except (ImportError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit, Unreadable):
        raise
    except BaseException as error:  # a panic in Rust is no Exception
        cause = error.__cause__ if "previous exception" in str(error) else error  # as rasterio reports
        reason = str(getattr(cause, "strerror", None) or cause)
        if kind and not getattr(cause, "errno", None):
            reason = f"{reason.rstrip('. ')}; it may be damaged or cut short"
        raise Unreadable(f"cannot read {title}{kind and f' as {kind}'}: {reason}") from None


def is_companion(name: str, of: str) -> bool:
    """Return whether a library that opens the file `of` would look for the file `name`, as for a Shapefile's .dbf."""
    stem = PurePosixPath(of).stem
    return name != of and name.casefold().startswith(stem.casefold()) and bool(_COMPANION.fullmatch(name[len(stem) :]))


def _companions_on_disk(path: Path) -> list["Source"]:
    with suppress(OSError):  # a folder may allow reading its files, but not listing them
        files = [path.with_name(name) for name in os.listdir(path.parent) if is_companion(name, path.name)]
        return [Source(str(file), file) for file in files if file.is_file()]
    return []


class _ScratchFolder:
    """A temporary folder that is made when first needed, and removed once nothing refers to this object."""

    def new_file(self) -> Path:
        folder = tempfile.mkdtemp(prefix="ablink-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        return Path(folder, "unpacked")


@dataclass(frozen=True)
class Source:
    """An input file's bytes, which may be on disk, in memory, or unpacked into a scratch folder.

    Attributes:
        title: What to call the file in messages.
        path: The file's path. If there is `content`, this gives only the name, and need not exist on disk.
        parts: The names that the user gave after colons, to choose a member, sheet, layer or band within it.
        content: What was unpacked or piped: the bytes, or a file in the `scratch` folder.
        companions: A function that returns its companions, or None if they are to be sought beside `path`.
    """

    title: str
    path: Path
    parts: tuple[str, ...] = ()
    content: bytes | Path | None = None
    scratch: _ScratchFolder | None = None
    companions: Callable[[], list["Source"]] | None = None

    @property
    def _store(self) -> bytes | Path:
        return self.path if self.content is None else self.content

    @cached_property
    def head(self) -> bytes:
        """The first few kilobytes of the file, from which its format is told."""
        with self.open() as file, unreadable_as_error(self.title):
            return file.read(_HEAD)

    @property
    def size(self) -> int:
        """The file's length in bytes, once unpacked."""
        return len(self._store) if isinstance(self._store, bytes) else self._store.stat().st_size

    def open(self) -> BinaryIO:
        """Return a new, seekable stream of the file's unpacked bytes, for the caller to close."""
        with unreadable_as_error(self.title):
            return io.BytesIO(self._store) if isinstance(self._store, bytes) else self._store.open("rb")

    def read(self) -> bytes:
        """Return all of the file's unpacked bytes."""
        with self.open() as file, unreadable_as_error(self.title):
            return file.read()

    @contextmanager
    def on_disk(self, suffix: str | None = None) -> Iterator[Path]:
        """Yield a path to the file on disk, with its companions beside it, for libraries that cannot read a stream.

        The path ends in `suffix`, if that is given, and avoids characters such as ; ! and ?, which GDAL would interpret
        as in a URL. If the file's own path will not do, the files are linked or copied into a temporary folder.
        """
        path, suffix = self.path.absolute(), suffix or self.path.suffix
        is_plain = all(re.fullmatch(f"[{_PLAIN_CHARACTERS}]+", name) for name in path.parts[1:])
        if self.content is None and is_plain and suffix.lower() == path.suffix.lower():
            yield path
            return
        stem = self.path.stem
        companions = self.companions() if self.companions else _companions_on_disk(self.path)
        files = {file.path.name[len(stem) :].lower(): file for file in companions} | {suffix.lower(): self}
        with tempfile.TemporaryDirectory(prefix="ablink-") as folder:

            def place(ending: str) -> Path:
                return Path(folder, re.sub(f"[^{_PLAIN_CHARACTERS}]", "_", stem + ending))

            for ending, file in files.items():
                file._put_at(place(ending))
            yield place(suffix.lower())

    def _put_at(self, path: Path) -> None:
        """Make the file's bytes appear at `path`, by a link if that is possible."""
        if isinstance(self._store, bytes):
            path.write_bytes(self._store)
            return
        try:
            path.symlink_to(self._store.absolute())
        except OSError:  # Windows keeps links for its administrators
            shutil.copyfile(self._store, path)

    def holding(self, blocks: Blocks) -> "Source":
        """Return a copy of the source whose content is these blocks of bytes, kept in memory or in a scratch file."""
        scratch = _ScratchFolder()
        try:
            return replace(self, content=stored(self.title, blocks, scratch.new_file), scratch=scratch)
        except DamagedStream as error:
            raise Unreadable(f"cannot read {self.title}: {error}; get a new copy") from None
        except OSError as error:
            raise Unreadable(f"cannot unpack {self.title} into a temporary folder (TMPDIR): {error}") from None

    def unpacked(self) -> "Source":
        """Return the source decompressed, repeatedly if need be, until it is no longer gzip, xz or bz2."""
        source = self
        for _ in range(MOST_LAYERS):
            if (decompressor := decompressor_for(source.head)) is None:
                return source
            with source.open() as file:
                inner = replace(source, path=source.path.with_name(source.path.stem))
                source = inner.holding(decompressed(file, source.size, decompressor))
        raise too_many_layers(self.title)

    def chosen(self, kind: str, names: Sequence[str]) -> list[str]:
        """Return those of the file's parts, `names`, that match the user's FILE:PART, or all if no part was given.

        PART is a name, or a position counted from 1. `kind` is the word for a part in messages, such as "sheet".
        """
        if not self.parts:
            return list(names)
        part = self.parts[0]
        alike = [name for name in names if plain_name(part) in map(plain_name, (name, PurePosixPath(name).name))]
        numbered = names[int(part) - 1 : int(part)] if part.isdecimal() else []
        matching = [part] if part in names else alike or numbered
        if matching:
            return list(matching)
        raise ValueError(f"{self.title} has no {kind} {part!r}; it has {listed(names, 30) or 'none'}")


def too_many_layers(title: str) -> Unreadable:
    """Return the error for a file that is compressed or zipped too many times over."""
    return Unreadable(f"{title} is packed {MOST_LAYERS} or more times over; unpack it first")


def path_and_parts(text: str) -> tuple[Path, tuple[str, ...]]:
    """Split "FILE:PART:..." into the file's path and a tuple of the names of parts within it.

    A file's name may itself hold colons, so the path is the longest prefix that names an existing file. If none does,
    it is the whole text.
    """
    pieces = text.split(":")
    for count in range(len(pieces), 0, -1):
        path = Path(":".join(pieces[:count]))
        if path.exists() and not path.is_dir():
            return path, tuple(pieces[count:])
    return Path(text), ()


def source_of(text: str) -> Source:
    """Return the file or pipe that FILE or FILE:PART names, unpacked if it is compressed."""
    path, parts = path_and_parts(text)
    source = Source(str(path), path, parts)
    if not path.is_file():  # a pipe can be read only once
        with source.open() as pipe:
            source = source.holding((block, 1.0) for block in iter(partial(pipe.read, BLOCK_BYTES), b""))
    return source.unpacked()
