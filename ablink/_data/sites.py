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

    The sites are stored in the order of a kd-tree, and every array and site index follows that order: site i is row
    `rows[i]` of the given `points`. `order`, if given, lists the rows of `points` in conditioning order, in place of
    the max-min order. Ties in distance go to the earlier row of `points`.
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
        """Return a copy whose max-min order and m neighbours are found by `search`, which may use another distance.

        An order that was given to the constructor is kept. If `only` lists some sites, only those get neighbours, and
        the other rows of `neighbors` are -1.
        """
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
        """Return a copy with the same order and m neighbours per site. `search` must be the one that gave that order.

        With `for_one_pass`, the neighbours are searched for whenever they are read, and are never stored.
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
        """The site index of each row of the constructor's `points`. This is the inverse permutation of `rows`."""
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
        """Return each site's distance to its first neighbour, and its RMS distance to the first `SCALE_NEIGHBORS`.

        `neighbors` has a row of site indices for each site.
        """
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
        """A typical distance between neighbours, in the frame's units: the median of the nonzero `scales`."""
        distinct = self.scales[self.scales > self.frame.tolerance]
        return float(np.median(distinct)) if len(distinct) else 1.0

    @cached_property
    def resolution(self) -> np.ndarray:
        """A rough gap between distinct positions along each axis, in the frame's units.

        Space, height and time are treated separately. If one of them has k distinct positions in d dimensions, its axes
        get k^(-1/d), the gap that an even spread would have.
        """
        gaps = np.empty(self.tree.axes)
        for axes in self.frame.groups.values():
            dimensions = min(axes.stop - axes.start, 2 if self.frame.lonlat else 3)
            gaps[axes] = (1.0 + position_ranks(self.points[:, axes]).max()) ** (-1 / dimensions)
        return gaps

    def _least_distinct(self, distances: np.ndarray) -> float:
        """Return the smallest of the `distances` that exceed the frame's tolerance for ties, but at most 1."""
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
    """The part of a `Sites` that is needed to krige one slice of its sites, `span`.

    It holds the sites in the slice, followed by those of their neighbours that lie outside it. `rows` gives each one's
    index among the original sites. `neighbors` has rows only for the slice, and holds indices into the excerpt.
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
    """The sites shared by `replicates` that have the same positions and noise, and so the same kriging weights.

    Each of these replicates is called a copy. Places are numbered consecutively through all the panels, and this
    panel's start at `first`: site i in copy c is place `first + i * copies + c`.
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
        """Return the place numbers of these `sites` in the panel's replicate at position `copy`.

        Padding of -1 is kept.
        """
        if self.first == 0 and self.copies == 1 and np.ndim(copy) == 0:
            return sites
        return np.where(sites < 0, -1, self.first + sites * self.copies + copy).astype(np.int32)

    def by_site(self, values: np.ndarray) -> np.ndarray:
        """Return this panel's part of `values` (all places, columns), as (sites, copies * columns)."""
        return values[self.span].reshape(self.sites.n, self.copies * values.shape[1])

    def each_site(self, values: np.ndarray) -> np.ndarray:
        """Return one of `values` for each of this panel's sites, taken from its first replicate.

        `values` has an entry for every place of all the panels, or a single entry for all, which is returned as it is.
        """
        return values if len(values) == 1 else np.ascontiguousarray(values[self.span][:: self.copies])


class PanelPart(NamedTuple):
    """The entries of a list of places that belong to one `panel`.

    `indices` holds their positions in the list. For each entry, `sites` holds its site in the panel, and `copies` the
    position of its replicate among the panel's replicates.
    """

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
    """Group the replicates into panels. Return the panels, and the row of `points` that each place number stands for.

    `points` must be sorted by `replicates`, and then by position. `ranks`, if given, holds each point's position in the
    conditioning order. Replicates share a panel if their points, their order and their `marks` are equal. `marks` has
    an entry for each replicate, with the bytes of anything else that must match, such as its known errors.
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
