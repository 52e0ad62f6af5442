"""Pictures of fits and predictions. Needs the plot extra. Each function returns its Matplotlib figure."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from ablink._data.grid import axis_names, grid_over
from ablink._models.gp import GP
from ablink._results.posterior import Posterior
from ablink._results.result import Result
from ablink._support.errors import require

if not TYPE_CHECKING:
    require("matplotlib", "plot")

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

__all__ = ["maps", "report", "traces", "variogram", "weights"]

_LITERAL: dict[str, Any] = {"parse_math": False}  # a dollar sign in a user's name is not TeX
_MOST_TRACES = 8


def _figure(width: float, height: float) -> Figure:
    return pyplot.figure(figsize=(width, height), layout="constrained")


def _free_draws(posterior: Posterior) -> dict[str, np.ndarray]:
    named = posterior._by_name(posterior.draws)
    return dict([(name, values) for name, values in named.items() if np.ptp(values) > 0][:_MOST_TRACES])


def _draw_trace(trace: Axes, density: Axes, name: str, values: np.ndarray) -> None:
    skewed = values.min() > 0 and values.max() > 8 * values.min()
    edges = (np.geomspace if skewed else np.linspace)(values.min(), values.max(), 40)
    for chain in values:
        trace.plot(chain, linewidth=0.4, alpha=0.7)
        density.hist(chain, edges.tolist(), histtype="step")
    trace.set_title(name, fontsize="medium", **_LITERAL)
    trace.set(yscale="log" if skewed else "linear", xlabel="draw")
    density.set(xscale="log" if skewed else "linear", yticks=[])
    density.set_xlabel(name, **_LITERAL)
    density.tick_params("x", which="both", labelrotation=30)


def _draw_traces(figure: Any, draws: dict[str, np.ndarray]) -> None:
    for (trace, density), item in zip(figure.subplots(2, len(draws), squeeze=False).T, draws.items(), strict=True):
        _draw_trace(trace, density, *item)


def traces(posterior: Posterior) -> Figure:
    """Each chain's trace and histogram, for up to eight free parameters."""
    if not isinstance(posterior, Posterior) or not (draws := _free_draws(posterior)):
        raise ValueError("traces needs a posterior from GP.sample with a parameter that is not fixed")
    figure = _figure(2.8 * len(draws), 5)
    _draw_traces(figure, draws)
    return figure


def _finish_map(axes: Axes, painted: Any, title: str, names: tuple[str, ...], y: np.ndarray) -> None:
    middle = np.radians(min(abs(y.min() + y.max()) / 2, 70))
    axes.set(xlabel=names[0], ylabel=names[1], aspect=1 / np.cos(middle) if names[0] == "lon" else "equal")
    axes.set_title(title, **_LITERAL)
    axes.locator_params(nbins=5)
    axes.figure.colorbar(painted, cax=axes.inset_axes((1.03, 0, 0.04, 1)))


def _draw_layer(
    axes: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, title: str, names: tuple[str, ...]
) -> None:
    mesh = axes.pcolormesh(x, y, values, cmap="magma" if title.startswith("sd") else "viridis", rasterized=True)
    _finish_map(axes, mesh, title, names, y)


def maps(grid: Any) -> Figure:
    """The mean and sd of a two-dimensional grid from `predict_grid`."""
    if len(getattr(grid, "dims", ())) != 2:
        raise ValueError("maps needs a two-dimensional grid from predict_grid")
    names = grid["mean"].dims[::-1]
    x, y = (grid[name].values for name in names)
    figure = _figure(12, 1 + 4.5 * float(np.clip(np.ptp(y) / np.ptp(x) * 1.2, 0.4, 1.1)))
    for axes, layer in zip(figure.subplots(1, 2), ("mean", "sd"), strict=True):
        _draw_layer(axes, x, y, grid[layer].values, layer, names)
    return figure


def _draw_variogram(axes: Axes, result: Result) -> None:
    binned = result.variogram()
    shown = binned.distance > 0
    axes.plot(binned.distance[shown], binned.empirical[shown], "o", label="empirical")
    axes.plot(binned.distance[shown], binned.fitted[shown], label="fitted")
    distance = "distance (km)" if result._model.layout.frame.lonlat else "distance"
    axes.set(xscale="log", yscale="log", xlabel=distance, ylabel="semivariance", title="Variogram of the residuals")
    axes.legend()


def variogram(result: Result) -> Figure:
    """The empirical variogram against the fitted one."""
    figure = _figure(5.5, 4)
    _draw_variogram(figure.subplots(), result)
    return figure


