"""The max-min order and the nearest neighbours when nearness is judged by a covariance, not by plain distance.

A term's "metric" is the matrix M of its ranges and rotation, under which an offset h has the length |M h|. Both
searches here follow the protocol `NeighborSearch`.
"""

import numpy as np

from ablink._covariance.kernel import Kernel
from ablink._data.places import inverse_permutation
from ablink._data.sites import NeighborSearch, Sites
from ablink._data.tree import Finder, Tree
from ablink._support.threads import parallel_map, spans
from ablink._vecchia.kriging import JITTER
from ablink.kernels.selection import most_telling

_CHUNK = 131_072  # sites whose neighbours are sought at once
_SPARE_CANDIDATES = 30  # a target's m neighbours are picked from 2m candidates and this many more


class MetricSearch:
    """A search by distance in one term's metric. The indices that it takes and returns are those of the sites.

    Attributes:
        metric: The term's metric, divided by its largest singular value.
        tree: A tree of the sites, once they are `scaled` by the metric.
        sites: The site at each position in that tree, and then -1, so that padding stays padding.
    """

    def __init__(self, sites: Sites, metric: np.ndarray) -> None:
        axes = sites.tree.axes
        self.metric = metric[:axes, :axes] / np.linalg.norm(metric, 2)
        self.tree = Tree(self.scaled(sites.points[sites.positions]), sites.frame.tolerance)
        self.sites = np.append(sites.positions[self.tree.labels], np.int32(-1))
        self._tree_positions = inverse_permutation(self.sites[:-1])

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Map points to coordinates in which the metric's distance is Euclidean."""
        return np.einsum("nb,ab->na", points[:, : len(self.metric)], self.metric)

    def maxmin_order(self) -> np.ndarray:
        """Return the sites in max-min order under the metric."""
        return self.sites[self.tree.maxmin_order()]

    def nearest(self, queries: np.ndarray, m: int) -> np.ndarray:
        """Return each query point's m nearest sites, (queries, m)."""
        return self.sites[self.tree.nearest(self.scaled(queries), m)]

    def nearest_earlier(self, ranks: np.ndarray, m: int) -> Finder:
        """Return a function that finds, for some sites, their m nearest among those of lower rank."""
        in_the_tree = self.tree.nearest_earlier(ranks[self.sites[:-1]], m)

        def find(rows: np.ndarray | slice) -> np.ndarray:
            positions = self._tree_positions[rows]
            neighbors = np.empty((len(positions), m), np.int32)
            sorting = np.argsort(positions)  # the tree's order is kind to the cache
            for chunk in spans(len(positions), _CHUNK):
                neighbors[sorting[chunk]] = self.sites[in_the_tree(positions[sorting[chunk]])]
            return neighbors

        return find


def _middle_metric(sites: Sites, metrics: np.ndarray) -> np.ndarray:
    """Return a compromise between the terms' `metrics` (terms, axes, axes): their log-Euclidean mean.

    Before the averaging, each range is softly limited to lie between the sites' spacing and the width of their region.
    """
    precisions = np.einsum("kab,kac->kbc", metrics, metrics) + np.eye(metrics.shape[1])
    squared_ranges, axes = np.linalg.eigh(np.linalg.inv(precisions) + np.diag(sites.resolution**2))
    logs, axes = np.linalg.eigh(np.einsum("kac,kc,kbc->ab", axes, np.log(squared_ranges), axes) / len(metrics))
    return (axes * np.exp(-logs / 2)).T


class CovarianceSearch:
    """A neighbour search for a sum of terms, whose metrics disagree about which sites are near.

    The nearest sites in each term's metric are the candidates, and the whole covariance picks among them. With spatial
    coordinates alone, it picks those most correlated with the target. With time or height, the most correlated may all
    carry information on the same term, such as the day's weather. So it then picks greedily, each time taking the
    candidate that most lowers the conditional variance. It also takes candidates from a compromise metric, which are
    near under no single term: only nearby stations on other days show what is lasting about a station.
    """

    def __init__(self, sites: Sites, kernel: Kernel) -> None:
        self._points, self._kernel, self._in_turn = sites.points, kernel, bool(sites.frame.separate_axes)
        metrics = list(kernel.metrics[np.argsort(-kernel.sills, kind="stable")])
        if self._in_turn:
            metrics.append(_middle_metric(sites, kernel.metrics))
        self.searches = [MetricSearch(sites, metric) for metric in metrics]

    def maxmin_order(self) -> np.ndarray:
        """Return the sites in max-min order under the metric of the term with the largest sill."""
        return self.searches[0].maxmin_order()

    def best(self, queries: np.ndarray, candidates: list[np.ndarray], m: int, in_turn: bool) -> np.ndarray:
        """Return the m most informative sites for each query point, (queries, m), padded with -1.

        Each array of `candidates` has a row for each query, with the nearest first. With `in_turn`, a candidate is
        judged by what it adds to those already picked; otherwise by its correlation with the query.
        """
        neighbors = np.empty((len(queries), m), np.int32)
        interleaved = np.stack(candidates, axis=2).reshape(len(queries), -1)
        kernel, pool_size = self._kernel, min(2 * m + _SPARE_CANDIDATES, interleaved.shape[1])
        model = pool_size, *kernel.arrays, max(kernel.nugget, JITTER * float(kernel.sills.sum())), in_turn
        parallel_map(
            lambda span: most_telling(self._points, queries[span], interleaved[span], *model, neighbors[span]),
            spans(len(queries), 256),
        )
        return neighbors

    def nearest(self, queries: np.ndarray, m: int) -> np.ndarray:
        """Return each query point's m most informative sites, (queries, m)."""
        return self.best(queries, [search.nearest(queries, m) for search in self.searches], m, self._in_turn)

    def nearest_earlier(self, ranks: np.ndarray, m: int) -> Finder:
        """Return a function that finds, for some sites, their m most informative among those of lower rank."""
        by_term, all_sites = [search.nearest_earlier(ranks, m) for search in self.searches], np.arange(len(ranks))

        def find(rows: np.ndarray | slice) -> np.ndarray:
            sites = all_sites[rows]
            neighbors = np.empty((len(sites), m), np.int32)
            for chunk in spans(len(sites), _CHUNK):
                candidates = [finder(sites[chunk]) for finder in by_term]
                neighbors[chunk] = self.best(self._points[sites[chunk]], candidates, m, self._in_turn)
            return neighbors

        return find


def neighbor_search(sites: Sites, kernel: Kernel | None) -> NeighborSearch:
    """Return the neighbour search that suits the covariance `kernel`; with None, the search by plain distance."""
    if kernel is None:
        return sites.tree
    return MetricSearch(sites, kernel.metrics[0]) if len(kernel.sills) == 1 else CovarianceSearch(sites, kernel)
