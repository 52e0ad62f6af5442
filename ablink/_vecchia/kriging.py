"""Exact simple kriging of each target from its own neighbours, by `kernels.vecchia.condition`.

Let C be the neighbours' covariance matrix with their noise, c their covariances with the target, and s the target's
variance with its noise. The weights are w = C^-1 c, and the conditional variance is v = s - w'c.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ablink._covariance.kernel import Kernel
from ablink._data.sites import Sites
from ablink._support.threads import already_parallel, parallel_map, spans
from ablink._vecchia.readings import Noise
from ablink.kernels import neighborhood, vecchia
from ablink.kernels.simd import aligned_zeros

Rows = slice | np.ndarray

JITTER = 1e-9  # of the sill: the noise that keeps the weights of a very smooth field stable, where it has none
_NO_WEIGHTS, _ONE = np.empty((0, 0)), np.ones(1)
_workspaces = threading.local()


class Kriged(NamedTuple):
    """The result of kriging some columns of values to some targets.

    Attributes:
        values: The kriged values, (targets, columns).
        variances: The conditional variances, (targets,).
        weights: The kriging weights, (targets, m); empty unless they were asked for.
        singular: Whether any target's equations were numerically singular.
    """

    values: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    singular: bool


def _longest_task(m: int) -> int:
    """Return the most sites in one task: 4,096 at m = 30, and fewer as the cubic cost of a solve grows."""
    return max(16, 4096 * 40**3 // (m + 10) ** 3 // 8 * 8)


def task_spans(count: int, m: int) -> list[slice]:
    """Split `count` sites with m neighbours each into slices that each take a thread at most some milliseconds.

    The split does not depend on the number of threads, so neither does the rounding error of sums over the slices.
    """
    longest = _longest_task(m)
    size = min(max(-(-count // 12), longest // 8), longest)
    return spans(count, -(-size // 8) * 8)


def workspace(m: int) -> tuple[np.ndarray, np.ndarray]:
    """Return this thread's scratch arrays, of doubles and of integers, for solves with m neighbours."""
    if getattr(_workspaces, "m", None) != m:
        doubles, integers = neighborhood.workspace_sizes(m)
        _workspaces.arrays = aligned_zeros(doubles, np.float64), aligned_zeros(integers, np.int64)
        _workspaces.m = m
    return _workspaces.arrays


def _outputs(
    neighbors: np.ndarray, values: np.ndarray, keep_weights: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Allocate the kriged values, the variances and, if they are kept, the weights."""
    weights = np.empty(neighbors.shape) if keep_weights else _NO_WEIGHTS
    return np.empty((len(neighbors), values.shape[1])), np.empty(len(neighbors)), weights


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
    """Krige `values`, which have a row for each of `points`, to `targets`, in parallel.

    `neighbors` (targets, m) indexes `points` and is padded with -1, and `values` has a multiple of 4 columns. `noise`
    is that of the points and `target_noise` that of the targets; both default to the nugget. `scales` multiplies each
    target's offsets to its neighbours. `target_noise` and `scales` may have one entry for all.
    """
    count, m = neighbors.shape
    kriged, variances, weights = _outputs(neighbors, values, keep_weights)
    model = *kernel.arrays, (0.0, kernel.nugget, _ONE) if noise is None else tuple(noise)
    target_noises = np.array([kernel.nugget]) if target_noise is None else target_noise

    def solve(span: slice) -> float:
        span_scales = scales if len(scales) == 1 else scales[span]
        span_noise = target_noises if len(target_noises) == 1 else target_noises[span]
        outputs = kriged[span], variances[span], weights[span]
        return vecchia.condition(
            points, values, targets[span], neighbors[span], span_scales, *model, span_noise, *workspace(m), *outputs
        )

    # Where threads have already shared the work out, splitting it again would only cost calls.
    tasks = [slice(None)] if already_parallel() and count <= _longest_task(m) else task_spans(count, m)
    least_pivot = min(parallel_map(solve, tasks), default=1.0)
    return Kriged(kriged, variances, weights, not least_pivot > neighborhood.SMALLEST_PIVOT)


def site_solver(
    sites: Sites, kernel: Kernel, values: np.ndarray, noise: Noise, keep_weights: bool = False
) -> Callable[[Rows], Kriged]:
    """Return a function that kriges some of the sites from their neighbours.

    It solves an array of rows in parallel, and a slice of rows in the calling thread.
    """
    points, neighbors, model = sites.points, sites.neighbors, (*kernel.arrays, tuple(noise))
    same_noise = noise.at(slice(None)) if len(noise.per_point) == 1 else None

    def solve(rows: Rows) -> Kriged:
        targets, near = points[rows], neighbors[rows]
        target_noise = noise.at(rows) if same_noise is None else same_noise
        if not isinstance(rows, slice):
            return krige(points, values, targets, near, kernel, noise, target_noise, keep_weights=keep_weights)
        # A span is already one task.
        work, outputs = workspace(near.shape[1]), _outputs(near, values, keep_weights)
        pivot = vecchia.condition(points, values, targets, near, _ONE, *model, target_noise, *work, *outputs)
        return Kriged(*outputs, not pivot > neighborhood.SMALLEST_PIVOT)

    return solve
