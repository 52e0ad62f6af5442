"""A one-page report of a fit or posterior: its summary, maps, variograms, leave-one-out checks and traces."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import KDTree
from scipy.special import ndtri

from ablink._data.frame import on_sphere
from ablink._data.grid import axis_names, grid_over
from ablink._results.result import Result
from ablink.plot._canvas import LITERAL, new_figure
from ablink.plot._maps import draw_layer, finish_map
from ablink.plot._slices import Slice, representative_slice
from ablink.plot._traces import ChainDraws
from ablink.plot._variograms import compass_curves, draw_panels, model_panels

_CELLS = 120  # along a map's longest side
_REACH = 0.025  # cells within this share of the region's diagonal from a site are always mapped


def _draw_profiles(figure: Any, result: Result, rows: np.ndarray, label: str) -> None:
    """Plot the response against each coordinate, in place of a map, for sites that do not span two dimensions.

    `rows` picks the rows to show, and `label` names the response.
    """
    data, y = result._model.structure.rows, result._model.y
    coords = data.coords.values[rows]
    names = (*axis_names(2, data.lonlat), "z")
    for axes, values, name in zip(figure.subplots(1, coords.shape[1], squeeze=False)[0], coords.T, names, strict=False):
        axes.plot(values, y[rows], ".", markersize=2, rasterized=True)
        axes.set_xlabel(name)
        axes.set_ylabel(label, **LITERAL)


def _draw_dots(axes: Axes, result: Result, rows: np.ndarray, values: np.ndarray, title: str, **style: Any) -> None:
    """Map these rows as dots, coloured by `values`, which has an entry for every row of the data."""
    structure = result._model.structure
    coords, lonlat = structure.rows.coords.values[:, :2], structure.frame.lonlat
    grid = grid_over(coords, lonlat, _CELLS, None, None)
    x, y = grid.axes
    east, north = coords[rows].T
    if lonlat:
        west = x[0] - grid.steps[0]
        east = (east - west) % 360 + west
    size = float(np.clip(2e4 / len(east), 0.3, 25))
    dots = axes.scatter(east, north, size, values[rows], linewidths=0, rasterized=True, **style)
    axes.update_datalim([(x[0], y[0]), (x[-1], y[-1])])
    finish_map(axes, dots, title, axis_names(2, lonlat), y)


def _near_sites(centres: np.ndarray, coords: np.ndarray, lonlat: bool) -> np.ndarray:
    """Return a mask of the grid cells whose `centres` are near some observed site.

    Predictions in far cells only repeat the prior, and their large sds would take up the whole colour scale.
    """
    cells, sites = (on_sphere(points) if lonlat else points for points in (centres, np.unique(coords, axis=0)))
    tree = KDTree(sites)
    spacing = np.quantile(tree.query(sites[:: len(sites) // 5000 + 1], 2)[0][:, 1], 0.95)
    return tree.query(cells)[0] <= max(2 * spacing, _REACH * np.linalg.norm(np.ptp(sites, axis=0)))


def _draw_maps(figure: Any, result: Result, shown: Slice, label: str) -> None:
    """Map the data, and the predictive mean and sd with every covariate at its mean.

    For a family, the prediction is of the probability or rate.
    """
    model = result._model
    coords, lonlat = model.structure.rows.coords.values[:, :2], model.structure.frame.lonlat
    X = model.structure.covariates.values
    data, *layers = figure.subplots(1, 3)
    _draw_dots(data, result, shown.rows, model.y, label)
    grid = grid_over(coords, lonlat, _CELLS, None, None)
    x, y = grid.axes
    centres = grid.centres()
    near = _near_sites(centres, coords, lonlat)
    targets = np.column_stack([centres[near], np.tile(shown.height, (near.sum(), 1))])
    covariates = np.tile(X.mean(axis=0), (len(targets), 1))
    prediction = result.predict(targets, covariates, latent=model.covariance.latent, progress=False, **shown.columns)
    note = ", covariates at their means" if X.shape[1] else ""
    for axes, name, values in zip(layers, ("mean", "sd"), (prediction.mean, prediction.sd), strict=True):
        cells = np.ma.masked_all(len(centres))
        cells[near] = values
        draw_layer(axes, x, y, cells.reshape(len(y), len(x)), name + note, axis_names(2, lonlat))


def _covers_an_area(result: Result) -> bool:
    """Return whether the sites vary in both of their first two coordinates."""
    horizontal = result._model.structure.rows.coords.values[:, :2]
    return horizontal.shape[1] == 2 and bool(np.ptp(horizontal, axis=0).all())


def _draw_field(figure: Any, result: Result, shown: Slice, label: str) -> None:
    """Draw the slice `shown`, which is one replicate, time and height, under a heading that states those values.

    It is drawn as maps, or as plots of the response against each coordinate if the sites do not span two dimensions.
    """
    if _covers_an_area(result):
        _draw_maps(figure, result, shown, label)
    else:
        _draw_profiles(figure, result, shown.rows, label)
    if shown.words:
        count = result._model.n
        nearest = f", with the nearest {len(shown.rows):,} of {count:,} rows" if len(shown.rows) < count else ""
        figure.suptitle(f"At {', '.join(shown.words)}{nearest}", **LITERAL)


def _draw_calibration(axes: Axes, ranks: np.ndarray) -> None:
    """Plot the coverage of central intervals against their level, from the probability integral transforms `ranks`.

    The band is two binomial standard errors on each side of perfect calibration.
    """
    levels = np.linspace(0, 1, 101)
    covered = np.searchsorted(np.sort(np.abs(2 * ranks - 1)), levels, "right") / len(ranks)
    chance = 2 * np.sqrt(levels * (1 - levels) / len(ranks))
    axes.fill_between(levels, levels - chance, levels + chance, color="lightgrey", label="calibrated")
    axes.plot(levels, covered, label="leave-one-out")
    axes.set(xlabel="an interval's level", ylabel="share of rows inside it", title="Calibration")
    axes.legend(fontsize="small")


def _draw_left_out(figure: Any, result: Result, shown: Slice) -> None:
    """Draw the leave-one-out checks: observed against predicted, the residuals' histogram, calibration and a map.

    A row's residual is the standard normal quantile of its leave-one-out CDF at the observed value. These quantile
    residuals are randomised for counts, and so are about standard normal for any well-fitted response.
    """
    predicted, spread, calibration, placed = figure.subplots(1, 4)
    left_out, y = result.loo(), result._model.y
    known = left_out.mean <= y.max() + 100 * np.ptp(y)  # a row may alone determine a coefficient
    predicted.axline((np.median(left_out.mean),) * 2, slope=1, color="grey", linewidth=0.5)
    predicted.plot(left_out.mean[known], y[known], ".", markersize=2, rasterized=True)
    predicted.set(xlabel="predicted from the other sites", ylabel="observed", title="Leave-one-out")
    ranks = left_out._ranks(y)
    residuals = np.clip(ndtri(ranks), -5, 5)
    z = np.linspace(-5, 5, 51)
    spread.hist(residuals, z.tolist(), density=True)
    spread.plot(z, np.exp(-z * z / 2) / np.sqrt(2 * np.pi), label="standard normal")
    spread.set(title="Standardised leave-one-out residuals", yticks=[])
    spread.legend(fontsize="small")
    _draw_calibration(calibration, ranks)
    if _covers_an_area(result):
        _draw_dots(placed, result, shown.rows, residuals, "Residuals", cmap="coolwarm", vmin=-3, vmax=3)
    else:
        coords = result._model.structure.rows.coords.values
        placed.plot(coords[shown.rows, np.ptp(coords, axis=0).argmax()], residuals[shown.rows], ".", markersize=2)
        placed.set(title="Residuals", xlabel="position")


def report(result: Result, *, label: str = "y") -> Figure:
    """Draw a result on one page: its summary, maps, variograms, leave-one-out checks and any traces.

    `label` names the response. The maps are of one replicate, time and height, which their heading states. They leave
    out cells far from any site.
    """
    chains, panels, shown = ChainDraws.of(result), model_panels(result), representative_slice(result)
    if _covers_an_area(result):
        panels["directions"] = compass_curves(result)
    lines = [part for line in result.summary().splitlines() for part in textwrap.wrap(line, 150)]
    heights = [0.3 + 0.19 * len(lines), 4, 3.4, 3.4] + ([4 * chains.shape[0]] if chains else [])
    figure = new_figure(14, sum(heights))
    rows: Any = figure.subfigures(len(heights), height_ratios=heights)
    rows[0].text(0.02, 0.95, "\n".join(lines), family="monospace", va="top", **LITERAL)
    _draw_field(rows[1], result, shown, label)
    draw_panels(rows[2].subplots(1, len(panels), squeeze=False)[0], result, panels)
    _draw_left_out(rows[3], result, shown)
    if chains:
        chains.draw(rows[-1])
    return figure
