"""Builds a balanced kd-tree in heap layout, and searches it for each point's nearest earlier neighbours.

Node 1 is the root, node k has children 2k and 2k + 1, and leaf j holds the points from `edges[j]` to `edges[j + 1]`. A
row of `points` is three coordinates and a zero, or five coordinates, and the length of the tuple `axes` says which.
`boxes[node]` holds each axis's lowest and highest value in the node. `labels` holds an integer that identifies each
point. Distances within `tolerance` of each other are tied, and the point with the smaller label wins.
"""

import math

import numpy as np

from ablink.kernels.jit import helper, kernel

Position = tuple[float, float, float, float, float]
Axes = tuple[int, ...]
"""Of length 3 or 5. A tuple's length is part of its type, so each gets code of its own."""


@helper
def position(points: np.ndarray, i: int, axes: Axes) -> Position:
    """Return point i as a tuple of five coordinates, of which the last two mean nothing if there are three axes."""
    return points[i, 0], points[i, 1], points[i, 2], points[i, 3], points[i, len(axes) - 1]


@helper
def _gap(boxes: np.ndarray, node: int, axis: int, value: float) -> float:
    """Return the squared distance along one axis from a value to a node's box, which is 0 inside it."""
    gap = max(max(boxes[node, 2 * axis] - value, value - boxes[node, 2 * axis + 1]), 0.0)
    return gap * gap


@helper
def box_distance2(boxes: np.ndarray, node: int, at: Position, axes: Axes) -> float:
    """Return the squared distance from a position to a node's bounding box, which is 0 inside it."""
    square = _gap(boxes, node, 0, at[0]) + _gap(boxes, node, 1, at[1]) + _gap(boxes, node, 2, at[2])
    return square + _gap(boxes, node, 3, at[3]) + _gap(boxes, node, 4, at[4]) if len(axes) > 3 else square


@helper
def distance2(points: np.ndarray, i: int, at: Position, axes: Axes) -> float:
    """Return the squared distance from point i to a position."""
    dx, dy, dz = points[i, 0] - at[0], points[i, 1] - at[1], points[i, 2] - at[2]
    square = dx * dx + dy * dy + dz * dz
    if len(axes) > 3:
        dx, dy = points[i, 3] - at[3], points[i, 4] - at[4]
        square += dx * dx + dy * dy
    return square


@helper
def _partition(points: np.ndarray, labels: np.ndarray, axes: Axes, axis: int, low: int, high: int, middle: int) -> None:
    """Reorder rows `low` to `high`, both included, by quickselect, so that row `middle` splits them along `axis`."""
    state = low + 12345
    while low < high:
        state = (state * 48271) % 2147483647  # scattered pivots, since gridded input defeats regular ones
        pivot = points[low + state % (high - low + 1), axis]
        i, j = low, high
        while i <= j:
            while points[i, axis] < pivot:
                i += 1
            while points[j, axis] > pivot:
                j -= 1
            if i <= j:
                for k in range(len(axes)):
                    points[i, k], points[j, k] = points[j, k], points[i, k]
                labels[i], labels[j] = labels[j], labels[i]
                i, j = i + 1, j - 1
        if middle <= j:
            high = j
        elif middle >= i:
            low = i
        else:
            break