def weights(gp: GP, *, phi: float, nu: float, r: float, engine: str = "anchored") -> Figure:
    """A network's weights on the ten nearest neighbours against the exact ones."""
    exact, network = (gp.kriging_weights(phi=phi, nu=nu, r=r, engine=name)[0][:, :10] for name in ("exact", engine))
    figure = _figure(11, 4)
    boxes, cloud = figure.subplots(1, 2, width_ratios=(2, 1))
    ranks = np.arange(1, exact.shape[1] + 1)
    for shift, values, name, colour in ((-0.2, exact, "exact", "C0"), (0.2, network, engine, "C1")):
        style = {"boxprops": {"facecolor": colour}, "medianprops": {"color": "black"}, "patch_artist": True}
        drawn = boxes.boxplot(
            values, positions=ranks + shift, widths=0.3, showfliers=False, manage_ticks=False, **style
        )
        drawn["boxes"][0].set_label(name)
    boxes.set(
        xticks=ranks, xlabel="neighbour, nearest first", ylabel="weight", title=f"phi = {phi:g}, nu = {nu:g}, r = {r:g}"
    )
    boxes.legend()
    step = max(len(exact) // 2000, 1)
    cloud.axline((0, 0), slope=1, color="grey", linewidth=0.5)
    cloud.plot(exact[::step].ravel(), network[::step].ravel(), ".", markersize=1.5, rasterized=True)
    cloud.set(xlabel="exact", ylabel=engine)
    return figure


def _draw_field(panels: Any, result: Result, label: str) -> None:
    """The data, and the prediction with every covariate at its mean."""
    model, (data, *layers) = result._model, panels
    coords, lonlat = model.layout.rows.coords.values, model.layout.frame.lonlat
    if coords.shape[1] != 2 or not np.ptp(coords, axis=0).all():
        for axes, values in zip(panels, coords.T, strict=False):
            axes.plot(values, model.y, ".", markersize=2, rasterized=True)
            axes.set_ylabel(label, **_LITERAL)
        for axes, name in zip(panels, ("x", "y", "z"), strict=True):
            axes.set(xlabel=name, visible=axes.has_data())
        return
    names, grid, X = axis_names(2, lonlat), grid_over(coords, lonlat, 120, None, None), model.layout.covariates.values
    (x, y), centres = grid.axes, grid.centres()
    west = x[0] - grid.steps[0]
    eastings = (coords[:, 0] - west) % 360 + west if lonlat else coords[:, 0]
    dots = data.scatter(
        eastings, coords[:, 1], float(np.clip(2e4 / model.n, 0.3, 25)), model.y, linewidths=0, rasterized=True
    )
    _finish_map(data, dots, label, names, y)
    prediction = result.predict(centres, np.tile(X.mean(axis=0), (len(centres), 1)), progress=False)
    note = ", covariates at their means" if X.shape[1] else ""
    for axes, name, values in zip(layers, ("mean", "sd"), (prediction.mean, prediction.sd), strict=True):
        _draw_layer(axes, x, y, values.reshape(len(y), len(x)), name + note, names)


def report(result: Result, *, label: str = "y") -> Figure:
    """One page: summary, maps, variogram, leave-one-out residuals and any traces. `label` names the response."""
    draws = _free_draws(result) if isinstance(result, Posterior) else {}
    lines = [part for line in result.summary().splitlines() for part in textwrap.wrap(line, 150)]
    heights = [0.3 + 0.19 * len(lines), 4, 3.4] + [4] * bool(draws)
    figure = _figure(14, sum(heights))
    rows: Any = figure.subfigures(len(heights), height_ratios=heights)
    text, field, checks, *chains = rows
    text.text(0.02, 0.95, "\n".join(lines), family="monospace", va="top", **_LITERAL)
    _draw_field(field.subplots(1, 3), result, label)

    fitted, predicted, spread = checks.subplots(1, 3)
    _draw_variogram(fitted, result)
    left_out = result.loo()
    predicted.axline((left_out.mean[0],) * 2, slope=1, color="grey", linewidth=0.5)
    predicted.plot(left_out.mean, result._model.y, ".", markersize=2, rasterized=True)
    predicted.set(xlabel="predicted from the other sites", ylabel="observed", title="Leave-one-out")
    z = np.linspace(-5, 5, 51)
    spread.hist(np.clip(left_out.residual / left_out.sd, -5, 5), z, density=True)
    spread.plot(z, np.exp(-z * z / 2) / np.sqrt(2 * np.pi), label="standard normal")
    spread.set(title="Standardised leave-one-out residuals", yticks=[])
    spread.legend()
    if draws:
        _draw_traces(chains[0], draws)
    return figure
