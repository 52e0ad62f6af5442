"""Neighbours for prediction among strings of sites, such as stations over time, drill holes and tracks.

A target's nearest sites would all lie on the closest string. Here its neighbours are groups of sites that grow with
their distance, so that they thin out and reach several strings.

A "metric" is the matrix of one term's ranges and rotation, which defines distance for that term.
"""

import numpy as np

from ablink._data.sites import NeighborSearch, Sites
from ablink._data.strings import Groups, lie_in_strings
from ablink._vecchia.neighbors import CovarianceSearch, MetricSearch

_MOST_STRETCH = 2.0  # the most that one metric may stretch some direction beside another's


def _by_metric(search: NeighborSearch) -> list[MetricSearch]:
    """Return the searches in each of the covariance's metrics; none if nearness is plain distance."""
    if isinstance(search, CovarianceSearch):
        return search.searches
    return [search] if isinstance(search, MetricSearch) else []


def needs_thinning(sites: Sites, search: NeighborSearch) -> bool:
    """Return whether the sites lie in strings, by plain distance or in one of the metrics of `search`.

    The metrics count only if time or height has an axis to itself, since a long range there draws sites into strings.
    """
    scaled = _by_metric(search) if sites.frame.separate_axes else []
    trees = sites.tree, *(metric.tree for metric in scaled)
    return any(lie_in_strings(tree, sites.frame.groups["phi"]) for tree in trees)


def _similar_shapes(searches: list[MetricSearch]) -> bool:
    """Whether the searches' metrics have about the same anisotropy, so that a group compact in one is so in all."""
    inverse = np.linalg.inv(searches[-1].metric)
    return all(np.linalg.cond(search.metric @ inverse) < _MOST_STRETCH for search in searches)


class ThinnedSearch:
    """A search that finds groups of sites around a target, or one site from each group.

    The groups form a binary hierarchy over the n sites, as in `Groups`. Groups 0 to n - 1 are the single sites, and
    each later group is the union of two others.
    """

    def __init__(self, sites: Sites, search: NeighborSearch) -> None:
        searches = _by_metric(search) or [MetricSearch(sites, np.eye(sites.tree.axes))]
        if _similar_shapes(searches):
            searches = searches[-1:]
        self._search, self._metric_searches = search, searches
        self._groups = [Groups(metric.tree) for metric in searches]
        self._leaders = [
            metric.sites[np.append(groups.leaders, -1)] for metric, groups in zip(searches, self._groups, strict=True)
        ]
        joined_groups = np.arange(sites.n, 2 * sites.n - 1, dtype=np.int32)
        self._group_numbers = np.insert(searches[0].sites, sites.n, joined_groups)  # before the -1 for padding

    @property
    def has_groups(self) -> bool:
        """Whether a single hierarchy of groups suits all the terms, because their metrics are nearly proportional."""
        return len(self._groups) == 1

    @property
    def children(self) -> np.ndarray:
        """The two halves of each group of several sites, (n - 1, 2)."""
        return self._group_numbers[self._groups[0].children]

    def _nearest_in_tree(self, k: int, queries: np.ndarray, m: int) -> np.ndarray:
        """Return each query's m nearest groups in metric k, numbered as in that metric's tree."""
        return self._groups[k].nearest(self._metric_searches[k].scaled(queries), m)

    def nearest_groups(self, queries: np.ndarray, m: int) -> np.ndarray:
        """Return each query's m groups, (queries, m), nearest first and padded with -1."""
        return self._group_numbers[self._nearest_in_tree(0, queries, m)]

    def nearest(self, queries: np.ndarray, m: int) -> np.ndarray:
        """Return one representative site from each of the m groups around each query point, (queries, m).

        If the terms' metrics differ, each metric has its own groups and supplies m such candidates. The m that most
        lower the query's conditional variance are then picked greedily.
        """
        if self.has_groups:
            return self._leaders[0][self._nearest_in_tree(0, queries, m)]
        assert isinstance(self._search, CovarianceSearch)
        candidates = [leaders[self._nearest_in_tree(k, queries, m)] for k, leaders in enumerate(self._leaders)]
        return self._search.best(queries, candidates, m, in_turn=True)
