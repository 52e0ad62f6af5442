"""A kd-tree, for the max-min ordering and the nearest-neighbour searches of Vecchia's approximation."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ablink._support.threads import parallel_map, spans
from ablink.kernels import ordering, tree

_LEAF_SIZE = 16  # the most points in a leaf

# A function that returns the neighbours (rows, m) of the points at some rows.
Finder = Callable[[np.ndarray | slice], np.ndarray]


class Tree:
    """A kd-tree of points (n, up to 5 axes), which it sorts so that points near in space are near in memory.

    Every index refers to the sorted points, and `labels[i]` is the input row of sorted point i. Distances within
    `tolerance` of each other count as tied, and the point from the earlier input row is then preferred.
    """

    def __init__(self, points: np.ndarray, tolerance: float) -> None:
        count, self.axes = points.shape
        leaves = 1 << ((count - 1) // _LEAF_SIZE).bit_length()
        self.points = self.padded(points)
        self.labels = np.arange(count, dtype=np.int32)
        self.tolerance = tolerance
        self._leaf_edges = np.arange(leaves + 1, dtype=np.int64) * count // leaves
        self.padded_axes = tuple(range(3 if self.axes <= 3 else 5))
        self._boxes = np.empty((2 * leaves, 2 * len(self.padded_axes)))
        tree.build(*self._arrays)

    def padded(self, points: np.ndarray) -> np.ndarray:
        """Return points on the tree's axes, padded with zeros to the 4 or 5 columns that the kernels take."""
        padded = np.zeros((len(points), 4 if self.axes <= 3 else 5))
        padded[:, : self.axes] = points[:, : self.axes]
        return padded

    @property
    def _arrays(self) -> tuple[Any, ...]:
        return self.points, self.labels, self._leaf_edges, self._boxes, self.padded_axes

    @property
    def box(self) -> np.ndarray:
        """The lower and the upper corner of the bounding box, (2, axes)."""
        return self._boxes[1].reshape(-1, 2).T[:, : self.axes]

    @property
    def diameter(self) -> float:
        """The diagonal of the bounding box."""
        return float(np.linalg.norm(np.ptp(self.box, axis=0)))

    def maxmin_order(self) -> np.ndarray:
        """Return the max-min order: the point nearest the centroid, then always the farthest from all before it."""
        count, nodes = len(self.points), len(self._boxes)
        order = np.empty(count, np.int32)
        order[0] = self.nearest(self.points.mean(axis=0, keepdims=True), 1)[0, 0]
        state = np.full(count, np.inf), np.full(nodes, np.inf), np.full((nodes, 2), -1, np.int32)
        for span in spans(count, 100_000):
            ordering.extend_maxmin(*self._arrays, self.tolerance, *state, order, span.start, span.stop)
        return order

    def nearest(self, queries: np.ndarray, m: int) -> np.ndarray:
        """Return the m nearest points to each query, (queries, m), nearest first and padded with -1."""
        limits = np.full(len(queries), len(self.points), np.int32)
        return self._search(self.labels, self._first_labels, self.padded(queries), limits, m)

    def nearest_earlier(self, ranks: np.ndarray, m: int) -> Finder:
        """Return a function that maps indices of points to their m nearest earlier points.

        The function's result is (indices, m), padded with -1. `ranks` holds each point's position in the conditioning
        order, and "earlier" means of lower rank.
        """
        first_ranks = self._node_minima(ranks)
        return lambda rows: self._search(ranks, first_ranks, self.points[rows], ranks[rows], m)

    @cached_property
    def _first_labels(self) -> np.ndarray:
        return self._node_minima(self.labels)

    def _node_minima(self, values: np.ndarray) -> np.ndarray:
        """Return, for each node of the tree, the minimum of `values` over the node's points.

        The root is entry 1, and the children of node i are entries 2 i and 2 i + 1.
        """
        levels = [np.minimum.reduceat(values, self._leaf_edges[:-1])]
        while len(levels[-1]) > 1:
            levels.append(np.minimum(levels[-1][::2], levels[-1][1::2]))
        return np.concatenate([levels[-1], *reversed(levels)])  # entry 0 is unused

    def _search(
        self, ranks: np.ndarray, first_ranks: np.ndarray, queries: np.ndarray, limits: np.ndarray, m: int
    ) -> np.ndarray:
        """Return, for each query, the m nearest points whose `ranks` are below that query's entry in `limits`.

        The result is (queries, m), padded with -1. `first_ranks` holds the lowest rank among the points of each tree
        node.
        """
        neighbors = np.empty((len(queries), m), np.int32)
        index = (*self._arrays, ranks, first_ranks, self._first_labels, self.tolerance)
        tasks = spans(len(queries), 1024)
        parallel_map(lambda span: tree.nearest_earlier(*index, queries[span], limits[span], neighbors[span]), tasks)
        return neighbors
