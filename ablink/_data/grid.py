"""Regular grids of cells over a region."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ablink._data.arrays import as_floats
from ablink._data.options import as_count
from ablink._support.errors import require
from ablink._support.limits import check_memory

_CF_AXES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    "lat": {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
    "x": {"standard_name": "projection_x_coordinate", "axis": "X"},
    "y": {"standard_name": "projection_y_coordinate", "axis": "Y"},
    "z": {"axis": "Z"},
}
_CONVENTIONS = {"Conventions": "CF-1.8"}
MOST_CELLS_PER_SITE = 50  # sites that fill less of a grid are better listed
_LAYERS = 10  # of a volume whose height says nothing about their number: one that is thin, or above the sphere
_ROUNDING = 0.02  # of a cell: how far printed or single-precision centres may be off


class Grid(NamedTuple):
    """A rectangular grid. For each axis, `axes` holds the cell centres in increasing order, and `steps` the cell size.

    Cells are listed with the first axis varying fastest. A grid that was read from a file may have uneven cells. It may
    also keep the exact north-west `corner` that the file states, since computing it from the centres adds rounding
    error.
    """

    axes: list[np.ndarray]
    steps: list[float]
    corner: tuple[float, float] | None = None

    @property
    def shape(self) -> list[int]:
        """The shape of an array of the cells, whose last index runs along the first axis."""
        return [len(axis) for axis in reversed(self.axes)]

    @property
    def is_regular(self) -> bool:
        """Whether the cells are evenly spaced along every axis, up to rounding."""
        return all(map(_is_even, self.axes, self.steps))

    def centres(self) -> np.ndarray:
        """Return the coordinates of the cells' centres, (cells, axes)."""
        return np.column_stack([axis.ravel() for axis in np.meshgrid(*self.axes[::-1], indexing="ij")[::-1]])

    def edges(self, k: int) -> np.ndarray:
        """Return the boundaries of the cells along axis k, of which there is one more than cells."""
        axis, step = self.axes[k], self.steps[k]
        if _is_even(axis, step):
            return axis[0] + step * (np.arange(len(axis) + 1) - 0.5)
        return np.r_[1.5 * axis[0] - axis[1] / 2, (axis[1:] + axis[:-1]) / 2, 1.5 * axis[-1] - axis[-2] / 2]

    def locate(self, coords: np.ndarray, lonlat: bool) -> np.ndarray:
        """Return each site's index along each axis, or -1 outside. As in GDAL, a cell owns its west and north edges."""
        indices = np.empty((len(coords), len(self.axes)), np.int64)
        for k, step in enumerate(self.steps):
            edges, values, slack = self.edges(k), coords[:, k], 1e-7 * step
            if lonlat and k == 0:
                values = turned_towards(values, (edges[0] + edges[-1]) / 2)
            index = np.searchsorted(edges[1:-1], values + (-slack if k == 1 else slack))
            indices[:, k] = np.where((values >= edges[0] - slack) & (values <= edges[-1] + slack), index, -1)
        return indices

    def dataset(self, layers: dict[str, np.ndarray], lonlat: bool, stacked: Sequence[str] = ()) -> Any:
        """Return the named arrays in `layers` as an xarray Dataset on this grid.

        The last axis of each array has a value for every cell, and `stacked` names any axes before it. The coordinates
        get attributes of the Climate and Forecast (CF) conventions, by which other programs recognise them.
        """
        names = axis_names(len(self.axes), lonlat)
        variables = {
            name: ((*stacked, *names[::-1]), values.reshape(*values.shape[: len(stacked)], *self.shape))
            for name, values in layers.items()
        }
        axes = {name: (name, axis, _CF_AXES[name]) for name, axis in zip(names, self.axes, strict=True)}
        return require("xarray", "xarray").Dataset(variables, axes, _CONVENTIONS)


def _is_even(axis: np.ndarray, step: float) -> bool:
    return bool(np.abs(axis - axis[0] - step * np.arange(len(axis))).max() <= _ROUNDING * step)


def turned_towards(longitudes: np.ndarray, middle: float) -> np.ndarray:
    """Return longitudes moved by whole turns to within 180 degrees of `middle`."""
    away = longitudes - middle
    return np.where(np.abs(away) > 180 + 1e-9, longitudes - 360 * np.rint(away / 360), longitudes)


def scattered_dataset(coords: np.ndarray, layers: dict[str, np.ndarray], lonlat: bool) -> Any:
    """Return the named arrays in `layers` as an xarray Dataset along one dimension, "site", for sites on no grid."""
    names = axis_names(coords.shape[1], lonlat)
    axes = {name: ("site", axis, _CF_AXES[name]) for name, axis in zip(names, coords.T, strict=True)}
    variables = {name: ("site", values) for name, values in layers.items()}
    return require("xarray", "xarray").Dataset(variables, axes, _CONVENTIONS)


def axis_names(dimensions: int, lonlat: bool) -> tuple[str, ...]:
    """Return the names of a dataset's coordinates."""
    return (("lon", "lat", "z") if lonlat else ("x", "y", "z"))[:dimensions]


