"""Decompresses a stream block by block, and stops as soon as it is clear that the result would be too large."""

import bz2
import lzma
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from ablink._support.limits import check_memory, check_rows

Blocks = Iterable[tuple[bytes, float]]
"""Each block of a stream, with the share of the input that has been used so far, or 1 if that is unknown."""

BLOCK_BYTES = 2**20
_KEPT_IN_MEMORY = 2**24  # so that a small file needs no writable folder
_FAIR_SAMPLE = 2**27  # bytes; the ratio of a shorter start, such as a raster's empty margin, says too little
_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    rb"\x1f\x8b": partial(zlib.decompressobj, wbits=31),
    rb"\xfd7zXZ\x00": partial(lzma.LZMADecompressor, lzma.FORMAT_XZ),
    rb"BZh\d(1AY&SY|\x17rE8P\x90)": bz2.BZ2Decompressor,
}


class DamagedStream(Exception):
    """A compressed stream breaks off, or fails its own checks."""


def decompressor_for(head: bytes) -> Callable[[], Any] | None:
    """Return a function that makes an incremental decompressor for a file whose first bytes are `head`.

    The result is None unless the file is gzip, xz or bz2.
    """
    return next((maker for signature, maker in _DECOMPRESSORS.items() if re.match(signature, head)), None)


def decompressed(file: BinaryIO, size: int, new_decompressor: Callable[[], Any]) -> Blocks:
    """Yield (unpacked block, fraction of the file read so far) for a compressed file of `size` bytes.

    The file may hold several compressed streams end to end, with nothing but zero bytes between or after them. The
    standard library's readers of bz2 and xz are avoided, since they take a damaged later stream for the file's end.
    """
    step = min(max(size // 4096, 32), 2**16)  # small steps tell how much input has been used
    decompressor = None
    while packed := file.read(step):
        while decompressor or (packed := packed.lstrip(b"\0")):
            decompressor = decompressor or new_decompressor()
            try:
                block = decompressor.decompress(packed, BLOCK_BYTES)
            except (OSError, lzma.LZMAError, zlib.error) as error:
                raise DamagedStream(f"it is damaged at or before byte {file.tell():,} of {size:,} ({error})") from None
            yield block, file.tell() / size
            if decompressor.eof:
                packed, decompressor = decompressor.unused_data, None
            elif len(block) == BLOCK_BYTES:
                packed = getattr(decompressor, "unconsumed_tail", b"")  # bz2 and xz keep that themselves
            else:
                break
    if decompressor:
        raise DamagedStream("it is damaged or cut short: its compressed data break off")


def check_unpacked_size(title: str, size: float) -> None:
    """Raise an error if the file `title`, which unpacks to `size` bytes, would be too large to read into memory."""
    check_memory(size, f"{title}, once unpacked,", "take a smaller part of it, or unpack it yourself first")


def _within_limits(title: str, blocks: Blocks) -> Iterator[tuple[bytes, float]]:
    """Yield each unpacked block with the stream's projected final size, and refuse a stream that grows too large."""
    size = lines = checked = 0
    is_text = True
    for block, share in blocks:
        size += len(block)
        is_text = is_text and b"\0" not in block
        lines += block.count(b"\n") if is_text else 0
        scale = 1 / share if size >= _FAIR_SAMPLE else 1
        if size >= checked + _KEPT_IN_MEMORY:
            checked = size
            check_unpacked_size(title, size * scale)
            check_rows(f"{title}, once unpacked,", lines * scale, estimated=True)
        yield block, size * scale


def stored(title: str, blocks: Blocks, scratch_file: Callable[[], Path]) -> bytes | Path:
    """Collect the `blocks` of a stream, and return its bytes if it is short, or else the path of a file that holds it.

    `scratch_file()` gives the path for that temporary file. A stream too large for memory or disk is an error.
    """
    start, remaining = bytearray(), _within_limits(title, blocks)
    for block, _ in remaining:
        start += block
        if len(start) > _KEPT_IN_MEMORY:
            break
    else:
        return bytes(start)
    path = scratch_file()
    room = 0.9 * shutil.disk_usage(path.parent).free  # the results need some too
    with path.open("wb") as file:
        file.write(start)
        for block, projected in remaining:
            if projected > room:
                raise ValueError(
                    f"{title} unpacks to about {projected / 1e9:,.1f} GB, and {tempfile.gettempdir()} has room for "
                    f"{room / 1e9:,.1f} GB; name another folder in TMPDIR, or take a smaller part of it"
                )
            file.write(block)
    return path
