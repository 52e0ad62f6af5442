"""Builds the targets of `ablink predict`, with their covariates and other columns, from a file, raster or grid.

Targets are the sites at which to predict, and `saved` describes the data of the saved fit. `roles` says which columns
hold the coordinates, covariates, time and so on. A column's plain name is its name with case and spacing normalised.
"""

import argparse
import copy
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ablink._cli import console
from ablink._cli.columns import MEASURES, Inputs, Roles
from ablink._cli.filling import tell_of_empty_cells, with_every_cell
from ablink._cli.location import Rasters, add_rasters, file_system, one_system, open_rasters, sites_of
from ablink._cli.options import open_cells
from ablink._cli.saved import Saved
from ablink._cli.settings import Settings, add_constants, names_column, role_options, settings_of, tell_if_assumed
from ablink._data.grid import Grid, grid_over, turned_towards
from ablink._files.cells import Cells
from ablink._files.crs import System, could_be_degrees, system_of
from ablink._files.raster import check_size
from ablink._files.table import Table, plain_name
from ablink._support.errors import listed, warn


class TargetTable(NamedTuple):
    """The sites at which to predict, both as a table of `cells` and as the model's `inputs`, row for row.

    `roles` names the table's columns. `grid` is the grid on which the sites lie and `system` their coordinate system,
    if those are known.
    """

    cells: Cells
    roles: Roles
    inputs: Inputs
    grid: Grid | None
    system: System | None


def wants_new_grid(arguments: argparse.Namespace) -> bool:
    """Return whether --grid, --spacing or --bounds asks for a grid to be built."""
    return any(option is not None for option in (arguments.grid, arguments.spacing, arguments.bounds))


def _supplied(arguments: argparse.Namespace, roles: Roles) -> set[str]:
    """Return the plain names of the columns that come from --raster and --set."""
    return {plain_name(name) for name, _ in arguments.raster} | set(settings_of(arguments, roles))


def _check_supplied(arguments: argparse.Namespace, roles: Roles, settings: Settings, on_grid: bool) -> None:
    """Raise if --set or --raster names a column that the fit does not use, or if both name the same column.

    It also raises if --set gives a covariate while the targets are not `on_grid`.
    """
    non_covariates = [name for name in roles.beside_plane if name not in roles.covariates]
    known = set(map(plain_name, roles.covariates + non_covariates))
    rasters = {plain_name(name) for name, _ in arguments.raster}
    if not on_grid and set(settings) - set(map(plain_name, roles.beside_plane)):
        raise ValueError("--set is for grids; a file of sites gives its own covariates")
    for option, given, hint in (
        ("--set", set(settings), ""),
        ("--raster", rasters, "; to take only a raster's grid, give it as the file of sites"),
    ):
        if unknown := sorted(given - known):
            choices = listed(roles.covariates) or "none"
            if non_covariates:
                choices += f", and the other columns {listed(non_covariates)}"
            raise ValueError(f"{option} names {listed(unknown)}, but the covariates are {choices}{hint}")
    if both := sorted(rasters & set(settings)):
        raise ValueError(f"--set and --raster both give {listed(both)}; keep one")


def _with_height(coords: list[str], roles: Roles) -> list[str]:
    """Return the names `coords`, followed by that of the fit's third coordinate if only two are given."""
    return coords + roles.coords[2:] if len(coords) == 2 else coords


def _target_coords(table: Table, saved: Saved, supplied: set[str]) -> list[str]:
    """Return the names of the columns of `table` that hold the targets' coordinates.

    They are the coordinates that the file's format itself defines, if it has any, and otherwise the columns with the
    fit's names. The fit's names also win if the file has them and the fit has no coordinate reference system.
    `supplied` holds the plain names of the columns that options give.
    """
    coords, height = saved.roles.coords[:2], saved.roles.height
    # A fit that knows no system may have been made from the columns of these names, and not from the geometry.
    located = bool(table.coords) and bool(saved.crs or not all(map(table.has, coords)))
    coords = list(table.coords[: len(coords)]) if located else coords
    has_height = len(table.coords) > 2 and plain_name(height or "") not in supplied
    if height and has_height and (not table.has(height) or (located and height in ("z", "site_z"))):
        return [*coords, table.coords[2]]
    return _with_height(coords, saved.roles)


