"""Looks along the ranges for further peaks.

The data say little about a long range, so there a mean or a covariance that does not quite fit can raise a second
peak, beyond a valley that no sampler or local search would cross.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from ablink._inference.optimise import LogDensity, Peak

RIDGE_STEP, _MOST_STEPS = math.log(2), 12
_RISE, _NEGLIGIBLE = 0.5, 10.0  # nats
_APART = 3.0


def ridge_walk(
    density: LogDensity, point: np.ndarray, step: np.ndarray, floor: float
) -> list[tuple[np.ndarray, float]]:
    """Points and their values, as far as the first one below `floor`."""
    path = []
    for _ in range(_MOST_STEPS):
        point = point + step
        path.append((point, float(density(point[None])[0])))
        if not path[-1][1] > floor:
            break
    return path


def bumps(density: LogDensity, point: np.ndarray, value: float, ridges: Sequence[int], n: int) -> list[np.ndarray]:
    """The tops of the rises that walks from a peak meet, along the coordinates `ridges`. `n` counts the sites."""
    depth = 30 + n / 1000  # a misfit adds up over the sites, and so does the valley that it digs
    tops = []
    for ridge, side in product(ridges, (-1, 1)):
        path = ridge_walk(density, point, side * RIDGE_STEP * np.eye(len(point))[ridge], value - depth)
        points, values = zip((point, value), *path, strict=True)
        values = (*values, -math.inf)
        tops += [
            points[k]
            for k in range(1, len(points))
            if values[k] >= max(values[k - 1], values[k + 1]) and values[k] > min(values[:k]) + _RISE
        ]
    return tops


def distinct(peaks: list[Peak]) -> list[int]:
    """The peaks that are worth sampling, the highest first. One within a few sds of a higher one is the same."""
    kept: list[int] = []
    for k in sorted(range(len(peaks)), key=lambda own: -peaks[own].value):
        gaps = [np.linalg.norm(np.linalg.solve(peaks[j].axes, peaks[k].point - peaks[j].point)) for j in kept]
        if not kept or (min(gaps) > _APART and peaks[k].value > peaks[kept[0]].value - _NEGLIGIBLE):
            kept.append(k)
    return kept
