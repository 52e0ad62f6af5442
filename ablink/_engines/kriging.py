"""Exact local kriging: the Python side of the Vecchia kernel."""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ablink._covariance.kernel import Kernel
from ablink._data.sites import Sites
from ablink._engines.readings import Noise
from ablink._support.threads import already_parallel, parallel_map, spans
from ablink.kernels import neighborhood, vecchia
from ablink.kernels.simd import aligned_zeros

Rows = slice | np.ndarray

JITTER = 1e-9  # of the sill: the noise that keeps the weights of a very smooth field stable, where it has none
_NO_WEIGHTS, _ONE = np.empty((0, 0)), np.ones(1)
_workspaces = threading.local()


class Kriged(NamedTuple):
    values: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    singular: bool


def _longest_task(m: int) -> int:
    return max(16, 4096 * 40**3 // (m + 10) ** 3 // 8 * 8)


def task_spans(count: int, m: int) -> list[slice]:
    """Split sites into tasks of at most some milliseconds. The split ignores the number of threads, so
    that sums do too."""
    longest = _longest_task(m)
    size = min(max(-(-count // 12), longest // 8), longest)
    return spans(count, -(-size // 8) * 8)


def workspace(m: int) -> tuple[np.ndarray, np.ndarray]:
    if getattr(_workspaces, "m", None) != m:
        doubles, integers = neighborhood.workspace_sizes(m)
        _workspaces.arrays = aligned_zeros(doubles, np.float64), aligned_zeros(integers, np.int64)
        _workspaces.m = m
    return _workspaces.arrays


def krige(
    points: np.ndarray,
    values: np.ndarray,
    targets: np.ndarray,
    neighbors: np.ndarray,
    kernel: Kernel,
    noise: Noise | None = None,
    target_noise: np.ndarray | None = None,
    *,
    scales: np.ndarray = _ONE,
    keep_weights: bool = False,
) -> Kriged:
    """Krige `values` to `targets`, in parallel; see `kernels.vecchia.condition`. Noise defaults to the nugget."""
    count, m = neighbors.shape
    kriged, variances = np.empty((count, values.shape[1])), np.empty(count)
    weights = np.empty((count, m)) if keep_weights else _NO_WEIGHTS
    model = *kernel.arrays, (0.0, kernel.nugget, _ONE) if noise is None else tuple(noise)
    own_noise = np.array([kernel.nugget]) if target_noise is None else target_noise

    def solve(span: slice) -> float:
        stretch = scales if len(scales) == 1 else scales[span]
        extra = own_noise if len(own_noise) == 1 else own_noise[span]
        outputs = kriged[span], variances[span], weights[span]
        return vecchia.condition(
            points, values, targets[span], neighbors[span], stretch, *model, extra, *workspace(m), *outputs
        )

    # Where threads have already shared the work out, splitting it again would only cost calls.
    tasks = [slice(None)] if already_parallel() and count <= _longest_task(m) else task_spans(count, m)
    smallest = min(parallel_map(solve, tasks), default=1.0)
    return Kriged(kriged, variances, weights, not smallest > neighborhood.SMALLEST_PIVOT)


def site_solver(
    sites: Sites, kernel: Kernel, values: np.ndarray, noise: Noise, keep_weights: bool = False
) -> Callable[[Rows], Kriged]:
    """A function that kriges any of the sites from its neighbours."""
    points, neighbors = sites.points, sites.neighbors
    return lambda rows: krige(
        points, values, points[rows], neighbors[rows], kernel, noise, noise.at(rows), keep_weights=keep_weights
    )
