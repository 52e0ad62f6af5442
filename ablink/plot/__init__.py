"""Plots fits and predictions, with the plot extra installed. Each function returns its Matplotlib figure."""

from typing import TYPE_CHECKING

from ablink._support.errors import require

if not TYPE_CHECKING:
    require("matplotlib", "plot")

from ablink.plot._maps import maps
from ablink.plot._report import report
from ablink.plot._traces import traces
from ablink.plot._variograms import variogram
from ablink.plot._weights import weights

__all__ = ["maps", "report", "traces", "variogram", "weights"]
