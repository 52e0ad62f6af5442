"""Settles the coordinate system of a command's sites, and samples the rasters of covariates at them."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from ablink._cli import console
from ablink._data.inputs import lie_within_degrees
from ablink._files.cells import Cells
from ablink._files.crs import System, agreed
from ablink._files.formats import open_raster
from ablink._files.raster import Raster
from ablink._files.table import plain_name
from ablink._support.errors import warn

CRS_KEY, UNIT_KEY = "crs", "coords_unit_metres"  # in a result's metadata; the unit is stored only without a CRS

Rasters = dict[str, tuple[Raster, int]]
"""For each covariate, its raster and band."""


@contextmanager
def open_rasters(options: Sequence[tuple[str, str]]) -> Iterator[Rasters]:
    """Open the rasters that --raster gives as (covariate, file) pairs, for the length of the block."""
    if len({plain_name(name) for name, _ in options}) < len(options):
        raise ValueError("--raster gives one name twice; each covariate needs its own")
    with ExitStack() as stack:
        yield {name: stack.enter_context(open_raster(file, name)) for name, file in options}


def sites_of(cells: Cells, coords: Sequence[str]) -> np.ndarray:
    """Return the columns named `coords` as an array (rows, axes)."""
    return np.column_stack([cells.numbers(name) for name in coords])


def file_system(cells: Cells, coords: Sequence[str]) -> System | None:
    """Return the coordinate reference system that the file states, if it applies to the columns named `coords`.

    It applies if those columns equal, up to rounding, the coordinates that the file's format itself defines, such as
    its points' geometry. Otherwise this returns None, or raises if they are those coordinates swapped.
    """
    table = cells.table
    if table.system is None or len(coords) < 2:
        return None
    named, built_in = sites_of(cells, coords[:2]), sites_of(cells, table.coords[:2])
    rounding = 0.01 if table.system.lonlat else 1.0  # the difference allowed, in degrees or in planar units
    if not np.any(np.abs(named - built_in) > rounding):
        return table.system
    if not np.any(np.abs(named[:, ::-1] - built_in) > rounding):
        raise ValueError(f"--coords gives the y of {table.title} before its x; swap them, or leave --coords out")
    return None


def _is_projected(system: System) -> bool:
    """Return whether a coordinate system is a map projection, in which values that look like degrees are suspect.

    A local engineering grid does not count, since small coordinates are usual there.
    """
    return system.crs is not None and not system.lonlat and not system.crs.startswith("ENGCRS")


def one_system(systems: Sequence[System | None], rasters: Rasters, sites: np.ndarray) -> System | None:
    """Return the coordinate system on which the stated `systems` and the rasters agree, or None if none is known.

    It raises if two differ, and warns if the system is projected while the `sites` look like degrees.
    """
    systems = [*systems, *(raster.system for raster, _ in rasters.values())]
    if sites.shape[1] < 2 and (rasters or any(system and system.crs for system in systems)):
        raise ValueError("a coordinate system or a raster needs two coordinates, and there is only one")
    placed = sites[~np.isnan(sites).any(axis=1)]
    system = agreed(systems, np.median(placed, axis=0) if len(placed) else np.zeros(2))
    if system and _is_projected(system) and any(lie_within_degrees(*placed.T[axes]) for axes in ([0, 1], [1, 0])):
        warn(
            f"{system.origin} has {system}, which is projected, but the coordinates look like degrees; if they are, "
            "give them a geographic system such as EPSG:4326, or only --lonlat"
        )
    return system


def _span(x: np.ndarray, y: np.ndarray) -> str:
    return f"{np.nanmin(x):.8g} to {np.nanmax(x):.8g} by {np.nanmin(y):.8g} to {np.nanmax(y):.8g}"


def add_rasters(cells: Cells, rasters: Rasters, sites: np.ndarray, lonlat: bool) -> None:
    """Add a column to `cells` for each raster, with its values at the sites. Raises if no site lies on a raster."""
    for name, (raster, band) in rasters.items():
        located = np.isfinite(sites).all(axis=1)
        if located.any() and not (raster.grid.locate(sites, lonlat) >= 0).all(axis=1).any():
            raise ValueError(
                f"no site lies on {raster.title}, which spans {_span(*map(raster.grid.edges, (0, 1)))}; the sites span "
                f"{_span(*sites.T[:2])}. Are they in one coordinate system, with x first?"
            )
        if cells.table.has(name):
            console.tell(f"Taking {name} from {raster.title}, and not from the column in {cells.table.title}.")
        values = raster.sample(band, sites, lonlat)
        if lacking := np.sum(np.ma.filled(np.isnan(values), True) & located):
            console.tell(
                f"{lacking:,} of {len(sites):,} {cells.table.rows_word} lie on empty cells of {raster.title} or "
                f"outside it, so their {name} is missing."
            )
        cells.add(name, values)
