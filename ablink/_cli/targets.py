"""Where `ablink predict` predicts, and the covariates there: from a file, a raster or a new grid."""

import argparse
import copy
import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ablink._cli.columns import Roles
from ablink._cli.location import Rasters, add_rasters, file_system, one_system, open_rasters, sites_of
from ablink._cli.options import number, open_cells
from ablink._cli.saved import Saved
from ablink._data.classes import class_label, level_codes
from ablink._data.grid import Grid, grid_over, turned_towards
from ablink._files.cells import Cells
from ablink._files.crs import System, could_be_degrees, system_of
from ablink._files.raster import check_size
from ablink._files.table import Table, plain_name
from ablink._support.errors import listed, warn


class Targets(NamedTuple):
    """A row of `coords` and `X` for each of `cells`, with NaN where missing. They lie on `grid`, if one is known."""

    cells: Cells
    roles: Roles
    coords: np.ndarray
    X: np.ndarray
    grid: Grid | None
    system: System | None


def wants_new_grid(arguments: argparse.Namespace) -> bool:
    return any(option is not None for option in (arguments.grid, arguments.spacing, arguments.bounds))


def _check_covariates(roles: Roles, arguments: argparse.Namespace) -> None:
    known = set(map(plain_name, roles.covariates))
    rasters, constants = ({plain_name(name) for name, _ in pairs} for pairs in (arguments.raster, arguments.set))
    for option, given, hint in (
        ("--set", constants, ""),
        ("--raster", rasters, "; to take only a raster's grid, give it as the file of sites"),
    ):
        if unknown := sorted(given - known):
            covariates = listed(roles.covariates) or "none"
            raise ValueError(f"{option} names {listed(unknown)}, but the covariates are {covariates}{hint}")
    if both := sorted(rasters & constants):
        raise ValueError(f"--set and --raster both give {listed(both)}; keep one")


def _in_file(arguments: argparse.Namespace, saved: Saved) -> tuple[Cells, Roles]:
    """The file's cells, and the roles under its own names for them."""
    roles, count = saved.roles, len(saved.roles.coords)
    supplied = set(map(plain_name, (*roles.coords, *dict(arguments.set))))
    own = [arguments.covariates] if arguments.covariates else roles.covariates
    wanted = [arguments.coords, *(name for name in own if plain_name(name) not in supplied)]
    cells = open_cells(arguments, wanted, () if arguments.coords else roles.coords)
    table = cells.table
    if arguments.set and table.grid is None:
        raise ValueError("--set is for grids; a file of sites gives its own covariates")
    if arguments.coords:
        coords = table.split(arguments.coords)
    # A fit that knows no system may have been made from the columns of these names, and not from the geometry.
    elif len(table.coords) >= count and (saved.crs or not all(map(table.has, roles.coords))):
        coords = list(table.coords[:count])
    else:
        coords = roles.coords
    covariates = table.split(arguments.covariates, list(dict(arguments.raster + arguments.set)))
    return cells, roles.renamed(coords, covariates)


def _on_grid(arguments: argparse.Namespace, saved: Saved, rasters: Rasters) -> tuple[Cells, Roles]:
    if wants_new_grid(arguments):
        counts = arguments.grid and (arguments.grid[0] if len(arguments.grid) == 1 else arguments.grid)
        title, grid = "the grid", grid_over(saved.sites, saved.lonlat, counts, arguments.spacing, arguments.bounds)
    else:
        raster, _ = next(iter(rasters.values()))
        title, grid = raster.title, raster.grid
        if saved.sites.shape[1] != 2:
            raise ValueError("a raster's grid is 2-D, and the fit is not; give a file of sites, or --grid")
        check_size(title, math.prod(grid.shape), 6 + len(rasters))
    names = [name.strip() for name in arguments.coords.split(",") if name.strip()]
    roles, centres = saved.roles.renamed(names or saved.roles.coords, []), grid.centres()
    places = range(1, len(centres) + 1)
    table = Table(title, roles.coords, list(centres.T), places, "cell", coords=tuple(roles.coords), grid=grid)
    return Cells(table, missing=arguments.missing), roles


def _add_constants(cells: Cells, roles: Roles, settings: list[tuple[str, str]]) -> None:
    """Covariates that are coordinates follow the grid, and the others are held at the values set."""
    given, count = {plain_name(name): value for name, value in settings}, len(cells.table.places)
    for name in roles.covariates:
        value = given.get(plain_name(name))
        if name in roles.coords or (value is None and (cells.table.has(name) or cells.table.grid is None)):
            continue
        if value is None:
            raise ValueError(
                f"a grid has no values of the covariate {name}; give a file of sites, --raster {name}=FILE, or "
                f"--set {name}=VALUE"
            )
        if name in roles.levels:
            if class_label(value) not in level_codes(levels := roles.levels[name]):
                raise ValueError(f"{name}={value} is a level that the fit did not see; it saw {listed(levels, 30)}")
            cells.add(name, [value] * count)
            continue
        constant = math.nan
        with suppress(ValueError):
            constant = number(value)
        if not math.isfinite(constant):
            raise ValueError(f"--set {name} needs a number, not {value!r}")
        cells.add(name, np.full(count, constant))


def _stated_systems(arguments: argparse.Namespace, saved: Saved) -> list[System | None]:
    """By the fit and by --crs. Without a library to read them, no input or output can have a CRS either."""
    systems: list[System | None] = [System(None, True, "the fit")] if saved.lonlat else []
    with suppress(ImportError, ValueError):  # metadata is the user's own, and may mean something else by "crs"
        systems.append(system_of(saved.crs, "the fit"))
    with suppress(ImportError):
        systems.append(system_of(arguments.crs, "--crs"))
    return systems


def _check_degrees(system: System | None, saved: Saved) -> None:
    if system is None or not system.lonlat or saved.lonlat:
        return
    if not could_be_degrees(saved.sites):
        raise ValueError(f"{system.origin} has longitude and latitude, but the fit's coordinates are not degrees")
    warn(f"{system.origin} has longitude and latitude, but the fit took its coordinates as planar; fit with --lonlat")


def targets_of(arguments: argparse.Namespace, saved: Saved) -> Targets:
    stated = _stated_systems(arguments, saved)
    with open_rasters(arguments.raster) as rasters:
        cells, roles = _in_file(arguments, saved) if arguments.file else _on_grid(arguments, saved, rasters)
        _check_covariates(roles, arguments)
        system = one_system([*stated, file_system(cells, roles.coords)], rasters, saved.sites)
        _check_degrees(system, saved)
        add_rasters(cells, rasters, sites_of(cells, roles.coords), bool(system and system.lonlat))
    filled = copy.copy(cells)  # the constants are not written out
    _add_constants(filled, roles, arguments.set)
    coords, X = roles.read(filled, np.arange(len(cells.table.places)))
    if saved.lonlat and roles.coords[0] in roles.design_names:
        # A trend in longitude holds only in the fit's own convention.
        k, middle = roles.design_names.index(roles.coords[0]), (saved.sites[:, 0].min() + saved.sites[:, 0].max()) / 2
        X[:, k] = turned_towards(X[:, k], middle)
    on_own_grid = list(map(cells.table.index, roles.coords)) == list(map(cells.table.index, cells.table.coords))
    return Targets(cells, roles, coords, X, cells.table.grid if on_own_grid else None, system)
