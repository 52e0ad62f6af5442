"""Lists and unpacks the members of a zip file."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath

from ablink._files.source import Source, Unreadable, is_companion, unreadable_as_error
from ablink._files.unpacking import BLOCK_BYTES, Blocks, check_unpacked_size

_SIDECARS = (".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qpj", ".qmd", ".tfw", ".ovr", ".msk", ".xml")
DOCUMENTS = re.compile(r"(readme|licen[cs]e)(\.\w+)?|.*\.(pdf|html?|md|docx?|png|jpe?g)", re.IGNORECASE)
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
# zipfile puts no bound on what one read of these expands to, so they are read in steps of so many packed bytes.
_SMALL_STEPS = {zipfile.ZIP_BZIP2: 64, zipfile.ZIP_LZMA: 4096}


def _member_path(name: str) -> PurePosixPath:
    """Return the name of a zip file's member as a path, with / for each backslash and _ for each colon.

    The path's last part is then a plain file name on every system, so a member that is unpacked under that name cannot
    land outside the chosen folder.
    """
    return PurePosixPath(name.replace("\\", "/").replace(":", "_"))


class Archive:
    """An open zip file. `paths` maps each member's name to its path, leaving out folders and hidden files."""

    def __init__(self, source: Source, file: zipfile.ZipFile) -> None:
        self._source, self._zip = source, file
        paths = {name: _member_path(name) for name in file.namelist() if not name.endswith(("/", "\\"))}
        self.paths = {name: path for name, path in paths.items() if path.name[:1] not in ("", ".")}

    @property
    def is_workbook(self) -> bool:
        """Whether the zip file is an Excel or OpenDocument workbook."""
        return any(name.startswith("xl/") for name in self.paths) or {"mimetype", "content.xml"} <= set(self.paths)

    @property
    def names(self) -> list[str]:
        """The names of the zip file's members that could hold data.

        Documents such as a README are left out, and so are files that only accompany another, such as a Shapefile's
        .prj.
        """
        return [
            name
            for name, path in self.paths.items()
            if path.suffix.lower() not in _SIDECARS and not DOCUMENTS.fullmatch(path.name)
        ]

    def declared_size(self, name: str) -> int:
        """Return a member's unpacked size in bytes, as the zip file's directory states it."""
        return self._zip.getinfo(name).file_size

    def blocks(self, name: str) -> Blocks:
        """Yield a member's unpacked bytes in blocks, each paired with the fraction of the member that has been read.

        No more bytes are yielded than the member's declared size. Its checksum is tested after the last block.
        """
        title, entry = f"{self._source.title}:{name}", self._zip.getinfo(name)
        if entry.flag_bits & 1:
            raise Unreadable(f"{title} is protected by a password; unpack it first")
        if entry.compress_type not in _METHODS:
            raise Unreadable(f"{title} is packed by a method that ablink lacks, such as Deflate64; unpack it first")
        step, done = _SMALL_STEPS.get(entry.compress_type, BLOCK_BYTES), 0
        with unreadable_as_error(title, "a member of a zip file"), self._zip.open(entry) as file:
            file.MIN_READ_SIZE = step  # type: ignore[attr-defined]
            while block := file.read1(step):  # type: ignore[attr-defined]
                done += len(block)
                yield block, done / entry.file_size

    def _extracted(self, name: str) -> Source:
        """Return a member as a `Source`, which may itself still be compressed."""
        title = f"{self._source.title}:{name}"
        check_unpacked_size(title, self.declared_size(name))
        path, companions = Path(self.paths[name].name), partial(self._companions, name)
        return Source(title, path, self._source.parts[1:], companions=companions).holding(self.blocks(name))

    def _companions(self, name: str) -> list[Source]:
        """Extract and return the members that accompany the member `name`, such as a Shapefile's .dbf."""
        path = self.paths[name]
        beside = [key for key, other in self.paths.items() if other.parent == path.parent]
        return [self._extracted(key) for key in beside if is_companion(self.paths[key].name, path.name)]

    def member(self, name: str) -> Source:
        """Return a member of the zip file as a `Source`, without any layers of gzip, xz or bz2."""
        return self._extracted(name).unpacked()


@contextmanager
def open_archive(source: Source) -> Iterator[Archive]:
    """Open a zip file for the duration of a `with` block."""
    with source.open() as stream:
        with unreadable_as_error(source.title, "a workbook or zip file"):
            file = zipfile.ZipFile(stream)
        with file:
            yield Archive(source, file)
