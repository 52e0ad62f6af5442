"""`ablink predict` loads a saved result, predicts at given sites or on a grid, and writes the predictions."""

import argparse
from typing import Any

import numpy as np

from ablink._cli import console
from ablink._cli.options import check_distinct
from ablink._cli.saved import saved_in
from ablink._cli.targets import TargetTable, targets_of, wants_new_grid
from ablink._cli.wording import speaking_of
from ablink._data.data_frames import NamedMatrix
from ablink._data.inputs import as_coords, as_probability
from ablink._files import output
from ablink._files.arrangement import Arrangement, arrange, placed
from ablink._files.crs import WGS84
from ablink._results.load import load
from ablink._results.prediction import map_layers
from ablink._support.errors import listed, warn


def _arranged(targets: TargetTable, rows: np.ndarray, kind: str, lonlat: bool) -> Arrangement:
    """Return the layout of these `rows` of the targets in the output file, whose format `kind` is NetCDF or GeoTIFF.

    It raises if the file is a GeoTIFF and the targets are not one map on a regular 2-D grid.
    """
    coords, _, columns = targets.inputs.at(rows)
    names = {"time": "time", "replicates": "replicate"}
    labels = {name: columns[role] for role, name in names.items() if role in columns}
    arrangement = arrange(targets.inputs.coords, rows, labels, lonlat, targets.grid)
    grid = arrangement.grid
    if kind != "geotiff" or (grid and len(grid.axes) == 2 and grid.is_regular and not arrangement.stacked):
        return arrangement
    several = [f"{name}s" for name, values in labels.items() if len(np.unique(values)) > 1]
    if several and len(np.unique(coords, axis=0)) < len(coords):
        raise ValueError(
            f"a GeoTIFF holds one map, but the targets have several {' and '.join(several)} at a place; write .nc or "
            ".csv, or give the rows of one"
        )
    height = f" with --set {targets.roles.height}=VALUE" if targets.roles.height else ""
    raise ValueError(f"a GeoTIFF needs 2-D sites on a regular grid; use --grid{height}, or write .csv or .nc")


def run(arguments: argparse.Namespace) -> None:
    """Run `ablink predict`. A target with a missing input gets an empty result."""
    new_grid = wants_new_grid(arguments)
    if (arguments.file and new_grid) or not (arguments.file or new_grid or arguments.raster):
        raise ValueError("give either a file of sites, or a grid by --raster, --grid, --spacing or --bounds")
    if arguments.covariates and not arguments.file:
        raise ValueError("--covariates names the columns of a file of sites, and none is given")
    if arguments.fill and not arguments.file:
        raise ValueError("--fill is for a raster that is given as the file of sites, and none is given")
    check_distinct(arguments, [arguments.fit], [arguments.out])
    kind = output.output_format(arguments.out)
    as_probability(arguments.level, "--level")
    result = load(arguments.fit)
    saved = saved_in(result)
    targets = targets_of(arguments, saved)
    cells, roles, inputs, _, system = targets
    table, lonlat = cells.table, bool(system and system.lonlat)
    crs = (system and system.crs) or (WGS84 if lonlat else None)

    rows, count = np.flatnonzero(inputs.complete), len(table.places)
    if empty := count - len(rows):
        console.tell(f"{empty:,} of {count:,} {table.rows_word} have missing values, so their results are empty.")
    coords, X, columns = inputs.at(rows)
    if unseen := sorted(set(columns.get("replicates", ())) - set(saved.labels)):
        warn(
            f"the fit has no data for {roles.replicates} {listed(unseen)}, so those predictions are the prior; it has "
            f"{listed(saved.labels)}"
        )
    arrangement = None if kind == "csv" else _arranged(targets, rows, kind, lonlat)
    if kind == "geotiff" and crs is None:
        warn("the map has no coordinate system; name the coordinates' own with --crs")

    with speaking_of(table, rows):
        if arguments.coords:  # their names can show that they are swapped
            as_coords(NamedMatrix(coords, roles.coords), saved.lonlat)
        covariates: Any = NamedMatrix(X, list(saved.design_names)) if saved.design_names else X
        options = {"latent": arguments.latent, "joint": arguments.joint, "m": arguments.m}
        prediction = result.predict(coords, covariates, **columns, **options, progress=not arguments.quiet)
        layers = map_layers(prediction, arguments.level, arguments.threshold)

    if arrangement:
        output.write_map(arguments.out, kind, arrangement, layers, lonlat, crs)
    else:
        in_use = roles.coords + roles.covariates
        in_use += [name for role, name in roles.row_columns.items() if role != "replicates"]
        numeric = [name for name in in_use if name not in roles.levels and table.has(name)]
        results = {name: placed(layer, rows, count) for name, layer in layers.items()}
        output.write_csv(arguments.out, cells, numeric, results)
    if arguments.json:
        console.print_json({"out": str(arguments.out), "sites": count, "predicted": len(rows)})
    elif not arguments.quiet:
        console.tell(f"Wrote {len(rows):,} predictions to {arguments.out}.")
