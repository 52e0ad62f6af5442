"""Every site's exact kriging weights and log-variances at the anchors, in the bases that the network mixes.

An anchor is a fixed value of (scale / phi, nu, r), where a site's scale is the RMS distance to its first neighbours.
Fixed linear combinations of a site's solutions at the anchors give its basis vectors: one "origin" and several
"directions". At any theta, its weights are the origin plus the directions times coefficients from the network, and
likewise its log-variance.

A "bin" is a set of similar sites that share those coefficients, and its "level" is their typical noise variance. A bin
is stored in "tiles" of TILE sites, one site to a SIMD "lane". A "metric" is the matrix of a term's anisotropy.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ablink._covariance.kernel import Kernel
from ablink._data.sites import SCALE_NEIGHBORS, Sites
from ablink._networks.bins import SiteTraits, Tiling, bin_table
from ablink._networks.mixer import Mixer
from ablink._networks.mlp import tiled
from ablink._support.threads import spans
from ablink._vecchia.kriging import krige
from ablink._vecchia.readings import Noise
from ablink.kernels.anchored import change_basis
from ablink.kernels.mlp import TILE
from ablink.kernels.simd import aligned_zeros

JITTER = 1e-10  # above the table's error, so that no anchor is singular, even among sites that have no noise
_SETUP_TILES = 512 // TILE  # tiles whose anchors are solved in one task
_OFFSET_SAMPLE = 500  # the most sites from which `_offset_moments` is estimated
_MOST_TRIAL_ERROR = 0.005  # nats; a hundred times the usual
_MOST_NOISE_RATIO = 1e4  # the limit on a neighbour's noise over the bin's level, and on its inverse


class BasisVectors(NamedTuple):
    """The basis vectors of the sites in some tiles: the origin, then each direction. They are 0 for the `misfits`.

    Attributes:
        variances: The basis for the log-variance, (tiles, 1 + directions, TILE).
        weights: The basis for the kriging weights, (tiles, 1 + directions, m, TILE).
        misfits: A mask (tiles * TILE,) of the lanes whose sites must be solved exactly.
    """

    variances: np.ndarray
    weights: np.ndarray
    misfits: np.ndarray


class Anchors:
    """The sites' bins, and their solutions at the anchors, for one anisotropy and one pattern of noise variances.

    The solutions are computed on request. Distances are in the `metric`, if there is one. `noise` is each site's noise
    variance, or None if all are equal. A "misfit" is a site so unlike those of the training that it must be solved
    exactly.

    Attributes:
        tiling: The sites' arrangement into bins and tiles.
        spans: The runs of tiles that are solved together.
        kept: The basis vectors that were asked to be kept, by the start of their span.
    """

    def __init__(
        self, sites: Sites, mixer: Mixer, metric: np.ndarray | None, noise: np.ndarray | None, single: np.ndarray
    ) -> None:
        self._sites, self._mixer, self._metric, self._noise = sites, mixer, metric, noise
        if mixer.graded:
            traits = SiteTraits.of(sites, metric, noise).without_clumps(sites, metric)
        else:
            traits = SiteTraits.ungraded(sites, single)
        self.tiling = Tiling(traits)
        self._bins = SiteTraits(*(trait[self.tiling.representatives] for trait in traits))
        self.spans = spans(len(self.tiling.tile_bins), _SETUP_TILES)
        self.kept: dict[int, BasisVectors] = {}

    def suits(self, metric: np.ndarray | None, noise: np.ndarray | None) -> bool:
        """Whether these anchors were made for this metric and this noise."""
        pairs = (metric, self._metric), (noise, self._noise)
        return all(np.array_equal(np.asarray(theirs), np.asarray(ours)) for theirs, ours in pairs)

    def bin_table(self, nugget: float, noise: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the table (bins, 5) that describes each bin to the network, as `bins.bin_table` lays it out.

        In it, a bin's noise variance is a linear function of the nugget, fitted at `nugget`. `noise` is the sites'
        noise variance there, and `slopes` is its derivative with respect to the nugget. Either may have one entry for
        all sites.
        """
        bins = self._bins
        levels = bins.levels * (noise if self._noise is None else 1)
        factors = levels * self.tiling.means(np.broadcast_to(slopes / noise, self._sites.n))
        bases = np.maximum(levels - factors * nugget, 0)
        return bin_table(bins.scales, bases, factors, bins.gap_grades, bins.spread_grades)

    def equivalent_ranges(self, metrics: np.ndarray) -> np.ndarray:
        """Return, for each of `metrics` (count, axes, axes), the phi that best imitates it with the anchors' metric.

        The anchors' metric divided by that phi gives near neighbours the same mean squared distance as the given metric
        does, with each offset first scaled to unit length.
        """
        return np.einsum("tab,bc,tac->t", metrics, self._offset_moments, metrics) ** -0.5

    @cached_property
    def _offset_moments(self) -> np.ndarray:
        """The second moments (axes, axes) of the offsets to near neighbours, scaled to unit length in the metric."""
        assert self._metric is not None
        sites, sample = self._sites, slice(None, None, self._sites.n // _OFFSET_SAMPLE + 1)
        near, points = sites.neighbors[sample, :SCALE_NEIGHBORS], sites.points[:, : len(self._metric)]
        offsets = (points[near] - points[sample, None])[near >= 0]
        squares = np.sum(np.einsum("ab,ib->ia", self._metric, offsets) ** 2, axis=1)
        offsets = offsets[squares > 0] / np.sqrt(squares[squares > 0])[:, None]
        return np.einsum("ia,ib->ab", offsets, offsets) / len(offsets)

    @cached_property
    def _kernels(self) -> list[Kernel]:
        """The covariance at each anchor."""
        metric = np.eye(max(self._sites.tree.axes, 2)) if self._metric is None else self._metric
        smallest = self._sites.distance_range[0] * np.linalg.norm(metric, -2) / self._bins.scales.max()
        return [
            Kernel.isotropic(nu, r, ratio * smallest)._replace(metrics=metric[None])
            for ratio, nu, r in self._mixer.anchors.tolist()
        ]

    def basis_vectors(self, tiles: slice, keep: bool) -> BasisVectors:
        """Solve the sites in `tiles`, one of the slices in `spans`, at every anchor, and return their basis vectors.

        With `keep`, the result is cached for later calls.
        """
        if tiles.start in self.kept:
            return self.kept[tiles.start]
        mixer, (weights, logs) = self._mixer, self._solved(tiles)
        shape = tiles.stop - tiles.start, len(mixer.weight_basis), weights.shape[2], TILE
        weight_vectors = aligned_zeros(int(np.prod(shape)), np.float32).reshape(shape)
        change_basis(weights, mixer.weight_basis, aligned_zeros(len(weights) * TILE, np.float64), weight_vectors)
        variance_vectors = tiled(np.einsum("tk,ki->it", mixer.variance_basis, logs[: mixer.variance_basis.shape[1]]))
        misfits = self._misfits(tiles, variance_vectors, weight_vectors, logs[-1].reshape(-1, TILE))
        tile, lane = np.nonzero(misfits)
        variance_vectors[tile, :, lane] = weight_vectors[tile, :, :, lane] = 0
        vectors = BasisVectors(variance_vectors, weight_vectors, misfits.ravel())
        if keep:
            self.kept[tiles.start] = vectors
        return vectors

    @cached_property
    def _trials(self) -> np.ndarray:
        """The network's coefficients (trials, bins, outputs) at test thetas with r = 0, where the data are pure noise.

        The true weights are then known to be 0, so `_misfits` can test each site against them. The array is empty if
        the network was not trained for r = 0.
        """
        bins, count = self._bins, len(self._bins.scales)
        table = bin_table(np.ones(count), np.zeros(count), np.ones(count), bins.gap_grades, bins.spread_grades)
        mixer_output = self._mixer(np.array([[1.0, 1.0, 0.0], [1e-9, 1.0, 0.0]]), False, table, np.full(count, np.inf))
        outputs = mixer_output.outputs[mixer_output.served.all(axis=1) & self._mixer.graded]
        return np.moveaxis(outputs, 2, 3)[:, np.arange(count) // TILE, np.arange(count) % TILE]

    def _misfits(self, tiles: slice, variances: np.ndarray, weights: np.ndarray, log_noise: np.ndarray) -> np.ndarray:
        """Return a mask (tiles, TILE) of the sites unlike any in the training, whose error the network cannot predict.

        `variances` and `weights` are the sites' basis vectors. A site is marked if they give the wrong answer for pure
        noise (r = 0), where the weights must be 0 and the log-variance must be `log_noise`. It is also marked if a
        neighbour's noise variance is far from the bin's level.
        """
        slots, bins = self.tiling.slots_of(tiles).reshape(-1, TILE), self.tiling.tile_bins[tiles]
        misfits, split = np.zeros(slots.shape, bool), self._mixer.variance_directions
        noise_ratios: np.ndarray | float = 1.0
        if self._noise is not None:
            near = self._sites.neighbors[slots].transpose(0, 2, 1)
            noise_ratios = np.where(near < 0, 1, self._noise[near] / self._bins.levels[bins, None, None])
            misfits |= np.abs(np.log(noise_ratios)).max(axis=1) > np.log(_MOST_NOISE_RATIO)
        for trial in self._trials[:, bins]:
            log_errors = variances[:, 0] + np.einsum("tk,tkl->tl", trial[:, :split], variances[:, 1:]) - log_noise
            coefficients = trial[:, split:][:, : weights.shape[1] - 1]
            mixed_weights = weights[:, 0] + np.einsum("tk,tkml->tml", coefficients, weights[:, 1:])
            divergences = log_errors**2 / 4 + np.sum(mixed_weights**2 * noise_ratios, axis=1) / (2 * np.exp(log_noise))
            misfits |= ~(divergences < _MOST_TRIAL_ERROR)
        return misfits & (slots >= 0)

    def _solved(self, tiles: slice) -> tuple[np.ndarray, np.ndarray]:
        """Solve some tiles at every anchor, and return the weights (anchors, lanes, m) and logs (anchors + 2, lanes).

        The rows of the logs are a constant 1, the log-variance at each anchor, and the log of the site's noise over its
        bin's level. All are 0 for an empty lane, and for the first site, whose variance is its bin's total.
        """
        sites, slots, anchors = self._sites, self.tiling.slots_of(tiles), self._mixer.anchors
        weights = np.zeros((len(anchors), len(slots), sites.neighbors.shape[1]))
        logs, bins = np.zeros((len(anchors) + 2, len(slots))), np.repeat(self.tiling.tile_bins[tiles], TILE)
        logs[0] = filled = (slots >= 0) & (sites.neighbors[slots, 0] >= 0)
        pattern = np.ones(1) if self._noise is None else self._noise
        for level in np.unique(self._bins.levels[bins[filled]]).tolist():
            lanes = np.flatnonzero(filled & (self._bins.levels[bins] == level))
            rows, scales = slots[lanes], self._bins.scales[bins[lanes]]
            geometry = sites.points, np.empty((sites.n, 0)), sites.points[rows], sites.neighbors[rows]
            for k, (ratio, kernel) in enumerate(zip(anchors[:, 0].tolist(), self._kernels, strict=True)):
                noise = Noise(JITTER * self._mixer.graded, kernel.nugget / level, pattern)
                solved = krige(*geometry, kernel, noise, noise.at(rows), scales=ratio / scales, keep_weights=True)
                weights[k, lanes], logs[1 + k, lanes] = solved.weights, np.log(solved.variances)
            if self._noise is not None:
                logs[-1, lanes] = np.log(self._noise[rows] / level)
        return weights, logs
