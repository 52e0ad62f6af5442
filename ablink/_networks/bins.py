"""The bins of the anchored engine: sets of sites so alike that one output of the network serves them all.

The sites of a bin agree in four traits:

    scale   the RMS distance to the first neighbours, rounded in logs;
    level   the geometric mean of the noise variance at the site and those neighbours, rounded in logs;
    gap     the distance to the nearest neighbour over the scale, in the grades of GAPS;
    spread  the RMS deviation of the log of that noise from the level, in the grades of SPREADS.

Each bin is stored as tiles of TILE sites, one site to a SIMD lane.

A trait's "grade" is the number of the interval in which it falls. A site is "served" if the network supplies its
kriging weights; the others are solved exactly. A "metric" is the matrix of an anisotropy, which defines distance.
"""

import copy
from typing import NamedTuple

import numpy as np

from ablink._data.sites import SCALE_NEIGHBORS, Sites
from ablink._support.threads import spans
from ablink.kernels.anchored import SEGMENT_TILES
from ablink.kernels.mlp import TILE

_SCALE_WIDTH, _NOISE_WIDTH = 1 / 6, np.log(2)  # a bin's width in log scale and in log noise
_MOST_REACH = 300.0  # the limit on the distance to a site's last neighbour, over its scale
_LEAST_SCALE = 1e-5  # the limit on a site's scale, over the median scale
GAPS = np.array([0.15, 0.02, 1e-4])
"""For each grade, the least distance to the nearest neighbour, as a share of the site's scale."""
SPREADS = np.array([0.2, 0.7, 1.5, 2.5])
"""For each grade, the most that the log of the noise strays from the bin's level around a site, in RMS."""


class SiteTraits(NamedTuple):
    """Each site's four traits, rounded to those of its bin, and a mask of the sites that the network can serve.

    A site is not `served` if its gap is below the last of `GAPS`, or its spread is above the last of `SPREADS`.
    """

    scales: np.ndarray
    levels: np.ndarray  # of the noise variance
    gap_grades: np.ndarray
    spread_grades: np.ndarray
    served: np.ndarray

    @classmethod
    def of(cls, sites: Sites, metric: np.ndarray | None = None, noise: np.ndarray | None = None) -> "SiteTraits":
        """Compute the sites' traits, with distances in `metric` if given, and each site's `noise` if that varies."""
        nearest, scales = (sites.nearest, sites.scales) if metric is None else _distances(sites, metric)
        is_first = sites.neighbors[:, 0] < 0  # its weights are zero in any bin
        served = (nearest > GAPS[-1] * scales) & (sites.nearest > sites.frame.tolerance)
        typical_scale = sites.spacing if metric is None or not served.any() else np.median(scales[served])
        scales = np.where(served, scales, typical_scale)
        gaps = np.where(served, np.sum(nearest < GAPS[:-1, None] * scales, axis=0), 0)
        levels, spreads = (np.ones(sites.n), np.zeros(sites.n)) if noise is None else _noise_around(sites, noise)
        if noise is not None:
            levels[is_first], spreads[is_first] = noise[is_first], 0
        grades = SPREADS.searchsorted(spreads)
        scales = np.exp(_SCALE_WIDTH * np.rint(np.log(scales) / _SCALE_WIDTH))
        return cls(scales, levels, gaps, grades, (served | is_first) & (grades < len(SPREADS)))

    def without_clumps(self, sites: Sites, metric: np.ndarray | None) -> "SiteTraits":
        """Return a copy in which `served` is False for sites in very tight clusters, which are too rare to train on.

        Such a site's scale is tiny beside the distance to its last neighbour, or beside the median site's scale.
        """
        last = np.where(sites.neighbors[:, -1] < 0, sites.neighbors.max(axis=1), sites.neighbors[:, -1])
        offsets = (sites.points[last] - sites.points)[:, : sites.tree.axes]
        reach = np.linalg.norm(offsets if metric is None else np.einsum("ab,ib->ia", metric, offsets), axis=1)
        apart = (reach < _MOST_REACH * self.scales) & (self.scales > _LEAST_SCALE * np.median(self.scales))
        return self._replace(served=self.served & (apart | (last < 0)))

    @classmethod
    def ungraded(cls, sites: Sites, single: np.ndarray) -> "SiteTraits":
        """Compute the traits for a network of file format 1, whose only input about a bin is its scale.

        It serves only the sites in the mask `single`: those that have one reading, as do all their neighbours.
        """
        traits = cls.of(sites)
        return traits._replace(gap_grades=traits.spread_grades, served=traits.served & single)


