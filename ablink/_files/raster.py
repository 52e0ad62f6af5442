"""Samples a raster of any format at sites, or turns its cells into a table."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ablink._data.grid import Grid
from ablink._files.crs import System
from ablink._files.table import Column, Request, Table
from ablink._support.limits import MAX_SITES, check_memory

MAX_AXIS = 10_000_000  # cells along one side of a raster: enough for the whole Earth at 4 m
_WINDOW = 512  # cells along the side of a window that is read at one time


@dataclass(frozen=True)
class Raster:
    """An open raster: named bands of values on a grid, which are read on demand.

    Attributes:
        falling: Two flags, for whether the file stores x and y in decreasing order.
        read: A function of a list of bands' indices, a slice of rows and a slice of columns, both in the file's order.
            It returns a masked array of shape (bands, rows, columns).
        block: The shape (rows, columns) of the tiles that the file compresses, each of which is best read whole.
    """

    title: str
    bands: list[str]
    grid: Grid
    falling: tuple[bool, bool]
    stated_system: System | None
    read: Callable[[list[int], slice, slice], np.ndarray]
    block: tuple[int, int] = (1, 1)

    @property
    def system(self) -> System | None:
        """The raster's coordinate system, or None, flagged `of_covariate` since it need not be that of the sites."""
        return self.stated_system and self.stated_system._replace(of_covariate=True)

    def sample(self, band: int, coords: np.ndarray, lonlat: bool) -> np.ndarray:
        """Return a band's value in the cell that holds each site of `coords`, masked for sites outside the raster.

        The raster is read in rectangular windows, and only those that hold sites are read.
        """
        cells = self.grid.locate(coords, lonlat)
        inside = np.flatnonzero((cells >= 0).all(axis=1))
        columns, rows = (
            len(axis) - 1 - index if falling else index
            for axis, index, falling in zip(self.grid.axes, cells[inside].T, self.falling, strict=True)
        )
        values = np.ma.masked_all(len(coords), self.read([band], slice(0, 1), slice(0, 1)).dtype)
        values.data[:] = 0
        block_rows, block_columns = self.block
        width = block_columns * max(_WINDOW // block_columns, 1)
        height = block_rows * max(_WINDOW**2 // (width * block_rows), 1)
        windows = rows // height * len(self.grid.axes[0]) + columns // width
        order = np.argsort(windows, kind="stable")
        for sites in np.split(order, np.flatnonzero(np.diff(windows[order])) + 1) if len(order) else []:
            row, column = rows[sites], columns[sites]
            window = (slice(int(index.min()), int(index.max()) + 1) for index in (row, column))
            values[inside[sites]] = self.read([band], *window)[0, row - row.min(), column - column.min()]
        return values

    def table(self, bands: list[int], request: Request) -> Table:
        """Return the raster as a table, with a row for each valid cell and columns for these bands and for x and y."""
        x, y = (axis[::-1] if falling else axis for axis, falling in zip(self.grid.axes, self.falling, strict=True))
        check_size(self.title, len(x) * len(y), len(bands))
        columns: list[Column] = list(self.read(bands, slice(0, len(y)), slice(0, len(x))).reshape(len(bands), -1))
        names = [self.bands[band] for band in bands]
        value = names[0] if len(names) == 1 else None
        table = Table(self.title, names, columns, np.arange(len(x) * len(y)) + 1, "cell", value=value, grid=self.grid)
        table = table.with_coords([np.tile(x, len(y)), np.repeat(y, len(x))], self.stated_system)
        return valid_cells(table, [k for k in table.indices(request) if k < len(bands)] or range(len(bands)))


def check_size(title: str, cells: int, bands: int) -> None:
    """Raise an error if a raster has more `cells` than the limit on sites, or its `bands` would not fit in memory."""
    size = cells * (50 + 20 * bands)
    if cells > MAX_SITES:
        raise ValueError(
            f"the {cells:,} cells of {title} are past the limit of {MAX_SITES:,}, and would need about "
            f"{size / 1e9:,.1f} GB of memory; crop or coarsen it"
        )
    check_memory(size, f"reading the {cells:,} cells of {title}", "crop or coarsen it")


def check_axes(title: str, *lengths: int) -> None:
    """Raise `ValueError` if any of a raster's sides, whose `lengths` are in cells, is longer than `MAX_AXIS`.

    The coordinates along each axis are held in memory even when few cells are read.
    """
    if max(lengths) > MAX_AXIS:
        raise ValueError(
            f"{title} has {max(lengths):,} cells along one side, which is past the limit of {MAX_AXIS:,}; its cells "
            f"would need about {8 * math.prod(lengths) / 1e9:,.1f} GB of memory; crop or coarsen it"
        )


def valid_cells(table: Table, bands: list[int] | range) -> Table:
    """Return a raster's table with only the rows that have a value in any of the columns numbered `bands`."""
    valid = np.zeros(len(table.places), bool)
    for band in bands:
        column = table.columns[band]
        is_numbers = isinstance(column, np.ndarray)
        valid |= ~np.ma.filled(np.isnan(column), True) if is_numbers else np.array(column, object) != ""
    columns: list[Column] = [
        column[valid] if isinstance(column, np.ndarray) else np.array(column, object)[valid].tolist()
        for column in table.columns
    ]
    return replace(table, columns=columns, places=np.asarray(table.places)[valid])
