"""Looks along the range for further peaks.

The data say little about a long range, so there a mean or a covariance that does not quite fit can raise a second
peak, beyond a valley that no sampler or local search would cross.
"""

import math

import numpy as np

from ablink._inference.optimise import LogDensity, Peak, maximise

RIDGE_STEP, _MOST_STEPS = math.log(2), 12
_RISE = 0.5  # nats


def ridge_walk(density: LogDensity, point: np.ndarray, side: int, floor: float) -> list[tuple[np.ndarray, float]]:
    """Points and their values, in steps along the first coordinate, as far as the first one below `floor`."""
    path = []
    for _ in range(_MOST_STEPS):
        point = point + side * RIDGE_STEP * np.eye(len(point))[0]
        path.append((point, float(density(point[None])[0])))
        if not path[-1][1] > floor:
            break
    return path


def _bumps(density: LogDensity, point: np.ndarray, value: float, side: int, depth: float) -> list[np.ndarray]:
    """The tops of the rises that a walk meets before it falls by `depth`."""
    points, values = zip((point, value), *ridge_walk(density, point, side, value - depth), strict=True)
    values = (*values, -math.inf)
    return [
        points[k]
        for k in range(1, len(points))
        if values[k] >= max(values[k - 1], values[k + 1]) and values[k] > min(values[:k]) + _RISE
    ]


def other_peaks(density: LogDensity, point: np.ndarray, value: float, n: int) -> list[Peak]:
    """Peaks away from the one at or near `point`, whose first coordinate is log phi. `n` counts the sites."""
    depth = 30 + n / 1000  # a misfit adds up over the sites, and so does the valley that it digs
    peaks: list[Peak] = []
    for start in _bumps(density, point, value, -1, depth) + _bumps(density, point, value, 1, depth):
        peak = maximise(density, start)
        if all(abs(peak.point[0] - known[0]) > RIDGE_STEP for known in [point, *(other.point for other in peaks)]):
            peaks.append(peak)
    return peaks