def _check_named_alike(table: Table, roles: Roles, elsewhere: set[str]) -> None:
    """Raise if the fit used a column whose name is a number, such as "2020", and `table` has no column of that name.

    The number would otherwise be taken as a column's position. Such a name comes from a year, or from a file without a
    header. The names in `elsewhere` are not read from the file, and so are not checked.
    """
    options = {"coords": roles.coords, "covariates": roles.covariates}
    options |= {role: [name] for role, name in roles.row_columns.items() if role not in MEASURES}
    for option, names in options.items():
        for name in names:
            if name.isdecimal() and name not in elsewhere and table.label(name) != name:
                raise ValueError(
                    f"{table.title} has no column named {name}, as the fit's file had; say which to use with "
                    f"--{option}; {table.listing}"
                )


def _in_file(arguments: argparse.Namespace, saved: Saved, unsure: dict[str, str]) -> tuple[Cells, Roles]:
    """Read the file of targets, and return its table and the fit's roles, renamed to match the file's columns.

    `unsure` is keyed by the roles whose option, such as --time, may be a constant and not a column's name. The file
    need not have a column for those.
    """
    roles, supplied = saved.roles, _supplied(arguments, saved.roles)
    elsewhere = supplied | set(map(plain_name, (*roles.coords, *roles.row_columns.values())))
    covariates = [name for name in roles.covariates if plain_name(name) not in elsewhere]
    needed = [name for role, name in roles.row_columns.items() if role not in unsure and role not in MEASURES]
    wanted = [arguments.coords, *([arguments.covariates] if arguments.covariates else covariates), *needed]
    coords = [] if arguments.coords else [name for name in roles.coords if plain_name(name) not in supplied]
    cells = open_cells(arguments, wanted, coords, supplied)
    table = cells.table
    named = _with_height(table.split(arguments.coords, list(supplied)), roles)
    covariates = table.split(arguments.covariates, list(supplied))
    roles = roles.renamed(named or _target_coords(table, saved, supplied), covariates)
    _check_named_alike(table, roles, supplied | {plain_name(roles.row_columns[role]) for role in unsure})
    return cells, roles


def _on_grid(arguments: argparse.Namespace, saved: Saved, rasters: Rasters) -> tuple[Cells, Roles]:
    """Return a table with a target at the centre of each cell of a grid, and the roles of the table's columns.

    The grid is the one that --grid, --spacing or --bounds asks for, or else that of the first of the `rasters`.
    """
    names = [name.strip() for name in arguments.coords.split(",") if name.strip()]
    roles = saved.roles.renamed(_with_height(names, saved.roles) or saved.roles.coords, [])
    if wants_new_grid(arguments):
        sizes = arguments.grid, arguments.spacing
        counts, spacing = (values[0] if values and len(values) == 1 else values for values in sizes)
        solid = not saved.lonlat or np.size(counts) == 3 or np.size(spacing) == 3 or np.size(arguments.bounds) == 6
        height_given = plain_name(roles.height or "") in _supplied(arguments, roles)
        sites = saved.sites if solid and not height_given else saved.sites[:, :2]
        title, grid = "the grid", grid_over(sites, saved.lonlat, counts, spacing, arguments.bounds)
        if np.isscalar(spacing) and not arguments.bounds and grid.shape[:-2] == [1] and np.ptp(sites[:, 2]) > 0:
            console.tell("A cell is thicker than the data, so the volume has one layer; give --spacing for each axis.")
    else:
        raster, _ = next(iter(rasters.values()))
        title, grid = raster.title, raster.grid
        if len(roles.coords) < 2:
            raise ValueError("a raster's grid is 2-D, and the fit is not; give a file of sites, or --grid")
        check_size(title, math.prod(grid.shape), 6 + len(rasters))
    axes, centres = roles.coords[: len(grid.axes)], grid.centres()
    table = Table(title, axes, list(centres.T), range(1, len(centres) + 1), "cell", coords=tuple(axes), grid=grid)
    return Cells(table, missing=arguments.missing, date_order=arguments.date_order), roles


