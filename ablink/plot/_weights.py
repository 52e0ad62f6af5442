"""Plots of kriging weights, exact and from a network."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ablink._data.options import as_choice
from ablink._models.gp import GP
from ablink._networks.selection import ENGINES
from ablink.plot._canvas import new_figure


def _draw_boxes(axes: Axes, by_engine: dict[str, np.ndarray]) -> None:
    """Draw a box plot of each engine's weights (sites, neighbours), side by side for each neighbour's rank."""
    ranks = np.arange(1, by_engine["exact"].shape[1] + 1)
    for k, (name, values) in enumerate(by_engine.items()):
        style: dict[str, Any] = {"boxprops": {"facecolor": f"C{k}"}, "medianprops": {"color": "black"}, "widths": 0.3}
        positions = ranks + 0.4 * k - 0.2 * (len(by_engine) - 1)
        drawn = axes.boxplot(
            values, positions=positions, showfliers=False, manage_ticks=False, patch_artist=True, **style
        )
        drawn["boxes"][0].set_label(name)
    axes.set(xticks=ranks, xlabel="neighbour, nearest or most correlated first", ylabel="weight")
    axes.legend()


def weights(gp: GP, *, engine: str = "anchored", **parameters: Any) -> Figure:
    """Plot the distribution over sites of the exact kriging weight on each of the first ten neighbours.

    If `engine` has a neural network that can serve this GP, its weights are shown beside the exact ones, and plotted
    against them. `parameters` are the covariance's parameters, as for `GP.kriging_weights`.
    """
    by_engine = {"exact": gp.kriging_weights(**parameters)[0][:, :10]}
    if gp._row_by_row.structure.engines.network(as_choice(engine, "engine", ENGINES)) is not None:
        by_engine[engine] = gp.kriging_weights(engine=engine, **parameters)[0][:, :10]
    figure = new_figure(4 + 3.5 * len(by_engine), 4)
    boxes, *clouds = figure.subplots(1, len(by_engine), width_ratios=(2, 1)[: len(by_engine)], squeeze=False)[0]
    _draw_boxes(boxes, by_engine)
    values = ", ".join(f"{name}={float(value):.4g}" for name, value in parameters.items() if value is not None)
    boxes.set_title(textwrap.fill(values, 75).replace("=", " = "), fontsize="medium")
    for cloud in clouds:
        exact, network = (table[:: max(len(table) // 2000, 1)].ravel() for table in by_engine.values())
        cloud.axline((0, 0), slope=1, color="grey", linewidth=0.5)
        cloud.plot(exact, network, ".", markersize=1.5, rasterized=True)
        cloud.set(xlabel="exact", ylabel=engine)
    return figure
