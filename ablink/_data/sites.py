"""The conditioning order and neighbour sets of Vecchia's approximation, which every engine shares.

Sites are put in max-min order (Guinness 2018, Technometrics 60), and each is conditioned on its m nearest earlier ones.
Replicates that were observed alike form a panel, and share one set of sites.
"""

import copy
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol, cast

import numpy as np

from ablink._data.frame import Frame
from ablink._data.places import inverse_permutation, position_ranks
from ablink._data.tree import Finder, Tree
from ablink.kernels.tree import neighbor_scales

SCALE_NEIGHBORS = 8  # a site's scale is its RMS distance to this many of its first neighbours


class NeighborSearch(Protocol):
    """An ordering and a neighbour search under some notion of distance. The methods are those of `Tree`."""

    def maxmin_order(self) -> np.ndarray: ...

    def nearest(self, queries: np.ndarray, m: int) -> np.ndarray: ...

    def nearest_earlier(self, ranks: np.ndarray, m: int) -> Finder: ...


class _NeighborsOnDemand:
    """A substitute for an array of neighbours that stores none, and searches for the rows that are indexed."""

    def __init__(self, find: Finder, shape: tuple[int, int]) -> None:
        self._find, self.shape = find, shape

    def __getitem__(self, rows: np.ndarray | slice) -> np.ndarray:
        return self._find(rows)