def _stated_systems(arguments: argparse.Namespace, saved: Saved) -> list[System | None]:
    """Return the coordinate systems that the fit and --crs state.

    A CRS is skipped if the library that reads it is missing, since no input or output can then have one either.
    """
    systems: list[System | None] = [System(None, True, "the fit")] if saved.lonlat else []
    if saved.metres:
        systems.append(System(None, False, "the fit", saved.metres))
    with suppress(ImportError, ValueError):  # metadata is the user's own, and may mean something else by "crs"
        systems.append(system_of(saved.crs, "the fit"))
    with suppress(ImportError):
        systems.append(system_of(arguments.crs, "--crs"))
    return systems


def _check_degrees(system: System | None, saved: Saved) -> None:
    """Warn if the targets are in degrees but the fit was planar, or raise if its sites cannot be degrees."""
    if system is None or not system.lonlat or saved.lonlat:
        return
    if not could_be_degrees(saved.sites):
        raise ValueError(f"{system.origin} has longitude and latitude, but the fit's coordinates are not degrees")
    warn(f"{system.origin} has longitude and latitude, but the fit took its coordinates as planar; fit with --lonlat")


def _with_measures_at_hand(arguments: argparse.Namespace, roles: Roles, table: Table, settings: Settings) -> Roles:
    """Return `roles` with the columns of errors, trials and exposure set to None where the targets do not use them.

    A column that has a constant value in `settings` is always kept. Apart from that, --latent drops all three. Without
    --latent, the exposure is kept, and errors and trials are dropped if neither an option nor the table supplies them.
    """
    unused: dict[str, Any] = {}
    for role in MEASURES:
        if not (name := getattr(roles, role)) or plain_name(name) in settings:
            continue
        if arguments.latent or not (role == "exposure" or getattr(arguments, role) or table.has(name)):
            unused[role] = None
            if arguments.file and not arguments.latent:
                instead = "without known errors" if role == "errors" else "for one trial"
                console.tell(f"{table.title} has no column {name}, so the predictions are {instead}.")
    return replace(roles, **unused)


def targets_of(arguments: argparse.Namespace, saved: Saved) -> TargetTable:
    """Return the targets that the arguments of `ablink predict` describe, with every column that the fit needs."""
    stated = _stated_systems(arguments, saved)
    names, values = role_options(arguments, saved)
    names |= {role: role for role in MEASURES if role in values and not getattr(saved.roles, role)}
    saved = saved._replace(roles=saved.roles.renamed(saved.roles.coords, [], **names))
    with open_rasters(arguments.raster) as rasters:
        cells, roles = _in_file(arguments, saved, values) if arguments.file else _on_grid(arguments, saved, rasters)
        columns = {role: text for role, text in values.items() if names_column(cells.table, role, text)}
        roles = roles.renamed(roles.coords, [], **{role: cells.table.label(text) for role, text in columns.items()})
        if arguments.fill:
            cells.table = with_every_cell(cells.table, roles)
        tell_of_empty_cells(cells.table, roles, _supplied(arguments, roles))
        settings = settings_of(arguments, roles)
        settings |= {plain_name(roles.row_columns[role]): values[role] for role in values.keys() - columns}
        _check_supplied(arguments, roles, settings, cells.table.grid is not None)
        system = one_system([*stated, file_system(cells, roles.coords)], rasters, saved.sites)
        _check_degrees(system, saved)
        add_rasters(cells, rasters, sites_of(cells, roles.coords[:2]), bool(system and system.lonlat))
    table = cells.table
    roles = _with_measures_at_hand(arguments, roles, table, settings)
    grid_axes = list(map(table.index, table.coords))
    on_file_grid = table.grid and list(map(table.index, roles.coords[: len(grid_axes)])) == grid_axes
    add_constants(cells, roles, roles.beside_plane, settings)
    filled = copy.copy(cells)  # constant covariates are not written out
    placing = set(map(plain_name, roles.coords + roles.beside_plane))
    add_constants(filled, roles, [name for name in roles.covariates if plain_name(name) not in placing], settings)
    inputs = roles.read(filled, np.arange(len(table.places)))
    if roles.time and roles.dated:
        tell_if_assumed(filled.dates(roles.time), roles.time)
    if saved.lonlat and roles.coords[0] in roles.design_names:
        # A trend in longitude holds only in the fit's own convention.
        k = roles.design_names.index(roles.coords[0])
        middle = (saved.sites[:, 0].min() + saved.sites[:, 0].max()) / 2
        inputs.X[:, k] = turned_towards(inputs.X[:, k], middle)
    return TargetTable(cells, roles, inputs, table.grid if on_file_grid else None, system)