@kernel
def build(points: np.ndarray, labels: np.ndarray, edges: np.ndarray, boxes: np.ndarray, axes: Axes) -> None:
    """Sort `points` and `labels` into the tree's leaves, and fill `boxes`."""
    leaves = edges.shape[0] - 1
    level_start = 1
    for node in range(1, 2 * leaves):
        if node == 2 * level_start:
            level_start = node
        span = leaves // level_start
        first_leaf = (node - level_start) * span
        start, stop = edges[first_leaf], edges[first_leaf + span]
        widest = 0
        for axis in range(len(axes)):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, points[i, axis]), max(high, points[i, axis])
            boxes[node, 2 * axis], boxes[node, 2 * axis + 1] = low, high
            if high - low > boxes[node, 2 * widest + 1] - boxes[node, 2 * widest]:
                widest = axis
        if span > 1:
            _partition(points, labels, axes, widest, start, stop - 1, edges[first_leaf + span // 2])


@kernel
def nearest_earlier(
    points: np.ndarray,
    labels: np.ndarray,
    edges: np.ndarray,
    boxes: np.ndarray,
    axes: Axes,
    ranks: np.ndarray,
    first_ranks: np.ndarray,
    first_labels: np.ndarray,
    tolerance: float,
    queries: np.ndarray,
    limits: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """Fill `nearest` (queries, m) with each query's nearest points whose rank is below its entry of `limits`.

    `ranks` holds each point's position in the ordering. The neighbours come nearest first, as indices into `points`,
    and are padded with -1. `first_ranks` and `first_labels` hold the smallest rank and label under each node.
    """
    leaves, m = edges.shape[0] - 1, nearest.shape[1]
    distances = np.empty(m)
    gaps = np.empty(64)
    stack = np.empty(64, np.int64)
    for q in range(queries.shape[0]):
        query, limit = position(queries, q, axes), limits[q]
        count, depth = 0, 1
        stack[0], gaps[0] = 1, 0.0
        reach2, tied2 = np.inf, np.inf
        while depth > 0:
            depth -= 1
            node, gap2 = stack[depth], gaps[depth]
            if gap2 > reach2 or first_ranks[node] >= limit:
                continue
            # Without this, many repeats of one site would cost quadratic time.
            if gap2 >= tied2 and first_labels[node] > labels[nearest[q, m - 1]]:
                continue
            if node < leaves:
                left, right = (
                    box_distance2(boxes, 2 * node, query, axes),
                    box_distance2(boxes, 2 * node + 1, query, axes),
                )
                nearer = 2 * node + (right < left)
                stack[depth], gaps[depth] = nearer ^ 1, max(left, right)
                stack[depth + 1], gaps[depth + 1] = nearer, min(left, right)
                depth += 2
                continue
            for i in range(edges[node - leaves], edges[node - leaves + 1]):
                d2 = distance2(points, i, query, axes)
                if (ranks[i] >= limit) | (d2 > reach2):
                    continue
                d, at = math.sqrt(d2), count
                while at > 0 and (
                    distances[at - 1] > d + tolerance
                    or (distances[at - 1] >= d - tolerance and labels[nearest[q, at - 1]] > labels[i])
                ):
                    if at < m:
                        distances[at], nearest[q, at] = distances[at - 1], nearest[q, at - 1]
                    at -= 1
                if at < m:
                    distances[at], nearest[q, at] = d, i
                    count = min(count + 1, m)
                    if count == m:
                        reach, tied = distances[m - 1] + tolerance, max(distances[m - 1] - tolerance, 0.0)
                        reach2, tied2 = reach * reach, tied * tied
        for j in range(count, m):
            nearest[q, j] = -1


@kernel
def neighbor_scales(
    points: np.ndarray, axes: Axes, neighbors: np.ndarray, count: int, nearest: np.ndarray, scales: np.ndarray
) -> None:
    """Fill `nearest` and `scales`, both (points,), with two measures of each point's distance to its `neighbors`.

    `nearest` gets the distance to the first neighbour, and `scales` the root mean square of the distances to the first
    `count`. Both are 0 for a point that has no neighbours.
    """
    for i in range(neighbors.shape[0]):
        counted, total, first = 0, 0.0, 0.0
        while counted < min(count, neighbors.shape[1]) and neighbors[i, counted] >= 0:
            total += distance2(points, neighbors[i, counted], position(points, i, axes), axes)
            counted += 1
            if counted == 1:
                first = total
        nearest[i], scales[i] = math.sqrt(first), math.sqrt(total / max(counted, 1))
