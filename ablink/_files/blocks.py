"""Stores a table's text as blocks of UTF-8 bytes, so that no cell is a Python object until it is read.

A block holds a run of consecutive rows.
"""

import tempfile
import weakref
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import IO, Any, overload

import numpy as np

BLOCK_ROWS = 4096  # the most rows whose cells are Python objects at one time

_SEPARATOR = "\x00"  # a text file never holds this character
_BYTES_IN_MEMORY = 2**22  # of a table's text; the rest goes to a scratch file


class BlockStore:
    """Holds a table's cells as UTF-8. Past the first few megabytes, they go to a scratch file that has no name.

    Within a block of rows, each column's cells lie together, so reading one column costs nothing for the others.
    """

    def __init__(self) -> None:
        self.first_rows = [0]  # of each block, and then the number of rows
        self._edges: list[np.ndarray] = []  # where each column's bytes start and end within its block
        self._blocks: list[bytes | int] = []  # the bytes, or their position in the scratch file
        self._size = 0
        self._scratch: IO[bytes] | None = None

    def append(self, rows: Sequence[Sequence[str]]) -> None:
        """Add a block of one or more rows, each of which must have as many cells as the rows already stored."""
        pieces = [_SEPARATOR.join(column).encode(errors="surrogatepass") for column in zip(*rows, strict=True)]
        block = b"".join(pieces)
        self._size += len(block)
        self._blocks.append(block if self._size <= _BYTES_IN_MEMORY else self._written(block))
        self._edges.append(np.cumsum([0, *map(len, pieces)], dtype=np.uint32))
        self.first_rows.append(self.first_rows[-1] + len(rows))

    def _written(self, block: bytes) -> bytes | int:
        """Write a block to the scratch file and return its position, or return the block if it cannot be written."""
        with suppress(OSError):
            if self._scratch is None:
                self._scratch = tempfile.TemporaryFile(buffering=0, prefix="ablink-")  # noqa: SIM115
                weakref.finalize(self, self._scratch.close)
            position = self._scratch.seek(0, 2)
            if self._scratch.write(block) == len(block):
                return position
        return block

    def cells(self, block: int, column: int) -> list[str]:
        """Return the cells of one column in one block of rows."""
        held, (start, end) = self._blocks[block], self._edges[block][column : column + 2].tolist()
        if isinstance(held, bytes):
            piece = held[start:end]
        else:
            assert self._scratch is not None
            self._scratch.seek(held + start)
            piece = self._scratch.read(end - start)
        return piece.decode(errors="surrogatepass").split(_SEPARATOR)


class StoredColumn(Sequence[str]):
    """A column of a `BlockStore`, which acts as a list of its cells. It is quick to iterate, and slow to index."""

    def __init__(self, store: BlockStore, index: int) -> None:
        self._store, self._index = store, index

    def __len__(self) -> int:
        return self._store.first_rows[-1]

    def blocks(self, first: int = 0) -> Iterator[list[str]]:
        """Yield the column's cells a block at a time, from the block numbered `first`."""
        return (self._store.cells(block, self._index) for block in range(first, len(self._store.first_rows) - 1))

    def __iter__(self) -> Iterator[str]:
        return chain.from_iterable(self.blocks())

    @overload
    def __getitem__(self, rows: int) -> str: ...

    @overload
    def __getitem__(self, rows: slice) -> list[str]: ...

    def __getitem__(self, rows: int | slice) -> str | list[str]:
        chosen = range(len(self))[rows]
        if isinstance(chosen, int):
            return self[chosen : chosen + 1][0]
        if chosen.step != 1:
            return list(self)[rows]
        block = bisect_right(self._store.first_rows, chosen.start) - 1
        skipped = chosen.start - self._store.first_rows[block]
        return list(islice(chain.from_iterable(self.blocks(block)), skipped, skipped + len(chosen)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | StoredColumn) and list(self) == list(other)


def blocks_of(column: Sequence[str] | np.ndarray) -> Iterator[Any]:
    """Yield a column in consecutive pieces, each of which is small enough to work on cell by cell."""
    if isinstance(column, StoredColumn):
        return column.blocks()
    return (column[start : start + BLOCK_ROWS] for start in range(0, len(column), BLOCK_ROWS))


def gathered(pieces: Iterable[np.ndarray], length: int, dtype: Any = np.float64) -> np.ndarray:
    """Concatenate `pieces`, whose lengths add up to `length`, without holding all the pieces in memory at once."""
    whole, start = np.empty(length, dtype), 0
    for piece in pieces:
        whole[start : start + len(piece)] = piece
        start += len(piece)
    return whole
