"""Joint prediction, in which each new site (target) is conditioned on earlier targets as well as on the data.

The targets come after the data, in max-min order. The first targets lie far apart, so their neighbours include
observations over a wide area. They pass that information on to later targets, whose own nearest observations may all
lie on one side. A "source" is an observed place, or the mean of a group of places, that a target is kriged from.
"""

from typing import NamedTuple

import numpy as np

from ablink._covariance.kernel import Kernel
from ablink._data.places import inverse_permutation, position_ranks
from ablink._data.sites import Sites
from ablink._results.predictor import Predictor, Targets, compact_neighbors
from ablink._support.threads import parallel_map, spans
from ablink._vecchia.kriging import Kriged, krige
from ablink._vecchia.neighbors import neighbor_search
from ablink._vecchia.readings import Noise
from ablink.kernels.sparse import marginal_variances, propagate

_SMALL_COEFFICIENT = 3e-3  # below this, an ancestor is only roughly unrolled into a target's variance
_VARIANCES_PER_TASK = 2048


def _order_targets(
    predictor: Predictor, data: np.ndarray, codes: np.ndarray, targets: Targets
) -> tuple[np.ndarray, np.ndarray]:
    """Return the targets' max-min order, and in that order their neighbours (targets, m), padded with -1.

    `data` holds the coordinates of the sources, and `codes` their replicates. A neighbour's index i means source i if i
    < len(data), and otherwise the target at position i - len(data) of the order.
    """
    orders, neighbors, done = [], [], 0
    for code, rows in predictor.by_replicate(targets.replicates):
        places = np.flatnonzero(codes == code)
        sites = Sites(predictor.frame, np.concatenate([data[places], targets.points[rows]]), predictor.m)
        search = neighbor_search(sites, predictor.guide)
        # By distance from the data, targets at the sites would all tie, and be taken in a sweep that extrapolates.
        target_sites = Sites(predictor.frame, targets.points[rows], predictor.m)
        target_order = neighbor_search(target_sites, predictor.guide).maxmin_order()
        order = sites.positions[len(places) + target_sites.rows[target_order]]
        ranks, numbers = np.zeros(sites.n, np.int32), np.full(sites.n + 1, -1, np.int32)
        ranks[order] = 1 + np.arange(len(order))
        numbers[sites.positions[: len(places)]], numbers[order] = places, len(data) + done + np.arange(len(order))
        orders.append(rows[sites.rows[order] - len(places)])
        neighbors.append(numbers[search.nearest_earlier(ranks, predictor.m)(order)])
        done += len(order)
    return np.concatenate(orders), np.concatenate(neighbors)


def _order_among_strings(predictor: Predictor, targets: Targets) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Order the targets and find their neighbours, when the observed sites lie in strings such as drill holes.

    Returns the indices of the sources that are some target's neighbour, the targets' max-min order, and in that order
    their neighbours. These are padded with -1, and index the returned sources followed by the ordered targets.

    A plain search for the m nearest points would find only the sites of one string. So each target keeps the m sources
    that it would have if predicted alone, and also gets m // 3 earlier targets.
    """
    orders, neighbors, done, count = [], [], 0, max(predictor.m // 3, 1)
    for _, rows in predictor.by_replicate(targets.replicates):
        sites = Sites(predictor.frame, targets.points[rows], count)
        search = neighbor_search(sites, predictor.guide)
        ranks = inverse_permutation(order := search.maxmin_order())
        orders.append(rows[sites.rows[order]])
        neighbors.append(np.append(done + ranks, -1)[search.nearest_earlier(ranks, count)(order)])
        done += len(order)
    order, earlier = np.concatenate(orders), np.concatenate(neighbors)
    source_ids, sources = compact_neighbors(predictor.neighbors(targets.take(order)))
    earlier = np.where(earlier < 0, -1, len(source_ids) + earlier)
    return source_ids, order, np.hstack([earlier, sources]).astype(np.int32)


def unrolled_variances(earlier: np.ndarray, weights: np.ndarray, innovations: np.ndarray, first: int = 0) -> np.ndarray:
    """Return the marginal variances, from node `first` on, of a field that is defined one node at a time.

    A node is the sum of its `earlier` nodes times `weights`, both (nodes, m), plus an independent innovation whose
    variance is in `innovations`. `kernels.sparse.marginal_variances` has the method.
    """
    variances, arrays = np.empty(len(innovations) - first), (earlier, weights, innovations, _SMALL_COEFFICIENT)
    tasks = spans(len(variances), _VARIANCES_PER_TASK)
    parallel_map(lambda span: marginal_variances(*arrays, first + span.start, variances[span]), tasks)
    return variances


class TargetGraph(NamedTuple):
    """The conditioning graph of a prediction: which sources and earlier targets each target is kriged from.

    `source_ids` lists the sources that are some target's neighbour. `points` holds the coordinates of those sources,
    and then of the distinct targets in conditioning order. `neighbors` has a row of indices into `points` for each
    distinct target. `positions` gives, for each target as it was passed in, its row of `neighbors`.
    """

    source_ids: np.ndarray
    points: np.ndarray
    neighbors: np.ndarray
    positions: np.ndarray

    @classmethod
    def marginal(cls, predictor: Predictor, targets: Targets) -> "TargetGraph":
        """Return the graph in which targets condition on sources alone."""
        source_ids, neighbors = compact_neighbors(predictor.neighbors(targets))
        points = np.concatenate([predictor.sources.points[source_ids], targets.points])
        return cls(source_ids, points, neighbors, np.arange(len(neighbors)))

    @classmethod
    def joint(cls, predictor: Predictor, targets: Targets) -> "TargetGraph":
        """Return the graph in which targets also condition on earlier targets. Repeated targets share a node."""
        index = position_ranks(targets.points, within=targets.replicates)
        distinct = targets.take(np.unique(index, return_index=True)[1])
        if predictor.in_strings:
            source_ids, order, neighbors = _order_among_strings(predictor, distinct)
        else:
            source_ids = compact_neighbors(predictor.neighbors(distinct))[0]
            points, codes = predictor.sources
            order, neighbors = _order_targets(predictor, points[source_ids], codes[source_ids], distinct)
        points = np.concatenate([predictor.sources.points[source_ids], distinct.points[order]])
        return cls(source_ids, points, neighbors, inverse_permutation(order)[index])

    def kriged(self, kernel: Kernel, noise: Noise | None = None) -> Kriged:
        """Return the distinct targets' kriging weights, and their variances given their neighbours."""
        nothing, targets = np.empty((len(self.points), 0)), self.points[len(self.source_ids) :]
        kriged = krige(self.points, nothing, targets, self.neighbors, kernel, noise, np.zeros(1), keep_weights=True)
        return kriged._replace(variances=np.maximum(kriged.variances, 0))

    def means(self, kriged: Kriged, values: np.ndarray) -> np.ndarray:
        """Return the targets' conditional means (targets, columns), from a row of `values` for each source in use."""
        values = np.concatenate([values, np.zeros((len(self.neighbors), values.shape[1]))])
        propagate(np.arange(len(self.source_ids), len(values), dtype=np.int32), self.neighbors, kriged.weights, values)
        return values[len(self.source_ids) :][self.positions]

    def variances(self, kriged: Kriged) -> np.ndarray:
        """Return each target's variance given the sources alone, with the earlier targets integrated out."""
        if self.neighbors.max() < len(self.source_ids):
            return kriged.variances[self.positions]
        earlier = self.neighbors - np.int32(len(self.source_ids))
        return unrolled_variances(earlier, kriged.weights, kriged.variances)[self.positions]
