"""The kinds of site pattern that the anchored network is trained on."""

import numpy as np


def uniform(n: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    return rng.random((n, dimensions))


def clustered(n: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    centres = rng.random((rng.integers(10, 150), dimensions))
    widths = np.exp(rng.uniform(np.log(0.003), np.log(0.1), (len(centres), 1)))
    members = rng.integers(len(centres), size=n)
    return centres[members] + widths[members] * rng.normal(size=(n, dimensions))


def gridded(n: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """Sometimes with oblong cells, and with some cells missing."""
    axis = np.arange(np.ceil(n ** (1 / dimensions)) + rng.integers(4))
    grid = np.stack(np.meshgrid(*[axis] * dimensions), axis=-1).reshape(-1, dimensions)
    kept = rng.random(len(grid)) < rng.choice([1.0, rng.uniform(0.6, 1)])
    return grid[kept] * (rng.uniform(0.6, 1, dimensions) if rng.random() < 0.5 else 1)


def tracks(n: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """Ships, floats and satellites: paths that are dense along and sparse across."""
    count = rng.integers(10, 60)
    headings = rng.normal(size=(count, 1, dimensions))
    headings = headings + np.cumsum(rng.normal(0, rng.choice([0.01, 0.3]), (count, n // count, dimensions)), axis=1)
    steps = headings / np.linalg.norm(headings, axis=2, keepdims=True) * count / n
    return (rng.random((count, 1, dimensions)) + np.cumsum(steps, axis=1)).reshape(-1, dimensions)


def twinned(n: int, dimensions: int, rng: np.random.Generator) -> np.ndarray:
    """Stations that were moved a little, or that share a place."""
    sites, twins = uniform(n, dimensions, rng), n // 20
    gaps = n ** (-1 / dimensions) * 10 ** rng.uniform(-3.5, -0.5, (twins, 1))
    sites[:twins] = sites[-twins:] + gaps * rng.normal(size=(twins, dimensions))
    return sites


_SHARES = {uniform: 0.4, clustered: 0.17, gridded: 0.2, tracks: 0.15, twinned: 0.08}
_DIMENSION_SHARES = (0.06, 0.82, 0.12)


def draw_sites(n: int, rng: np.random.Generator) -> np.ndarray:
    """About n sites. The sphere needs no pattern of its own: a neighbourhood on it is all but flat."""
    pattern = list(_SHARES)[rng.choice(len(_SHARES), p=list(_SHARES.values()))]
    dimensions = 1 + int(rng.choice(3, p=_DIMENSION_SHARES))
    return pattern(n, max(dimensions, 2) if pattern is tracks else dimensions, rng)