def grid_through(coords: np.ndarray) -> tuple[Grid, np.ndarray] | None:
    """Return the regular grid whose cell centres the sites lie on, and the flat index of each site's cell.

    The result is None if there is no such grid, if two sites share a cell, or if the sites fill too few of the cells.
    """
    axes, steps, indices = [], [], []
    for values in coords.T:
        distinct = np.unique(values)
        if len(distinct) < 2:
            return None
        # Printed coordinates are rounded, so the step comes from the whole span and not from one gap.
        gaps = np.diff(distinct)
        count = np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
        if count > MOST_CELLS_PER_SITE * len(coords):
            return None
        step = (distinct[-1] - distinct[0]) / count
        position = (values - distinct[0]) / step
        if np.abs(position - np.rint(position)).max() > _ROUNDING:
            return None
        axes.append(distinct[0] + step * np.arange(count + 1))
        steps.append(float(step))
        indices.append(np.rint(position).astype(np.int64))
    shape = [len(axis) for axis in reversed(axes)]
    if np.prod(shape, dtype=float) > MOST_CELLS_PER_SITE * len(coords):
        return None
    cells = np.ravel_multi_index(indices[::-1], shape)
    return (Grid(axes, steps), np.asarray(cells)) if len(np.unique(cells)) == len(coords) else None


def _covering_longitudes(longitudes: np.ndarray) -> tuple[float, float]:
    """Return the west and east ends of the shortest arc that holds the longitudes, even across the date line.

    If the span from their minimum to their maximum is at most 10 degrees longer, those two are returned instead.
    """
    around = np.sort(longitudes % 360)
    gaps = np.diff(around, append=around[0] + 360)
    width = 360 - gaps.max()
    if np.ptp(longitudes) <= min(width + 10, 360):
        return longitudes.min(), longitudes.max()
    west = (around[(gaps.argmax() + 1) % len(around)] + 180) % 360 - 180
    return west, west + width


def _counts_and_steps(extent: np.ndarray, lonlat: bool, cells: Any, spacing: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the number and the size of cells along each axis, from the user's `cells` or `spacing`."""
    dimensions = len(extent)
    if lonlat and dimensions == 3 and np.ndim(cells) == np.ndim(spacing) == 0:
        # A height is not in degrees, so one number cannot speak for it too.
        counts, steps = _counts_and_steps(extent[:2], lonlat, cells, spacing)
        return np.append(counts, _LAYERS), np.append(steps, extent[2] / _LAYERS)
    if spacing is not None:
        steps = as_floats(spacing, "spacing")
        if steps.shape not in ((), (dimensions,)) or np.any(steps <= 0):
            raise ValueError(f"spacing must be one positive number, or {dimensions} of them")
        return np.maximum(np.ceil(extent / steps - 1e-9), 1), np.broadcast_to(steps, dimensions)
    if np.ndim(cells) == 0:
        longest = as_count(200 if cells is None else cells, "cells")
        counts = np.maximum(np.rint(extent / (extent.max() or 1) * longest), 1)
        if dimensions == 3 and extent[2] > 0:  # cubes would cut a thin deposit into a single layer
            counts = np.maximum(counts, min(_LAYERS, (longest + 1) // 2))
    else:
        counts = np.array([as_count(count, "cells") for count in cells], dtype=float)
        if len(counts) != dimensions:
            raise ValueError(f"cells must be one number, or {dimensions} of them")
    return counts, extent / counts


def grid_over(coords: np.ndarray, lonlat: bool, cells: Any, spacing: Any, bounds: Any) -> Grid:
    """Return a grid over the sites. The arguments are those of `predict_grid`."""
    dimensions = coords.shape[1]
    if bounds is None:
        low, high = coords.min(axis=0), coords.max(axis=0)
        if lonlat:
            low[0], high[0] = _covering_longitudes(coords[:, 0])
    else:
        corners = as_floats(bounds, "bounds").ravel()
        if len(corners) != 2 * dimensions:
            raise ValueError(f"bounds must be {2 * dimensions} numbers: the lower corner, then the upper one")
        low, high = corners.reshape(2, dimensions)
    if np.any(high < low) or np.all(high == low):
        raise ValueError("the grid has no extent: give bounds with the lower corner first, as (xmin, ymin, xmax, ymax)")
    if cells is not None and spacing is not None:
        raise ValueError("give cells or spacing, not both")

    counts, steps = _counts_and_steps(high - low, lonlat, cells, spacing)
    # An axis with no extent is one slice, through the middle of cells as thick as the others are wide.
    flat = high == low
    counts, steps = np.where(flat, 1, counts), np.where(flat, steps[~flat][0], steps)
    check_memory(160 * counts.prod(), f"a grid of {counts.prod():,.0f} cells", "use larger cells")
    axes = [low[k] + steps[k] * (np.arange(counts[k]) + 0.5 * (not flat[k])) for k in range(dimensions)]
    if lonlat:
        axes[1] = axes[1][: max(np.sum(axes[1] <= 90), 1)]  # a last row of cells can overhang the pole
    return Grid(axes, steps.tolist())
