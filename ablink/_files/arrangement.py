"""Arranges the targets of a prediction as a map: on a grid, on a stack of grids, or as a list of sites.

A target is a position, with any time and replicate, at which a value is predicted. A layer is one predicted quantity,
such as the mean, with a value for each target.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from ablink._data.grid import MOST_CELLS_PER_SITE, Grid, grid_through, scattered_dataset

Layers = dict[str, np.ndarray]

_CF_DATES = {"standard_name": "time", "units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
_CF_ROLES = {"time": {"axis": "T"}, "replicate": {"long_name": "replicate"}, "z": {"axis": "Z"}}


def placed(values: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """Return an array of length `count` with the `values` at the indices `places`, and NaN or "" elsewhere."""
    if len(places) == count:
        return values[np.argsort(places)]
    spread = np.full(count, "", object) if values.dtype == object else np.full(count, np.nan)
    spread[places] = values
    return spread


def _storable(name: str, values: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    """Return the targets' times, replicates or heights as NetCDF stores them, and their CF attributes.

    Dates become seconds since 1970, and labels that are all whole numbers become integers.
    """
    if values.dtype.kind == "M":
        return (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "s"), _CF_ROLES[name] | _CF_DATES
    if values.dtype == object and all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", label) for label in set(values)):
        values = values.astype(np.int64)
    return values, _CF_ROLES[name]


class Arrangement(NamedTuple):
    """The layout of a map of predictions.

    `sites` holds the coordinates of all the input's rows. With no `grid`, the map is a list of these sites. `places` is
    each target's index in the flattened map.

    `labels` maps any of "time", "replicate" and "z" to the targets' values and their NetCDF attributes. `stacked` maps
    each label that is a dimension of the map, ahead of the grid's dimensions, to its sorted distinct values.
    """

    sites: np.ndarray
    grid: Grid | None
    places: np.ndarray
    labels: dict[str, tuple[np.ndarray, dict[str, str]]]
    stacked: dict[str, np.ndarray]

    @property
    def shape(self) -> list[int]:
        """The map's shape: the lengths of any `stacked` dimensions and then the grid's, or else the number of sites."""
        return [*map(len, self.stacked.values()), *self.grid.shape] if self.grid else [len(self.sites)]

    def filled(self, values: np.ndarray) -> np.ndarray:
        """Return an array of the map's shape from one value for each target, empty where there is no target."""
        return placed(values, self.places, math.prod(self.shape)).reshape(self.shape)

    def dataset(self, layers: Layers, lonlat: bool) -> Any:
        """Return the map as an xarray dataset, with a variable for each of the `layers` of values at the targets."""
        maps = {name: self.filled(values) for name, values in layers.items()}
        if self.grid is None:
            dataset = scattered_dataset(self.sites, maps, lonlat)
        else:
            dataset = self.grid.dataset(maps, lonlat, list(self.stacked))
        dimensions = next(iter(dataset.data_vars.values())).dims
        for name, (values, about) in self.labels.items():
            if name in self.stacked:
                dataset.coords[name] = name, self.stacked[name], about
            elif len(values) and (values == values[0]).all():
                dataset.coords[name] = (), values[:1].reshape(()), about
            else:
                dataset.coords[name] = dimensions, self.filled(values), about
        return dataset


def _cells_of(coords: np.ndarray, lonlat: bool, known: Grid | None) -> tuple[Grid, np.ndarray] | None:
    """Return the grid that the sites lie on and each site's flat index in it, or None if there is no such grid.

    The grid is `known`, if that is given. Otherwise it is inferred from `coords`, and is two-dimensional unless some
    (x, y) occurs at several heights.
    """
    if known:
        return known, np.ravel_multi_index(tuple(known.locate(coords, lonlat).T[::-1]), known.shape)
    distinct, index = np.unique(coords, axis=0, return_inverse=True)
    flat = len(np.unique(distinct[:, :2], axis=0)) == len(distinct)
    on_grid = grid_through(distinct[:, :2] if flat else distinct)
    return on_grid and (on_grid[0], on_grid[1][index.ravel()])


def arrange(sites: np.ndarray, rows: np.ndarray, labels: Layers, lonlat: bool, known: Grid | None) -> Arrangement:
    """Lay out a map in which each target has an entry of its own. The targets' coordinates are `sites[rows]`.

    The map is a grid, or a stack of grids by time and replicate, if the targets fit one, and otherwise a list of sites.
    `labels` maps any of "time" and "replicate" to a value for each target. `known` is the targets' grid, or None if it
    must be inferred.
    """
    stored = {name: _storable(name, values) for name, values in labels.items()}
    scattered = Arrangement(sites, None, rows, stored, {})
    if (on_grid := _cells_of(sites[rows], lonlat, known)) is None:
        return scattered
    grid, places = on_grid
    stacked: Layers = {}
    size = math.prod(grid.shape)
    if len(np.unique(places)) < len(rows):
        for name, (values, _) in reversed(stored.items()):
            steps, index = np.unique(values, return_inverse=True)
            if len(steps) > 1:
                stacked = {name: steps, **stacked}
                places = places + size * index
                size *= len(steps)
        if size > MOST_CELLS_PER_SITE * len(rows) or len(np.unique(places)) < len(rows):
            return scattered
    if sites.shape[1] > len(grid.axes):
        stored = stored | {"z": _storable("z", sites[rows, 2])}
    return Arrangement(sites, grid, places, stored, stacked)