def _distances(sites: Sites, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each site's distance to its nearest neighbour, and its scale, both measured in `metric`.

    The neighbours are sorted again first, since in this metric any of them can be the nearest.
    """
    points, parts = np.einsum("ab,ib->ai", metric, sites.points[:, : len(metric)]), []
    for span in spans(sites.n, 4096):
        near = sites.neighbors[span]
        squares = np.sum([(axis[near] - axis[span, None]) ** 2 for axis in points], axis=0)
        parts.append(np.sort(np.where(near < 0, np.inf, squares), axis=1)[:, :SCALE_NEIGHBORS].copy())
    present = sites.neighbors[:, :SCALE_NEIGHBORS] >= 0
    squares = np.where(present, np.concatenate(parts), 0)
    return np.sqrt(squares[:, 0]), np.sqrt(squares.sum(axis=1) / np.maximum(present.sum(axis=1), 1))


def _noise_around(sites: Sites, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two of the traits of each site, its level and its spread, from the sites' `noise` variances.

    The level is rounded, but the spread is not yet converted to a grade.
    """
    median_noise = np.quantile(noise, 0.5, method="higher")  # so that sites with the commonest noise are on a level
    logs, near = np.log(noise / median_noise), sites.neighbors[:, :SCALE_NEIGHBORS]
    around = np.column_stack([logs, np.where(near < 0, logs[:, None], logs[near])])
    levels = _NOISE_WIDTH * np.rint(around.mean(axis=1) / _NOISE_WIDTH)
    return median_noise * np.exp(levels), np.sqrt(np.mean((around - levels[:, None]) ** 2, axis=1))


def bin_table(
    scales: np.ndarray, bases: np.ndarray, factors: np.ndarray, gap_grades: np.ndarray, spread_grades: np.ndarray
) -> np.ndarray:
    """Return the table (bins, 5) that describes each bin to the network, for `kernels.anchored.fill_inputs`.

    Its columns are the scale, the base, the factor, the least gap of the bin's grade, and the grade of the spread. A
    bin's noise variance is base + factor * nugget.
    """
    return np.column_stack([scales, bases, factors, GAPS[gap_grades], spread_grades])


class Tiling:
    """The served sites, sorted into tiles that each hold sites of one bin.

    Attributes:
        rows: The served sites, bin by bin.
        representatives: One site of each bin.
        counts: The number of sites in each bin.
        tile_bins: The bin of each tile.
        slots: Each lane's site, or -1 for an empty lane.
        segments: Short runs of one bin's tiles, as rows of (bin, first tile, end tile, number of sites).
    """

    def __init__(self, traits: SiteTraits) -> None:
        self._unserved, rows = np.flatnonzero(~traits.served), np.flatnonzero(traits.served)
        # The last key leads. Sites of one level lie together, since they are solved together.
        keys = np.array([traits.scales, traits.gap_grades, traits.spread_grades, traits.levels])[:, rows]
        sorting = np.lexsort(keys)
        self.rows = rows = rows[sorting]
        self._starts = np.flatnonzero(np.diff(keys[:, sorting], prepend=-1).any(axis=0))
        self.representatives, self.counts = rows[self._starts], np.diff(self._starts, append=len(rows))
        tiles = -(-self.counts // TILE)
        self.tile_bins, first_tiles = np.repeat(np.arange(len(tiles)), tiles), np.cumsum(tiles) - tiles
        self.slots = np.full(tiles.sum() * TILE, -1)
        self.slots[np.arange(len(rows)) + self.each_row(first_tiles * TILE - self._starts)] = rows
        segments = [
            (index, first + span.start, first + span.stop, min(span.stop * TILE, count) - span.start * TILE)
            for index, (first, count) in enumerate(zip(first_tiles.tolist(), self.counts.tolist(), strict=True))
            for span in spans(-(-count // TILE), SEGMENT_TILES)
        ]
        self.segments = np.array(segments)

    def without(self, lanes: np.ndarray) -> "Tiling":
        """Return a copy that no longer serves the sites in `lanes`, which is a mask over `slots`."""
        tiling = copy.copy(self)
        tiling._unserved, tiling.segments = np.append(self._unserved, self.slots[lanes]), self.segments.copy()
        tiling.segments[:, 3] -= np.add.reduceat(lanes.astype(int), self.segments[:, 1] * TILE)
        return tiling

    @property
    def complete(self) -> bool:
        """Whether every site is in a bin."""
        return len(self._unserved) == 0

    def each_row(self, values: np.ndarray) -> np.ndarray:
        """Expand `values` from one entry for each bin to one for each served site, in the order of `rows`."""
        return np.repeat(values, self.counts)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return the mean within each bin of `values`, which has one entry for each site."""
        return np.add.reduceat(values[self.rows], self._starts) / self.counts

    def slots_of(self, tiles: slice) -> np.ndarray:
        """Return the site in each lane of these tiles, or -1 for an empty lane."""
        return self.slots[tiles.start * TILE : tiles.stop * TILE]

    def rows_outside(self, served: np.ndarray) -> np.ndarray:
        """Return the sites that are in none of the `served` bins, and so must be solved exactly."""
        return np.unique(np.concatenate([self._unserved, self.rows[self.each_row(~served)]]))
