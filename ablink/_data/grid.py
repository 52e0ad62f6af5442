"""Regular grids of cells over a region."""

from typing import Any, NamedTuple

import numpy as np

from ablink._data.inputs import as_count, as_floats
from ablink._support.errors import require
from ablink._support.limits import check_memory


class Grid(NamedTuple):
    """Each axis's cell centres, rising, and its cells' size. Cells are listed with the first axis varying fastest."""

    axes: list[np.ndarray]
    steps: list[float]

    def centres(self) -> np.ndarray:
        return np.column_stack([axis.ravel() for axis in np.meshgrid(*self.axes[::-1], indexing="ij")[::-1]])

    def dataset(self, layers: dict[str, np.ndarray], lonlat: bool) -> Any:
        names, shape = axis_names(len(self.axes), lonlat), [len(axis) for axis in reversed(self.axes)]
        variables = {name: (names[::-1], values.reshape(shape)) for name, values in layers.items()}
        return require("xarray", "xarray").Dataset(variables, dict(zip(names, self.axes, strict=True)))


def axis_names(dimensions: int, lonlat: bool) -> tuple[str, ...]:
    return ("lon", "lat") if lonlat else ("x", "y", "z")[:dimensions]


def grid_through(coords: np.ndarray) -> tuple[Grid, np.ndarray] | None:
    """The regular grid that sites lie on, one to a cell, and each site's cell; None if there is no such grid."""
    axes, steps, indices = [], [], []
    for values in coords.T:
        distinct = np.unique(values)
        if len(distinct) < 2:
            return None
        # Printed coordinates are rounded, so the step comes from the whole span and not from one gap.
        gaps = np.diff(distinct)
        count = np.rint(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum()
        if count > 50 * len(coords):
            return None
        step = (distinct[-1] - distinct[0]) / count
        position = (values - distinct[0]) / step
        if np.abs(position - np.rint(position)).max() > 0.02:
            return None
        axes.append(distinct[0] + step * np.arange(count + 1))
        steps.append(float(step))
        indices.append(np.rint(position).astype(np.int64))
    shape = [len(axis) for axis in reversed(axes)]
    if np.prod(shape, dtype=float) > 50 * len(coords):
        return None
    cells = np.ravel_multi_index(indices[::-1], shape)
    return (Grid(axes, steps), np.asarray(cells)) if len(np.unique(cells)) == len(coords) else None


def _covering_longitudes(longitudes: np.ndarray) -> tuple[float, float]:
    """The shortest arc that holds them all, even across the date line; their own range if that is about as short."""
    around = np.sort(longitudes % 360)
    gaps = np.diff(around, append=around[0] + 360)
    width = 360 - gaps.max()
    if np.ptp(longitudes) <= min(width + 10, 360):
        return longitudes.min(), longitudes.max()
    west = (around[(gaps.argmax() + 1) % len(around)] + 180) % 360 - 180
    return west, west + width


def grid_over(coords: np.ndarray, lonlat: bool, cells: Any, spacing: Any, bounds: Any) -> Grid:
    """A grid over the sites. The arguments are those of `predict_grid`."""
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
    if np.any(high <= low):
        raise ValueError("the grid has no extent: give bounds with the lower corner first, as (xmin, ymin, xmax, ymax)")
    if cells is not None and spacing is not None:
        raise ValueError("give cells or spacing, not both")

    extent = high - low
    if spacing is not None:
        steps = as_floats(spacing, "spacing")
        if steps.shape not in ((), (dimensions,)) or np.any(steps <= 0):
            raise ValueError(f"spacing must be one positive number, or {dimensions} of them")
        counts = np.maximum(np.ceil(extent / steps - 1e-9), 1)
    elif np.ndim(cells) == 0:
        longest = as_count(200 if cells is None else cells, "cells")
        counts = np.maximum(np.rint(extent / extent.max() * longest), 1)
        steps = extent / counts
    else:
        counts = np.array([as_count(count, "cells") for count in cells], dtype=float)
        if len(counts) != dimensions:
            raise ValueError(f"cells must be one number, or {dimensions} of them")
        steps = extent / counts
    check_memory(160 * counts.prod(), f"a grid of {counts.prod():,.0f} cells", "use larger cells")
    axes = [start + step * (np.arange(count) + 0.5) for start, step, count in np.broadcast(low, steps, counts)]
    if lonlat:
        axes[1] = axes[1][: max(np.sum(axes[1] <= 90), 1)]  # a last row of cells can overhang the pole
    return Grid(axes, np.broadcast_to(steps, dimensions).tolist())
