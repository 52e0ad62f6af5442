"""Plots of empirical and fitted variograms, in the directions along which the model's covariance can differ.

In this module a panel is one subplot.
"""

from collections.abc import Sequence
from numbers import Real

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ablink._results.result import Result
from ablink._results.variogram import Direction, NoPairs, Variogram
from ablink.plot._canvas import new_figure

Curves = dict[str, Variogram | None]  # by their names in the legend; None where the rows have no such pairs


def _long_axis(result: Result) -> float | None:
    """Return the mean angle, in degrees, of the rotated term with the largest share, or None if none is rotated."""
    covariance = result._model.covariance
    values = covariance.unwrapped(result._outcome.components.parameters)
    shares = {entry.term: np.mean(values.get(entry.name, 1)) for entry in covariance.parameters if entry.stem == "r"}
    angles = [entry for entry in covariance.parameters if entry.stem == "angle"]
    return float(max((shares[entry.term], values[entry.name].mean()) for entry in angles)[1]) if angles else None


def model_panels(result: Result) -> dict[str, Curves]:
    """Return the variograms to plot by default, keyed by their panel and then by their name in the legend.

    The panel "space" comes first. If a term is rotated, it has one curve along the direction of longest range and one
    across it. The panels "vertical" and "time" follow if the model has a separate range for height or time.
    """
    stems, angle = {entry.stem for entry in result._model.covariance.parameters}, _long_axis(result)
    directions: dict[str, Direction] = {"": None}
    if angle is not None:
        directions = {f"along, {round(angle) % 180}°": angle, f"across, {round(angle + 90) % 180}°": angle + 90}
    panels = {"space": {name: _curve(result, direction) for name, direction in directions.items()}}
    for direction, range_stems in (("vertical", {"phi_z", "ratio_z"}), ("time", {"phi_time"})):
        if stems & range_stems:
            panels[direction] = {"": _curve(result, direction)}
    return panels


def compass_curves(result: Result) -> Curves:
    """Return the variograms at bearings of 0, 45, 90 and 135 degrees."""
    return {f"{bearing}°": _curve(result, bearing) for bearing in (0, 45, 90, 135)}


def _curve(result: Result, direction: Direction) -> Variogram | None:
    """Return the variogram in one direction, or None if no two rows lie along it."""
    try:
        return result.variogram(direction=direction)
    except NoPairs:
        return None


def _chosen_panels(result: Result, directions: Sequence[Direction]) -> dict[str, Curves]:
    """Return the variograms in the user's directions, with all the horizontal ones in one panel."""
    panels: dict[str, Curves] = {}
    for direction in directions:
        binned = result.variogram(direction=direction)
        name = f"{direction:g}°" if isinstance(direction, Real) else ""
        panels.setdefault(direction if isinstance(direction, str) else "space", {})[name] = binned
    return panels


def _draw_curves(axes: Axes, curves: Curves) -> None:
    """Draw empirical variograms as dots and fitted ones as lines, on log scales."""
    for k, (name, binned) in enumerate(curves.items()):
        if binned is None or not (shown := binned.distance > 0).any():
            axes.plot([], [], " ", label=f"{name}: no pairs" if name else "no pairs")
            continue
        dots, line = (f"C{k}", f"C{k}") if len(curves) > 1 else ("C0", "C1")
        prefix = f"{name}: " if name else ""
        axes.plot(binned.distance[shown], binned.empirical[shown], "o", color=dots, label=f"{prefix}empirical")
        axes.plot(binned.distance[shown], binned.fitted[shown], color=line, label=f"{prefix}fitted")
    if any(np.size(line.get_xdata()) for line in axes.lines):
        axes.set(xscale="log", yscale="log")
    else:
        axes.set(xticks=[], yticks=[])
    axes.legend(fontsize="small", ncols=2 if len(curves) > 2 else 1)


def draw_panels(row: Sequence[Axes], result: Result, panels: dict[str, Curves]) -> None:
    """Draw each panel's variograms, with titles and units. `row` holds one Matplotlib `Axes` for each panel."""
    rows = result._model.structure.rows
    distance = "distance (km)" if rows.lonlat else "distance"
    words = {
        "space": (f"Variogram of the {'field' if result._model.covariance.latent else 'residuals'}", distance),
        "directions": ("By direction, clockwise from north", distance),
        "vertical": ("Vertical variogram", "vertical distance"),
        "time": ("Variogram in time", "lag (days)" if rows.dated else "lag"),
    }
    for axes, (kind, curves) in zip(row, panels.items(), strict=True):
        _draw_curves(axes, curves)
        axes.set(title=words[kind][0], xlabel=words[kind][1], ylabel="semivariance")
        axes.tick_params("x", which="minor", labelsize="x-small", labelrotation=45)


def variogram(result: Result, *, direction: Direction | Sequence[Direction] = None) -> Figure:
    """Plot a result's empirical variogram against the fitted one.

    `direction` is a bearing in degrees clockwise from north, "vertical" or "time", or a list of these. By default a
    rotated model is shown along and across its direction of longest range, and height and time get separate subplots if
    the model has ranges for them.
    """
    chosen = np.ravel(np.array(direction, dtype=object)).tolist()
    panels = model_panels(result) if direction is None or not chosen else _chosen_panels(result, chosen)
    figure = new_figure(5.5 * len(panels), 4)
    draw_panels(figure.subplots(1, len(panels), squeeze=False)[0].tolist(), result, panels)
    return figure
