"""Vecchia's prior for a latent field, on the directed graph that joins each place to its neighbours.

The prior precision is Q = (I - B)' D (I - B), where a row of B holds a place's kriging weights and the diagonal D the
conditional precisions. The entries of (I - B) f are the innovations of a field f. The nodes are numbered to suit sparse
solves: each comes after its neighbours.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ablink._covariance.kernel import Kernel, Kernels
from ablink._data.places import inverse_permutation, runs
from ablink._likelihoods.fill import fill_in_neighbors
from ablink._likelihoods.structure import VecchiaStructure
from ablink._support.limits import check_memory
from ablink._support.threads import Item, Result, parallel_map, spans, thread_limit
from ablink._vecchia.kriging import JITTER, krige
from ablink.kernels import latent
from ablink.kernels.sparse import propagate

_NODES_PER_TASK, _FEW_ROWS = 4096, 400  # a thread's share of the nodes; and the most rows of a `small` graph


class PrecisionFactor(NamedTuple):
    """A precision matrix (I - B)' D (I - B), stored as the `weights` (nodes, m) in B and the diagonal of D.

    `precisions` (nodes,) is that diagonal. Its entry i is the inverse variance of node i's innovation: the node's value
    minus the weighted sum of its neighbours' values.
    """

    weights: np.ndarray
    precisions: np.ndarray


def unit_kernel(kernels: Kernels, index: int, smallest: float, largest: float = np.inf) -> Kernel:
    """Return the kernel of theta number `index` with a variance of 1, for distances from `smallest` to `largest`.

    It has only the tiny nugget that keeps a smooth field's weights stable.
    """
    kernel = kernels.tabulated(index, smallest, largest)
    return kernel._replace(sills=kernel.sills / kernel.sills.sum(), nugget=JITTER)


class ConditioningGraph:
    """The places as the nodes of a graph, each after its neighbours. `kernels.latent` describes the arrays.

    Attributes:
        n: How many nodes there are.
        m: How many neighbours a node has. They are the prior's, and any fill-in, to which the prior gives no weight.
        size: About how many bytes a fit on the graph takes.
        places, nodes: The place at each node, and the node of each place.
        neighbors: Each node's neighbours (n, m), ascending, and padded in front with node 0.
        points: Each node's position in the frame.
        readings: The numbers of the structure's readings, sorted by node. These are the graph's rows.
        row_nodes: The node of each of those rows.
    """

    def __init__(self, structure: VecchiaStructure) -> None:
        self.n = count = len(structure.places.starts)
        prior_neighbors, self._covariance = structure.neighbors_of(np.arange(count)), structure.covariance
        neighbors = np.hstack([prior_neighbors, fill_in_neighbors(structure, prior_neighbors)])
        self.m, self._distance_range = neighbors.shape[1], structure.exact.distance_range
        self.size = count * self.m * (self.m + 80)
        check_memory(self.size, f"a family with m = {structure.m} at {count:,} sites", "use a smaller m")
        self.places = np.empty(count, np.int32)
        latent.ancestors_first(neighbors, self.places)
        self.nodes = inverse_permutation(self.places)
        neighbors = np.append(self.nodes, np.int32(-1))[neighbors[self.places]]
        self._padded_neighbors = self._prior_neighbors = np.sort(neighbors, axis=1)
        self._neighbor_sorting = None
        if self.m > prior_neighbors.shape[1]:
            self._prior_neighbors = neighbors[:, : prior_neighbors.shape[1]].copy()
            self._neighbor_sorting = np.argsort(neighbors, axis=1).astype(np.uint16)
        self.neighbors = np.maximum(self._padded_neighbors, 0).astype(np.uint32)
        self.points = structure.points_of(self.places)
        counts = structure.places.counts[self.places]
        self.readings = runs(structure.places.starts[self.places], counts)
        self.row_nodes = np.repeat(np.arange(count, dtype=np.uint32), counts)
        self._first_rows = np.cumsum(counts) - counts if structure.places.repeats else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "slots"}

    @cached_property
    def slots(self) -> np.ndarray:
        """A look-up table (nodes, m (m - 1) / 2), with an entry for each pair of a node's neighbours.

        The entry is the position of the pair's earlier node in the list of neighbours of its later node. If it is not
        in that list, the entry is a spare position past the list's end.
        """
        dtype = np.uint8 if self.m + latent.SPARE_SLOTS < 256 else np.uint16
        slots = np.empty((self.n, self.m * (self.m - 1) // 2), dtype)
        parallel_map(
            lambda span: latent.find_slots(self._padded_neighbors, span.start, slots[span]),
            spans(self.n, _NODES_PER_TASK),
        )
        return slots

    @property
    def small(self) -> bool:
        """Whether the graph has so few rows of data that Python's overhead takes about as long as the compiled code."""
        return len(self.readings) <= _FEW_ROWS

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Return `function` of each item, computed in parallel unless the graph is too `small` to gain from threads."""
        with thread_limit(1) if self.small else nullcontext():
            return parallel_map(function, items)

    def each_row(self, values: np.ndarray) -> np.ndarray:
        """Expand `values` from one entry for each node to one for each row of data, by repeating a node's entry."""
        return values if self._first_rows is None else values[self.row_nodes]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum the rows' values within each node."""
        return values if self._first_rows is None else np.add.reduceat(values, self._first_rows)

    def prior(self, theta: np.ndarray) -> PrecisionFactor:
        """Return the factor of the field's prior precision at `theta`."""
        kernel = unit_kernel(Kernels(self._covariance, theta[None]), 0, *self._distance_range)
        kriged = krige(
            self.points, np.empty((self.n, 0)), self.points, self._prior_neighbors, kernel, keep_weights=True
        )
        weights = kriged.weights
        if self._neighbor_sorting is not None:
            padded = np.pad(weights, ((0, 0), (0, self.m - weights.shape[1])))
            weights = np.take_along_axis(padded, self._neighbor_sorting, axis=1)
        return PrecisionFactor(weights, 1 / (self._covariance.sigma2(theta) * np.maximum(kriged.variances, JITTER)))

    def fields_from_innovations(self, weights: np.ndarray, innovations: np.ndarray) -> np.ndarray:
        """Return the fields (nodes, count) that have these innovations under `weights`, by solving with I - B."""
        fields = innovations.copy()
        propagate(np.arange(self.n, dtype=np.int32), self._padded_neighbors, weights, fields)
        return fields
