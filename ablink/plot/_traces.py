"""Trace plots and histograms of a posterior's chains."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ablink._covariance.parameters import Kind
from ablink._results.posterior import Posterior
from ablink._results.result import Result
from ablink.plot._canvas import LITERAL, new_figure

_MOST_COEFFICIENTS = 8  # entries of beta that are shown
_MOST_COLUMNS = 7  # parameters side by side


class ChainDraws(NamedTuple):
    """The posterior draws that a trace plot shows, as an array (chains, draws) for each parameter's name.

    `angles` names the parameters that are angles, and `note` is a caption about any coefficients that are left out.
    """

    draws: dict[str, np.ndarray]
    angles: set[str]
    note: str

    @classmethod
    def of(cls, result: Result) -> "ChainDraws | None":
        """Pick the covariance's free parameters and the first coefficients. Return None if there are no chains."""
        if not isinstance(result, Posterior):
            return None
        covariance = result._model.covariance
        named = result._by_name(covariance.unwrapped(result.draws))
        free = [name for name, values in named.items() if np.ptp(values) > 0]
        omitted = [name for name in free if name.startswith("beta[")][_MOST_COEFFICIENTS:]
        note = f"Not shown: the last {len(omitted)} of {len(result.beta_names)} coefficients" if omitted else ""
        angles = {covariance.names[k] for k in covariance.where(Kind.ANGLE)}
        return cls({name: named[name] for name in free if name not in omitted}, angles, note) if free else None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns in the grid of parameters."""
        rows = -(-len(self.draws) // _MOST_COLUMNS)
        return rows, -(-len(self.draws) // rows)

    def draw(self, figure: Any) -> None:
        """Draw each parameter's trace above its histogram, in a figure or subfigure."""
        rows, columns = self.shape
        cells = figure.add_gridspec(2 * rows, columns)
        for k, (name, values) in enumerate(self.draws.items()):
            row, column = divmod(k, columns)
            trace, density = (figure.add_subplot(cells[2 * row + below, column]) for below in (0, 1))
            skewed = name not in self.angles and values.min() > 0 and values.max() > 8 * values.min()
            _draw_trace(trace, density, name, values, skewed)
        if self.note:
            figure.supxlabel(self.note, fontsize="medium")


def _draw_trace(trace: Axes, density: Axes, name: str, values: np.ndarray, skewed: bool) -> None:
    """Draw one parameter's trace and histogram for each chain, on a log scale if it is `skewed`."""
    edges = (np.geomspace if skewed else np.linspace)(values.min(), values.max(), 40)
    for chain in values:
        trace.plot(chain, linewidth=0.4, alpha=0.7)
        density.hist(chain, edges.tolist(), histtype="step")
    trace.set_title(name, fontsize="medium", **LITERAL)
    trace.set(yscale="log" if skewed else "linear", xlabel="draw")
    density.set(xscale="log" if skewed else "linear", yticks=[])
    density.xaxis.set_minor_formatter(NullFormatter())
    density.tick_params("x", labelrotation=30)


def traces(posterior: Posterior) -> Figure:
    """Plot each chain's trace and histogram, for the covariance's free parameters and up to eight coefficients.

    Angles are shifted by whole periods to lie around their circular mean, so they may fall outside 0 to 180 degrees.
    """
    if (chains := ChainDraws.of(posterior)) is None:
        raise ValueError("traces needs a posterior from GP.sample with a parameter that is not fixed")
    rows, columns = chains.shape
    figure = new_figure(2.8 * columns, 1 + 4 * rows)
    chains.draw(figure)
    return figure
