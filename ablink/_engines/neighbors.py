"""Order and neighbours that follow a covariance."""

import numpy as np

from ablink._covariance.kernel import Kernel
from ablink._data.places import inverse_permutation
from ablink._data.sites import Search, Sites
from ablink._data.tree import Tree
from ablink._support.threads import parallel_map, spans
from ablink.kernels.correlation import most_correlated

_CHUNK = 131_072


class _MetricSearch:
    """By distance in one term's metric. Indices are those of the sites."""

    def __init__(self, sites: Sites, metric: np.ndarray) -> None:
        axes = sites.tree.axes
        self._metric = metric[:axes, :axes] / np.linalg.norm(metric, 2)
        self._tree = Tree(self._scaled(sites.points[sites.positions]), sites.frame.tolerance)
        self._sites = np.append(sites.positions[self._tree.labels], np.int32(-1))
        self._own = inverse_permutation(self._sites[:-1])

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return np.einsum("nb,ab->na", points[:, : len(self._metric)], self._metric)

    def maxmin_order(self) -> np.ndarray:
        return self._sites[self._tree.maxmin_order()]

    def nearest(self, queries: np.ndarray, m: int) -> np.ndarray:
        return self._sites[self._tree.nearest(self._scaled(queries), m)]

    def nearest_earlier(self, ranks: np.ndarray, m: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        own, ranks = self._own[rows], ranks[self._sites[:-1]]
        found, sequence = np.empty((len(own), m), np.int32), np.argsort(own)  # the tree's sorting is kind to the cache
        for chunk in spans(len(own), _CHUNK):
            found[sequence[chunk]] = self._sites[self._tree.nearest_earlier(ranks, m, own[sequence[chunk]])]
        return found


class _CovarianceSearch:
    """For a sum, no one metric is right. Each term names its nearest sites, and the whole covariance picks among them.

    The order is that of the largest term.
    """

    def __init__(self, sites: Sites, kernel: Kernel) -> None:
        self._points, self._labels, self._kernel = sites.points, sites.rows, kernel
        self._searches = [_MetricSearch(sites, kernel.metrics[k]) for k in np.argsort(-kernel.sills, kind="stable")]

    def maxmin_order(self) -> np.ndarray:
        return self._searches[0].maxmin_order()

    def _best(self, queries: np.ndarray, candidates: list[np.ndarray]) -> np.ndarray:
        found, mixed = np.empty_like(candidates[0]), np.stack(candidates, axis=2).reshape(len(queries), -1)
        model = self._kernel.arrays
        parallel_map(
            lambda span: most_correlated(self._points, self._labels, queries[span], mixed[span], *model, found[span]),
            spans(len(queries), 1024),
        )
        return found

    def nearest(self, queries: np.ndarray, m: int) -> np.ndarray:
        return self._best(queries, [search.nearest(queries, m) for search in self._searches])

    def nearest_earlier(self, ranks: np.ndarray, m: int, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        sites = np.arange(len(ranks))[rows]
        found = np.empty((len(sites), m), np.int32)
        for chunk in spans(len(sites), _CHUNK):
            candidates = [search.nearest_earlier(ranks, m, sites[chunk]) for search in self._searches]
            found[chunk] = self._best(self._points[sites[chunk]], candidates)
        return found


def search_for(sites: Sites, kernel: Kernel | None) -> Search:
    """With no kernel, nearness is plain distance."""
    if kernel is None:
        return sites.tree
    return _MetricSearch(sites, kernel.metrics[0]) if len(kernel.sills) == 1 else _CovarianceSearch(sites, kernel)
