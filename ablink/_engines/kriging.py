"""Exact local kriging: the Python side of the Vecchia kernel."""

import threading
from typing import NamedTuple

import numpy as np

from ablink._covariance.matern import Table
from ablink._support.threads import already_parallel, parallel_map, spans
from ablink.kernels import vecchia
from ablink.kernels.simd import aligned_zeros

_NO_WEIGHTS, _WHOLE = np.empty((0, 0)), np.ones(1)
_workspaces = threading.local()


class Kriged(NamedTuple):
    values: np.ndarray
    variances: np.ndarray
    weights: np.ndarray
    singular: bool


def padded_columns(*blocks: np.ndarray) -> np.ndarray:
    """Columns side by side, padded with zeros to the multiple of four that the kernel loads."""
    columns = np.column_stack(blocks)
    padded = np.zeros((len(columns), -(-columns.shape[1] // 4) * 4))
    padded[:, : columns.shape[1]] = columns
    return padded


def _longest_task(m: int) -> int:
    return max(16, 4096 * 40**3 // (m + 10) ** 3 // 8 * 8)


def task_spans(count: int, m: int) -> list[slice]:
    """Split sites into tasks of at most some milliseconds. The split ignores the number of threads, so
    that sums do too."""
    longest = _longest_task(m)
    size = min(max(-(-count // 12), longest // 16), longest)
    return spans(count, -(-size // 8) * 8)


def _workspace(m: int) -> tuple[np.ndarray, np.ndarray]:
    if getattr(_workspaces, "m", None) != m:
        doubles, integers = vecchia.workspace_sizes(m)
        _workspaces.arrays = aligned_zeros(doubles, np.float64), aligned_zeros(integers, np.int64)
        _workspaces.m = m
    return _workspaces.arrays


def krige(
    points: np.ndarray,
    values: np.ndarray,
    targets: np.ndarray,
    neighbors: np.ndarray,
    inverse_ranges: np.ndarray,
    table: Table,
    r: float,
    *,
    keep_weights: bool = False,
    nugget_shares: np.ndarray = _WHOLE,
    target_shares: np.ndarray = _WHOLE,
) -> Kriged:
    """Krige `values` to `targets`, in parallel. The arguments are those of `kernels.vecchia.condition`."""
    count, m = neighbors.shape
    kriged, variances = np.empty((count, values.shape[1])), np.empty(count)
    weights = np.empty((count, m)) if keep_weights else _NO_WEIGHTS

    def solve(span: slice) -> float:
        scales, shares = (own if len(own) == 1 else own[span] for own in (inverse_ranges, target_shares))
        outputs = kriged[span], variances[span], weights[span]
        return vecchia.condition(
            points,
            values,
            targets[span],
            neighbors[span],
            scales,
            *table,
            r,
            nugget_shares,
            shares,
            *_workspace(m),
            *outputs,
        )

    # Where threads have already shared the work out, splitting it again would only cost calls.
    tasks = [slice(None)] if already_parallel() and count <= _longest_task(m) else task_spans(count, m)
    smallest = min(parallel_map(solve, tasks), default=1.0)
    return Kriged(kriged, variances, weights, not smallest > vecchia.SMALLEST_PIVOT)
