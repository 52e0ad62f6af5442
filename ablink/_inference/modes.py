"""Looks along the range for further peaks.

The data say little about a long range, so there a mean or a covariance that does not quite fit can raise a second
peak, beyond a valley that no sampler or local search would cross.
"""

import math

import numpy as np

from ablink._inference.optimise import LogDensity, Peak, maximise

_STEP, _MOST_STEPS = math.log(2), 12
_RISE = 0.5  # nats


def _bumps(density: LogDensity, point: np.ndarray, value: float, step: float, depth: float) -> list[np.ndarray]:
    """The tops of the rises that a walk along the first coordinate meets, before it falls by `depth`."""
    points, values = [point], [value]
    while len(points) <= _MOST_STEPS and values[-1] > value - depth:
        points.append(points[-1] + step * np.eye(len(point))[0])
        values.append(float(density(points[-1][None])[0]))
    values.append(-math.inf)
    return [
        points[k]
        for k in range(1, len(points))
        if values[k] >= max(values[k - 1], values[k + 1]) and values[k] > min(values[:k]) + _RISE
    ]


def other_peaks(density: LogDensity, point: np.ndarray, value: float, n: int) -> list[Peak]:
    """Peaks away from the one at or near `point`, whose first coordinate is log phi. `n` counts the sites."""
    depth = 30 + n / 1000  # a misfit adds up over the sites, and so does the valley that it digs
    peaks: list[Peak] = []
    for start in _bumps(density, point, value, -_STEP, depth) + _bumps(density, point, value, _STEP, depth):
        peak = maximise(density, start)
        if all(abs(peak.point[0] - known[0]) > _STEP for known in [point, *(other.point for other in peaks)]):
            peaks.append(peak)
    return peaks
