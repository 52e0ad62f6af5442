"""A raster, whatever its format: its values at sites, and its cells as a table."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ablink._data.grid import Grid
from ablink._files.crs import System
from ablink._files.table import Column, Request, Table
from ablink._support.limits import check_memory

_STRIP = 256  # rows read at a time


@dataclass(frozen=True)
class Raster:
    """Bands on a grid.

    Attributes:
        falling: Whether the file stores x, and y, from high to low.
        read: From a band's index, and slices of rows and columns as they are stored, to masked values.
    """

    title: str
    bands: list[str]
    grid: Grid
    falling: tuple[bool, bool]
    system: System | None
    read: Callable[[int, slice, slice], np.ndarray]

    def sample(self, band: int, coords: np.ndarray, lonlat: bool) -> np.ndarray:
        """The value of the cell that holds each site, masked outside. A large file is never all in memory."""
        cells = self.grid.locate(coords, lonlat)
        inside = np.flatnonzero((cells >= 0).all(axis=1))
        columns, rows = (
            len(axis) - 1 - index if falling else index
            for axis, index, falling in zip(self.grid.axes, cells[inside].T, self.falling, strict=True)
        )
        values = np.ma.masked_all(len(coords), self.read(band, slice(0, 1), slice(0, 1)).dtype)
        values.data[:] = 0
        strips = rows // _STRIP
        for strip in np.unique(strips):
            here = strips == strip
            row, column = rows[here], columns[here]
            window = (slice(int(index.min()), int(index.max()) + 1) for index in (row, column))
            values[inside[here]] = self.read(band, *window)[row - row.min(), column - column.min()]
        return values

    def table(self, bands: list[int], request: Request) -> Table:
        """A row for each valid cell, and a column for each of these bands."""
        x, y = (axis[::-1] if falling else axis for axis, falling in zip(self.grid.axes, self.falling, strict=True))
        check_size(self.title, len(x) * len(y), len(bands))
        columns: list[Column] = [self.read(band, slice(0, len(y)), slice(0, len(x))).ravel() for band in bands]
        names = [self.bands[band] for band in bands]
        value = names[0] if len(names) == 1 else None
        table = Table(self.title, names, columns, np.arange(len(x) * len(y)) + 1, "cell", value=value, grid=self.grid)
        table = table.with_coords([np.tile(x, len(y)), np.repeat(y, len(x))], self.system)
        return valid_cells(table, [k for k in table.indices(request) if k < len(bands)] or range(len(bands)))


def check_size(title: str, cells: int, bands: int) -> None:
    check_memory(cells * (50 + 20 * bands), f"reading the {cells:,} cells of {title}", "crop or coarsen it")


def valid_cells(table: Table, bands: list[int] | range) -> Table:
    """The rows that have a value in any of these columns."""
    valid = np.zeros(len(table.places), bool)
    for band in bands:
        valid |= ~np.ma.filled(np.isnan(table.columns[band]), True)
    columns: list[Column] = [
        column[valid] if isinstance(column, np.ndarray) else np.array(column, object)[valid].tolist()
        for column in table.columns
    ]
    return replace(table, columns=columns, places=np.asarray(table.places)[valid])
