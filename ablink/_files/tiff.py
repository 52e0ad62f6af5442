"""Checks that a TIFF file is not truncated.

GDAL silently ignores a mask or a tag that lies beyond the file's end, and notices lost cells only if it reads them.
"""

from typing import BinaryIO

import numpy as np

# The bytes in one value of each of TIFF's field types, by the type's number.
_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4), 1)) | {16: 8, 17: 8, 18: 8}
_BLOCK_TAGS = {273: 279, 324: 325}  # where the strips or tiles start, and how long they are
_MOST_IMAGES = 1000  # a raster has one, and a few more for its masks and overviews


def is_cut_short(file: BinaryIO) -> bool:
    """Return whether any directory, tag, strip or tile of a TIFF or BigTIFF file would end beyond the file."""
    size = file.seek(0, 2)
    file.seek(0)
    start = file.read(4)
    order, is_big = ">" if start.startswith(b"MM") else "<", b"+" in start
    word = np.dtype(f"{order}u{8 if is_big else 4}")
    tally = word if is_big else np.dtype(f"{order}u2")
    entry = np.dtype([("tag", f"{order}u2"), ("type", f"{order}u2"), ("count", word), ("offset", word)])

    def read(offset: int, dtype: np.dtype, count: int = 1) -> np.ndarray:
        if offset + dtype.itemsize * count > size:
            raise EOFError
        file.seek(offset)
        return np.frombuffer(file.read(dtype.itemsize * count), dtype)

    try:
        link = word.itemsize  # the place in the file that says where the next directory is
        for _ in range(_MOST_IMAGES):
            if not (directory := int(read(link, word)[0])):
                break
            first = directory + tally.itemsize
            entries = read(first, entry, int(read(directory, tally)[0]))
            blocks = {}
            for index, (tag, kind, count, offset) in enumerate(entries.tolist()):
                width = _TYPE_SIZES.get(kind, 0)
                if width * count <= word.itemsize:  # so short that the values stand in place of their offset
                    offset = first + (index + 1) * entry.itemsize - word.itemsize
                if offset + width * count > size:
                    return True
                if width and tag in (*_BLOCK_TAGS, *_BLOCK_TAGS.values()):
                    blocks[tag] = read(offset, np.dtype(f"{order}u{width}"), count)
            for start_tag, length_tag in _BLOCK_TAGS.items():
                starts, lengths = (blocks.get(tag, np.empty(0)) for tag in (start_tag, length_tag))
                if len(starts) == len(lengths) and np.any(starts.astype(np.float64) + lengths > size):
                    return True
            link = first + entries.nbytes
    except EOFError:
        return True
    return False
