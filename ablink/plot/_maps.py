"""Maps of a prediction's mean and sd."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ablink.plot._canvas import LITERAL, new_figure


def finish_map(axes: Axes, mappable: Any, title: str, names: Sequence[str], y: np.ndarray) -> None:
    """Give a map its labels, title, aspect ratio and a colour bar for `mappable`.

    `names` labels the horizontal and vertical axes. If they are "lon" and "lat", the aspect ratio is made true at the
    middle of the latitudes `y`.
    """
    middle = np.radians(min(abs(y.min() + y.max()) / 2, 70))  # the cap keeps polar maps from growing too tall
    aspects = {("lon", "lat"): 1 / np.cos(middle), ("x", "y"): "equal"}  # a height may have another unit
    axes.set(xlabel=names[0], ylabel=names[1], aspect=aspects.get((names[0], names[1]), "auto"))
    axes.set_title(title, **LITERAL)
    axes.locator_params(nbins=5)
    axes.figure.colorbar(mappable, cax=axes.inset_axes((1.03, 0, 0.04, 1)))


def draw_layer(axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, title: str, names: Sequence[str]) -> None:
    """Draw `values` (len(y), len(x)) as a map of cells with these centres."""
    mesh = axes.pcolormesh(x, y, values, cmap="magma" if title.startswith("sd") else "viridis", rasterized=True)
    finish_map(axes, mesh, title, names, y)


def maps(grid: Any) -> Figure:
    """Map the mean and sd of a grid from `predict_grid`. In 3-D it shows the middle layer; `grid.sel` picks others."""
    if not {"mean", "sd"} <= set(getattr(grid, "data_vars", ())) or grid["mean"].ndim not in (2, 3):
        raise ValueError("maps needs a grid from predict_grid, in two or three dimensions")
    if grid["mean"].ndim == 3:  # a grid that is one cell thick is a section
        sizes = grid["mean"].sizes
        across = next((name for name, size in sizes.items() if size == 1), grid["mean"].dims[0])
        grid = grid.isel({across: sizes[across] // 2})
    names = grid["mean"].dims[::-1]
    held = [name for name in ("x", "y", "z", "lon", "lat") if name in grid.coords and name not in names]
    where = "".join(f" at {name} = {float(grid[name]):g}" for name in held if grid[name].ndim == 0)
    x, y = (grid[name].values for name in names)
    figure = new_figure(12, 1 + 4.5 * float(np.clip(np.ptp(y) / (np.ptp(x) or 1) * 1.2, 0.4, 1.1)))
    for axes, layer in zip(figure.subplots(1, 2), ("mean", "sd"), strict=True):
        draw_layer(axes, x, y, grid[layer].values, layer + where, names)
    return figure