class Sites:
    """Points in a frame, with their conditioning order and m neighbours each, computed when first needed.

    Of points at tied distances, the earlier wins; `order`, if given, lists the points in conditioning order. Arrays and
    site indices follow the kd-tree's sorting, and `rows` gives the row of the given `points` at each position.
    """

    def __init__(self, frame: Frame, points: np.ndarray, m: int, order: np.ndarray | None = None) -> None:
        self.frame, self.m, self.n = frame, m, len(points)
        self.tree = Tree(points[:, : len(frame.units)], frame.tolerance)
        self.rows = self.tree.labels
        self.points = self.tree.points if self.tree.axes <= 3 else points[self.rows]
        self._given_order = order

    @classmethod
    def of(cls, coords: np.ndarray, m: int) -> "Sites":
        """Return the sites at planar `coords`, in max-min order, for uses that have no response."""
        coords = coords[np.argsort(position_ranks(coords), kind="stable")]
        frame = Frame.around({"phi": coords})
        return cls(frame, frame.points(coords), m)

    def reordered_by(self, search: NeighborSearch, m: int, only: np.ndarray | None = None) -> "Sites":
        """Return a copy that is ordered by another `search`, with m neighbours for all sites or `only` for some."""
        closest, sites = self._closest_distance, copy.copy(self)
        for name in ("_distances", "spacing"):
            vars(sites).pop(name, None)
        sites.m, sites.order = m, self._order_by(search)
        sites.distance_range = closest, self.tree.diameter
        if only is None:
            sites.neighbors = sites._finder(search)(slice(None))
        else:
            sites.neighbors = np.full((self.n, sites._neighbor_count), -1, np.int32)
            sites.neighbors[only] = sites._finder(search)(only)
        return sites

    def with_more_neighbors(self, search: NeighborSearch, m: int, for_one_pass: bool) -> "Sites":
        """Return a copy in the same order, with m neighbours by the `search` that gave that order.

        With `for_one_pass`, the neighbours are found as they are read and never stored.
        """
        _ = self.distance_range, self.spacing
        sites = copy.copy(self)
        sites.m = m
        find = sites._finder(search)
        if for_one_pass:
            sites.neighbors = cast(np.ndarray, _NeighborsOnDemand(find, (self.n, sites._neighbor_count)))
        else:
            sites.neighbors = find(slice(None))
        return sites

    def _order_by(self, search: NeighborSearch) -> np.ndarray:
        return search.maxmin_order() if self._given_order is None else self.positions[self._given_order]

    @property
    def _neighbor_count(self) -> int:
        return max(min(self.m, self.n - 1), 1)

    def _finder(self, search: NeighborSearch) -> Finder:
        return search.nearest_earlier(inverse_permutation(self.order), self._neighbor_count)

    @cached_property
    def positions(self) -> np.ndarray:
        """The site at each row of the given points. This is the inverse permutation of `rows`."""
        return inverse_permutation(self.rows)

    @cached_property
    def order(self) -> np.ndarray:
        """The sites' indices in conditioning order."""
        return self._order_by(self.tree)

    @cached_property
    def neighbors(self) -> np.ndarray:
        """Each site's conditioning set, (n, min(m, n - 1)), nearest first and padded with -1."""
        return self._finder(self.tree)(slice(None))

    def _distances_to(self, neighbors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each site's distance to the first of these neighbours, and its RMS distance to the first few."""
        nearest, scales = np.empty(self.n), np.empty(self.n)
        neighbor_scales(self.tree.points, self.tree.padded_axes, neighbors, SCALE_NEIGHBORS, nearest, scales)
        return nearest, scales

    @cached_property
    def _distances(self) -> tuple[np.ndarray, np.ndarray]:
        return self._distances_to(self.neighbors)

    @property
    def nearest(self) -> np.ndarray:
        """Each site's distance to its first neighbour; 0 for the first site."""
        return self._distances[0]

    @property
    def scales(self) -> np.ndarray:
        """Each site's local scale: the RMS distance to its first `SCALE_NEIGHBORS` neighbours."""
        return self._distances[1]

    @cached_property
    def spacing(self) -> float:
        """The median of the sites' nonzero scales, in the frame's units."""
        distinct = self.scales[self.scales > self.frame.tolerance]
        return float(np.median(distinct)) if len(distinct) else 1.0

    @cached_property
    def resolution(self) -> np.ndarray:
        """For each axis, about how far apart the distinct positions are in space, height or time."""
        gaps = np.empty(self.tree.axes)
        for axes in self.frame.groups.values():
            dimensions = min(axes.stop - axes.start, 2 if self.frame.lonlat else 3)
            gaps[axes] = (1.0 + position_ranks(self.points[:, axes]).max()) ** (-1 / dimensions)
        return gaps

    def _least_distinct(self, distances: np.ndarray) -> float:
        """Return the least of the distances that are not ties with zero, or 1 if that is less."""
        return float(distances[distances > self.frame.tolerance].min(initial=1.0))

    @cached_property
    def _closest_distance(self) -> float:
        """The distance between the closest two distinct sites, whatever the conditioning sets are."""
        return self._least_distinct(self._distances_to(self.tree.nearest_earlier(self.rows, 1)(slice(None)))[0])

    @cached_property
    def distance_range(self) -> tuple[float, float]:
        """A lower and an upper bound on the distance between two distinct sites."""
        return self._least_distinct(self.nearest), self.tree.diameter


class Excerpt(Sites):
    """A span of some sites, followed by its neighbours from outside: enough to solve the span, and nothing else.

    `rows` are the positions among the original sites, and only the span has `neighbors`.
    """

    def __init__(self, sites: Sites, span: slice) -> None:
        neighbors = sites.neighbors[span]
        outside = (neighbors >= 0) & ((neighbors < span.start) | (neighbors >= span.stop))
        halo, index = np.unique(neighbors[outside], return_inverse=True)
        self.neighbors = np.maximum(neighbors - np.int32(span.start), -1)
        self.neighbors[outside] = len(neighbors) + index
        self.rows = np.concatenate([np.arange(span.start, span.stop, dtype=np.int32), halo])
        self.points, self.n = sites.points[self.rows], len(self.rows)


class Panel(NamedTuple):
    """The sites of some `replicates` that were observed alike, and so share their solves.

    All panels' places are numbered in turn, from `first`: site by site, with a site's copies side by side.
    """

    sites: Sites
    replicates: tuple[int, ...]
    first: int

    @property
    def copies(self) -> int:
        """The number of replicates, which is the number of places at each site."""
        return len(self.replicates)

    @property
    def span(self) -> slice:
        """The slice of all places that belongs to this panel."""
        return slice(self.first, self.first + self.sites.n * self.copies)

    def places(self, sites: np.ndarray, copy: int | np.ndarray) -> np.ndarray:
        """Return the numbers of these sites' places in the replicate `copy`, with -1 kept as padding."""
        if self.first == 0 and self.copies == 1 and np.ndim(copy) == 0:
            return sites
        return np.where(sites < 0, -1, self.first + sites * self.copies + copy).astype(np.int32)

    def by_site(self, values: np.ndarray) -> np.ndarray:
        """Return this panel's part of `values` (all places, columns), as (sites, copies * columns)."""
        return values[self.span].reshape(self.sites.n, self.copies * values.shape[1])

    def each_site(self, values: np.ndarray) -> np.ndarray:
        """Reduce `values` from one for each place to one for each site. A single value for all is kept as it is."""
        return values if len(values) == 1 else np.ascontiguousarray(values[self.span][:: self.copies])


class PanelPart(NamedTuple):
    """The part of a list of places that lies in one panel: their `indices` in the list, and their sites and copies."""

    panel: Panel
    indices: np.ndarray
    sites: np.ndarray
    copies: np.ndarray


def by_panel(panels: Sequence[Panel], places: np.ndarray) -> Iterator[PanelPart]:
    """Split place numbers by panel, and yield the part of each panel that has any."""
    order = np.argsort(places, kind="stable")
    ascending, done = places[order], 0
    while done < len(places):
        panel = panels[bisect_right(panels, ascending[done], key=lambda panel: panel.first) - 1]
        indices = order[done : ascending.searchsorted(panel.span.stop)]
        yield PanelPart(panel, indices, *np.divmod(places[indices] - panel.first, panel.copies))
        done += len(indices)


def panels_of(
    frame: Frame,
    points: np.ndarray,
    replicates: np.ndarray,
    m: int,
    ranks: np.ndarray | None = None,
    marks: Sequence[bytes] | None = None,
) -> tuple[list[Panel], np.ndarray]:
    """Return the panels of `points`, which are sorted by replicate and position, and the point at each place.

    `ranks` give the conditioning order. Replicates share a panel if their points, their order and their `marks` are
    equal; a mark is anything else that must match, such as the known errors' bytes.
    """
    starts = np.flatnonzero(np.diff(replicates, prepend=-1)).tolist()
    groups: dict[tuple[bytes, ...], list[slice]] = {}
    for k, replicate_rows in enumerate(map(slice, starts, [*starts[1:], len(points)])):
        order = b"" if ranks is None else np.argsort(ranks[replicate_rows]).tobytes()
        key = (points[replicate_rows].tobytes(), order, marks[k] if marks else b"") if len(starts) > 1 else ()
        groups.setdefault(key, []).append(replicate_rows)
    panels: list[Panel] = []
    sorting = []
    for spans in groups.values():
        sites = Sites(frame, points[spans[0]], m, None if ranks is None else np.argsort(ranks[spans[0]]))
        firsts = [span.start for span in spans]
        panels.append(Panel(sites, tuple(replicates[firsts].tolist()), panels[-1].span.stop if panels else 0))
        sorting.append((sites.rows[:, None] + firsts).ravel())
    return panels, np.concatenate(sorting)
