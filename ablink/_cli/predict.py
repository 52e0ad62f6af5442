"""`ablink predict`: from a saved result to a file of predictions, at given sites or on a grid."""

import argparse
from collections.abc import Iterable

import numpy as np

from ablink._cli import console, output
from ablink._cli.columns import METADATA_KEY, Roles, speaking_of_lines
from ablink._cli.options import check_distinct, open_cells
from ablink._cli.reading import plain_name
from ablink._data.grid import Grid, axis_names, grid_over, grid_through
from ablink._data.inputs import as_probability
from ablink._results.load import load
from ablink._results.prediction import layers_of
from ablink._results.result import Result
from ablink._support.errors import listed, require, warn


def _roles(result: Result, coords: list[str]) -> Roles:
    """As `ablink fit` stored them, or from the names that a result made in Python has."""
    layout = result._model.layout
    dimensions = layout.coords.values.shape[1]
    if coords and len(coords) != dimensions:
        raise ValueError(f"--coords must name {dimensions} columns, as the fit has")
    try:
        roles = Roles(**result.metadata[METADATA_KEY])
    except (KeyError, TypeError):
        own = layout.coords.names or axis_names(dimensions, layout.sites.frame.lonlat)
        roles = Roles(list(own), "", list(layout.beta_names[layout.intercept :]), {})
    renamed = dict(zip(roles.coords, coords, strict=False))
    covariates = [renamed.get(name, name) for name in roles.covariates]
    return Roles(coords or roles.coords, roles.value, covariates, roles.levels)


def _grid_covariates(roles: Roles, centres: np.ndarray, settings: list[tuple[str, str]]) -> np.ndarray:
    """Covariates that are coordinates follow the grid, and the others are held at the values set."""
    given = {plain_name(name): value for name, value in settings}
    if unknown := sorted(set(given) - set(map(plain_name, roles.covariates))):
        raise ValueError(f"--set names {listed(unknown)}, but the covariates are {listed(roles.covariates) or 'none'}")
    axes = list(map(plain_name, roles.coords))
    columns: list[np.ndarray] = [np.empty((len(centres), 0))]
    for name in roles.covariates:
        value = given.get(plain_name(name))
        if plain_name(name) in axes:
            columns.append(centres[:, axes.index(plain_name(name))])
        elif value is None:
            raise ValueError(
                f"a grid has no values of the covariate {name}; give a file of sites, or --set {name}=VALUE"
            )
        elif name in roles.levels:
            if value not in roles.levels[name]:
                raise ValueError(
                    f"{name}={value} is a level that the fit did not see; it saw {listed(roles.levels[name], 30)}"
                )
            columns.append(np.tile([value == level for level in roles.levels[name][1:]], (len(centres), 1)))
        else:
            try:
                columns.append(np.full(len(centres), float(value)))
            except ValueError:
                raise ValueError(f"--set {name} needs a number, not {value!r}") from None
    return np.column_stack(columns)


def _placed(layers: output.Layers, rows: np.ndarray, count: int) -> output.Layers:
    """The layers at `rows` of longer ones that are otherwise NaN."""
    placed = {name: np.full(count, np.nan) for name in layers}
    for name, values in layers.items():
        placed[name][rows] = values
    return placed


def run(arguments: argparse.Namespace) -> None:
    if (arguments.file is None) == all(
        option is None for option in (arguments.grid, arguments.spacing, arguments.bounds)
    ):
        raise ValueError("give either a file of sites, or a grid by --grid, --spacing or --bounds")
    if arguments.file and arguments.set:
        raise ValueError("--set is for grids; a file of sites gives its own covariates")
    check_distinct([arguments.fit, arguments.file], [arguments.out])
    kind = output.output_format(arguments.out, arguments.crs)
    as_probability(arguments.level, "--level")
    result = load(arguments.fit)
    roles, sites = _roles(result, arguments.coords), result._model.sites
    lonlat, crs = sites.frame.lonlat, arguments.crs or ("EPSG:4326" if sites.frame.lonlat else None)

    grid: Grid | None
    inputs: list[tuple[str, Iterable[str] | np.ndarray]]
    if arguments.file is None:
        cells = arguments.grid and (arguments.grid[0] if len(arguments.grid) == 1 else arguments.grid)
        grid = grid_over(result._model.layout.coords.values, lonlat, cells, arguments.spacing, arguments.bounds)
        coords = grid.centres()
        X = _grid_covariates(roles, coords, arguments.set)
        rows = places = lines = np.arange(len(coords))
        inputs = list(zip(roles.coords, coords.T, strict=True))
    else:
        table = open_cells(arguments, roles.coords + roles.covariates)
        coords, X = roles.read(table, np.arange(len(table.sheet.lines)))
        rows, lines = np.flatnonzero(~np.isnan(np.column_stack([coords, X])).any(axis=1)), np.array(table.sheet.lines)
        if len(rows) < len(coords):
            console.tell(
                f"{len(coords) - len(rows):,} of {len(coords):,} rows have missing values, so their results are empty."
            )
        grid, places = (kind != "csv" and grid_through(coords[rows])) or (None, rows)
        numeric = [name for name in roles.coords + roles.covariates if name not in roles.levels]
        inputs = list(output.passed_through(table, numeric)) if kind == "csv" else []
    if kind == "geotiff" and (grid is None or len(grid.axes) != 2):
        raise ValueError("a GeoTIFF needs 2-D sites on a regular grid; use --grid, or write .csv or .nc")
    if kind == "geotiff" and crs is None:
        warn("the map has no coordinate system; name the coordinates' own with --crs")

    with speaking_of_lines(lines[rows].tolist()):
        prediction = result.predict(
            coords[rows], X[rows], latent=arguments.latent, m=arguments.m, progress=not arguments.quiet
        )
    count = len(coords) if grid is None else int(np.prod([len(axis) for axis in grid.axes]))
    layers = _placed(layers_of(prediction, arguments.level, arguments.threshold), places, count)

    if kind == "csv":
        output.write_csv(arguments.out, inputs, layers)
    elif grid is None:
        axes = {name: ("site", axis) for name, axis in zip(axis_names(coords.shape[1], lonlat), coords.T, strict=True)}
        scattered = require("xarray", "netcdf").Dataset(
            {name: ("site", values) for name, values in layers.items()}, axes
        )
        output.write_netcdf(arguments.out, scattered, crs)
    elif kind == "netcdf":
        output.write_netcdf(arguments.out, grid.dataset(layers, lonlat), crs)
    else:
        output.write_geotiff(arguments.out, *grid, layers, crs)
    if arguments.json:
        console.print_json({"out": str(arguments.out), "sites": len(coords), "predicted": len(rows)})
    elif not arguments.quiet:
        console.tell(f"Wrote {len(rows):,} predictions to {arguments.out}.")
