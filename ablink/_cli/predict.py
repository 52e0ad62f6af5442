"""`ablink predict`: from a saved result to a file of predictions, at given sites or on a grid."""

import argparse
import math
from typing import Any

import numpy as np

from ablink._cli import console
from ablink._cli.columns import speaking_of
from ablink._cli.options import check_distinct
from ablink._cli.saved import saved_in
from ablink._cli.targets import Targets, targets_of, wants_new_grid
from ablink._data.grid import Grid, grid_through
from ablink._data.inputs import NamedMatrix, as_coords, as_probability
from ablink._files import output
from ablink._files.crs import WGS84
from ablink._results.load import load
from ablink._results.prediction import layers_of
from ablink._support.errors import warn


def _cells_of(targets: Targets, rows: np.ndarray, lonlat: bool) -> tuple[Grid | None, np.ndarray]:
    """The grid that these rows lie on and their cells in it; or else no grid, and the rows themselves."""
    if grid := targets.grid:
        return grid, np.ravel_multi_index(tuple(grid.locate(targets.coords[rows], lonlat).T[::-1]), grid.shape)
    return grid_through(targets.coords[rows]) or (None, rows)


def _placed(layers: output.Layers, rows: np.ndarray, count: int) -> output.Layers:
    """The layers at `rows` of longer ones that are otherwise NaN."""
    placed = {name: np.full(count, np.nan) for name in layers}
    for name, values in layers.items():
        placed[name][rows] = values
    return placed


def run(arguments: argparse.Namespace) -> None:
    if wants_new_grid(arguments) if arguments.file else not (wants_new_grid(arguments) or arguments.raster):
        raise ValueError("give either a file of sites, or a grid by --raster, --grid, --spacing or --bounds")
    if arguments.covariates and not arguments.file:
        raise ValueError("--covariates names the columns of a file of sites, and none is given")
    check_distinct(arguments, [arguments.fit], [arguments.out])
    kind = output.output_format(arguments.out)
    as_probability(arguments.level, "--level")
    result = load(arguments.fit)
    saved = saved_in(result)
    targets = targets_of(arguments, saved)
    cells, roles, coords, X, _, system = targets
    table, lonlat = cells.table, bool(system and system.lonlat)
    crs = (system and system.crs) or (WGS84 if lonlat else None)

    rows = np.flatnonzero(~np.isnan(np.column_stack([coords, X])).any(axis=1))
    if empty := len(coords) - len(rows):
        console.tell(f"{empty:,} of {len(coords):,} {table.rows_word} have missing values, so their results are empty.")
    grid, places = (None, rows) if kind == "csv" else _cells_of(targets, rows, lonlat)
    if kind == "geotiff" and not (grid and len(grid.axes) == 2 and grid.is_regular):
        raise ValueError("a GeoTIFF needs 2-D sites on a regular grid; use --grid, or write .csv or .nc")
    if kind == "geotiff" and crs is None:
        warn("the map has no coordinate system; name the coordinates' own with --crs")

    with speaking_of(table, rows):
        if arguments.coords:  # their names can show that they are swapped
            as_coords(NamedMatrix(coords[rows], roles.coords), saved.lonlat)
        covariates: Any = NamedMatrix(X[rows], list(saved.design_names)) if saved.design_names else X[rows]
        prediction = result.predict(
            coords[rows], covariates, latent=arguments.latent, m=arguments.m, progress=not arguments.quiet
        )
    count = len(coords) if grid is None else math.prod(grid.shape)
    layers = _placed(layers_of(prediction, arguments.level, arguments.threshold), places, count)

    if kind == "csv":
        numeric = [name for name in roles.coords + roles.covariates if name not in roles.levels and table.has(name)]
        output.write_csv(arguments.out, cells, numeric, layers)
    else:
        output.write_map(arguments.out, kind, grid or coords, layers, lonlat, crs)
    if arguments.json:
        console.print_json({"out": str(arguments.out), "sites": len(coords), "predicted": len(rows)})
    elif not arguments.quiet:
        console.tell(f"Wrote {len(rows):,} predictions to {arguments.out}.")
