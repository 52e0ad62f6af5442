"""Handles the empty cells of a raster of prediction sites, which are left out unless `--fill` asks for them."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ablink._cli import console
from ablink._cli.columns import Roles
from ablink._files.raster import check_size
from ablink._files.table import Column, Table, plain_name, texts_of


def tell_of_empty_cells(table: Table, roles: Roles, supplied: Collection[str]) -> None:
    """Tell the user if the targets' `table` is a raster with empty cells, since those get no prediction.

    The message suggests --fill if every covariate is known at those cells, by being a coordinate or one of the columns
    in `supplied`, which --raster and --set give.
    """
    if table.unit != "cell":
        return
    # Without a grid the number of cells is unknown, but the rows keep their numbers in the file.
    cells = math.prod(table.grid.shape) if table.grid else np.max(table.places, initial=0)
    if (empty := cells - len(table.places)) == 0:
        return
    elsewhere = {*supplied, *map(plain_name, roles.coords)}
    can_fill = table.grid and all(plain_name(name) in elsewhere for name in roles.covariates)
    count = f"{empty:,} of its {cells:,} cells empty" if table.grid else "empty cells"
    remedy = "; --fill predicts at every cell" if can_fill else ""
    console.tell(f"{table.title} has {count}, so the results leave those out{remedy}.")


def with_every_cell(table: Table, roles: Roles) -> Table:
    """Return a raster's table with a row for each cell of its grid, empty ones too, in the grid's order.

    An empty cell has only its coordinates, and any time, replicate or height that all the other cells share.
    """
    if (grid := table.grid) is None:
        raise ValueError(
            f"--fill needs a raster with one grid as the file of sites, and {table.title} is not one; of several times "
            "or levels, save one by itself"
        )
    count = math.prod(grid.shape)
    check_size(table.title, count, len(table.names))
    axes = [table.index(name) for name in table.coords]
    sites = np.column_stack([table.columns[axis] for axis in axes])
    indices = grid.locate(sites, bool(table.system and table.system.lonlat))
    valid_cells = np.ravel_multi_index(tuple(indices.T[::-1]), grid.shape)
    labels = {table.index(name) for name in (roles.time, roles.replicates, roles.height) if name and table.has(name)}
    centres = grid.centres()

    def over_grid(index: int, column: Column) -> Column:
        is_text = not isinstance(column, np.ndarray)
        values = np.array(column, object) if is_text else np.ma.asarray(column)
        if index in axes:
            whole = centres[:, axes.index(index)].copy()
        elif index in labels and len(set(texts_of(column))) == 1:
            whole = values[:1].repeat(count)
        else:
            whole = np.full(count, "", object) if is_text else np.ma.array(np.zeros(count, values.dtype), mask=True)
        whole[valid_cells] = values
        return whole.tolist() if is_text else whole

    columns = [over_grid(index, column) for index, column in enumerate(table.columns)]
    return replace(table, columns=columns, places=range(1, count + 1))
