"""Chooses one slice through data that have more than a map can show: a replicate, a time and a height."""

from typing import Any, NamedTuple

import numpy as np

from ablink._data.options import clipped
from ablink._data.times import date_text
from ablink._results.components import standard_components
from ablink._results.result import Result
from ablink._results.variogram import inverse_ranges, kernels_of

_REACH = 0.5  # in ranges: rows this near the slice are shown with it
_FEWEST_ROWS = 20  # the reach grows until it takes in this many rows


class Slice(NamedTuple):
    """The replicate, time and height at which a map is drawn.

    Attributes:
        rows: The indices of the data's rows in or near the slice, the nearest last.
        columns: The keyword arguments `time` and `replicates` for `predict`, where the model has them.
        height: A list that holds the slice's third coordinate, or is empty if the sites have none.
        words: Phrases for a heading, such as "time 3", which state the replicate, time and height.
    """

    rows: np.ndarray
    columns: dict[str, Any]
    height: list[float]
    words: list[str]


def _middle(values: np.ndarray) -> float:
    """Return the lower median, which is one of the values."""
    return float(np.quantile(values, 0.5, method="lower"))


def _busy_time(times: np.ndarray) -> float:
    """Return the lower median of the distinct times that have at least half as many rows as the most frequent time."""
    distinct, counts = np.unique(times, return_counts=True)
    return _middle(distinct[2 * counts >= counts.max()])


def representative_slice(result: Result) -> Slice:
    """Return the slice through the largest replicate, at a time with many rows, and at the median height."""
    model = result._model
    data, frame = model.structure.rows, model.structure.frame
    code = int(np.bincount(data.codes).argmax())
    rows = np.flatnonzero(data.codes == code)
    weights = inverse_ranges(frame, kernels_of(model, standard_components(model, result._outcome.components)))
    weights = weights / frame.units
    away = np.zeros(len(rows))
    columns: dict[str, Any] = {}
    height, words = [], []
    if data.labels:
        columns["replicates"] = data.labels[code]
        words.append(f"replicate {clipped(data.labels[code])}")
    if data.time is not None:
        time = _busy_time(data.time[rows])
        away = np.abs(data.time[rows] - time) * weights[frame.separate_axes["phi_time"]]
        columns["time"] = date_text(time) if data.dated else time
        words.append(f"time {columns['time'] if data.dated else format(time, '.10g')}")
    if data.coords.values.shape[1] == 3:
        heights = data.coords.values[rows, 2]
        height.append(_middle(heights))
        away = np.hypot(away, (heights - height[0]) * weights[frame.separate_axes.get("phi_z", 2)])
        words.append(f"{data.coords.names[2] if data.coords.names else 'z'} = {height[0]:g}")
    order = np.argsort(-away, kind="stable")
    reach = max(_REACH, away[order[-_FEWEST_ROWS:]].max())
    return Slice(rows[order[away[order] <= reach]], columns, height, words)
