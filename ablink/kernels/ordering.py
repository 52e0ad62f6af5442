"""Orders points by exact max-min distance, on the kd-tree: each is the farthest from all those before it.

A point is "placed" once it is in the order. Each node of the tree records which of its unplaced points is farthest from
all the placed ones, so the root records the next point. Placing a point changes only the nodes that are nearer to it
than their recorded distance: about log n of them on average.
"""

import math

import numpy as np

from ablink.kernels.jit import helper, kernel
from ablink.kernels.tree import Axes, box_distance2, distance2, position


@helper
def _beats(distance: float, label: int, other: float, other_label: int, tolerance: float) -> bool:
    """Return whether a point at `distance` comes before one at the distance `other` in the max-min order.

    The larger distance wins. If the two are within `tolerance`, the point with the smaller label wins.
    """
    return (distance > other + tolerance) | ((distance >= other - tolerance) & (label < other_label))


@kernel
def extend_maxmin(
    points: np.ndarray,
    labels: np.ndarray,
    edges: np.ndarray,
    boxes: np.ndarray,
    axes: Axes,
    tolerance: float,
    distances: np.ndarray,
    farthest: np.ndarray,
    winners: np.ndarray,
    order: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill `order[start:stop]` with the next points in max-min order, given `order[0]`.

    The tree's arrays are as in `tree.py`, and three more carry the state between calls. `distances` holds each point's
    distance to the placed points, or -1 once it is placed, and `farthest` the largest under each node; both start at
    infinity. `winners` (nodes, 2) holds that farthest point and its label.
    """
    leaves = edges.shape[0] - 1
    stack = np.empty(128, np.int64)
    for step in range(start, stop):
        if step > 0:
            order[step] = winners[1, 0]
        placed = order[step]
        at = position(points, placed, axes)
        distances[placed] = -1.0
        stack[0], depth = 1, 1
        while depth > 0:
            depth -= 1
            node = stack[depth]
            if node < 0:  # both children are up to date
                node = -node
                a, b = 2 * node, 2 * node + 1
                child = a + _beats(farthest[b], winners[b, 1], farthest[a], winners[a, 1], tolerance)
                farthest[node] = farthest[child]
                winners[node, 0], winners[node, 1] = winners[child, 0], winners[child, 1]
            elif node < leaves:
                stack[depth] = -node
                depth += 1
                for child in range(2 * node, 2 * node + 2):
                    reach = max(farthest[child], 0.0)
                    if winners[child, 0] == placed or box_distance2(boxes, child, at, axes) < reach * reach:
                        stack[depth] = child
                        depth += 1
            else:
                best, winner = -1.0, edges[node - leaves]
                for i in range(edges[node - leaves], edges[node - leaves + 1]):
                    distances[i] = min(distances[i], math.sqrt(distance2(points, i, at, axes)))
                    if _beats(distances[i], labels[i], best, labels[winner], tolerance):
                        best, winner = distances[i], i
                farthest[node] = best
                winners[node, 0], winners[node, 1] = winner, labels[winner]
