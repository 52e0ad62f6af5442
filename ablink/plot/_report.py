"""A fit on one page."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from ablink._data.grid import axis_names, grid_over
from ablink._results.result import Result
from ablink.plot._canvas import LITERAL, new_figure
from ablink.plot._maps import draw_layer, finish_map
from ablink.plot._slices import Slice, telling_slice
from ablink.plot._traces import Chains
from ablink.plot._variograms import draw_panels, model_panels


def _draw_profiles(figure: Any, result: Result, rows: np.ndarray, label: str) -> None:
    """The data against each coordinate, for sites that cover no area."""
    data, y = result._model.layout.rows, result._model.y
    coords = data.coords.values[rows]
    names = (*axis_names(2, data.lonlat), "z")
    for axes, values, name in zip(figure.subplots(1, coords.shape[1], squeeze=False)[0], coords.T, names, strict=False):
        axes.plot(values, y[rows], ".", markersize=2, rasterized=True)
        axes.set_xlabel(name)
        axes.set_ylabel(label, **LITERAL)


def _draw_maps(figure: Any, result: Result, shown: Slice, label: str) -> None:
    """The data, and the prediction with every covariate at its mean."""
    model, (data, *layers) = result._model, figure.subplots(1, 3)
    coords, lonlat, X = (
        model.layout.rows.coords.values[:, :2],
        model.layout.frame.lonlat,
        model.layout.covariates.values,
    )
    names, grid = axis_names(2, lonlat), grid_over(coords, lonlat, 120, None, None)
    (x, y), centres, (east, north) = grid.axes, grid.centres(), coords[shown.rows].T
    west, size = x[0] - grid.steps[0], float(np.clip(2e4 / len(east), 0.3, 25))
    eastings = (east - west) % 360 + west if lonlat else east
    dots = data.scatter(eastings, north, size, model.y[shown.rows], linewidths=0, rasterized=True)
    data.update_datalim([(x[0], y[0]), (x[-1], y[-1])])
    finish_map(data, dots, label, names, y)
    targets = np.column_stack([centres, np.tile(shown.height, (len(centres), 1))])
    covariates, latent = np.tile(X.mean(axis=0), (len(centres), 1)), model.covariance.latent
    prediction = result.predict(targets, covariates, latent=latent, progress=False, **shown.columns)
    note = ", covariates at their means" if X.shape[1] else ""
    for axes, name, values in zip(layers, ("mean", "sd"), (prediction.mean, prediction.sd), strict=True):
        draw_layer(axes, x, y, values.reshape(len(y), len(x)), name + note, names)


def _draw_field(figure: Any, result: Result, label: str) -> None:
    shown, level = telling_slice(result), result._model.layout.rows.coords.values[:, :2]
    if level.shape[1] == 2 and np.ptp(level, axis=0).all():
        _draw_maps(figure, result, shown, label)
    else:
        _draw_profiles(figure, result, shown.rows, label)
    if shown.words:
        nearest = f", with the nearest {len(shown.rows):,} of {len(level):,} rows" * (len(shown.rows) < len(level))
        figure.suptitle(f"At {', '.join(shown.words)}{nearest}", **LITERAL)


def _draw_left_out(predicted: Axes, spread: Axes, result: Result) -> None:
    left_out = result.loo()
    predicted.axline((left_out.mean[0],) * 2, slope=1, color="grey", linewidth=0.5)
    predicted.plot(left_out.mean, result._model.y, ".", markersize=2, rasterized=True)
    predicted.set(xlabel="predicted from the other sites", ylabel="observed", title="Leave-one-out")
    z = np.linspace(-5, 5, 51)
    spread.hist(np.clip(ndtri(left_out._ranks(result._model.y)), -5, 5), z.tolist(), density=True)
    spread.plot(z, np.exp(-z * z / 2) / np.sqrt(2 * np.pi), label="standard normal")
    spread.set(title="Standardised leave-one-out residuals", yticks=[])
    spread.legend()


def report(result: Result, *, label: str = "y") -> Figure:
    """One page: summary, maps, variograms, leave-one-out residuals and any traces. `label` names the response.

    The maps are of one replicate, time and height, which their heading states.
    """
    chains, panels = Chains.of(result), model_panels(result)
    lines = [part for line in result.summary().splitlines() for part in textwrap.wrap(line, 150)]
    counts = [3] if len(panels) == 1 else [len(panels), 2]  # of variograms and leave-one-out plots, in each row
    heights = [0.3 + 0.19 * len(lines), 4] + [3.4] * len(counts) + ([4 * chains.shape[0]] if chains else [])
    figure = new_figure(14, sum(heights))
    rows: Any = figure.subfigures(len(heights), height_ratios=heights)
    rows[0].text(0.02, 0.95, "\n".join(lines), family="monospace", va="top", **LITERAL)
    _draw_field(rows[1], result, label)
    *fitted, predicted, spread = (axes for k, count in enumerate(counts, 2) for axes in rows[k].subplots(1, count))
    draw_panels(fitted, result, panels)
    _draw_left_out(predicted, spread, result)
    if chains:
        chains.draw(rows[-1])
    return figure
