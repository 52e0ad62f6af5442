"""The anchored engine: each site is solved exactly at fixed anchors, and a network mixes those solutions."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from ablink._covariance.covariance import Covariance
from ablink._covariance.kernel import Kernel
from ablink._data.sites import Panel, Sites
from ablink._engines.base import Sums, Weights, add_sums
from ablink._engines.kriging import krige
from ablink._engines.mlp import tiled
from ablink._engines.network import NetworkEngine
from ablink._engines.networks import Networks
from ablink._engines.readings import Readings
from ablink._support.limits import check_memory, fits_in_memory
from ablink._support.threads import parallel_map, spans
from ablink.kernels import anchored
from ablink.kernels.mlp import TILE
from ablink.kernels.simd import aligned_zeros

BIN_WIDTH = 1 / 6  # in the log of a site's scale
_REPEATED = 1e-4  # a first neighbour this near, as a share of the site's scale, is outside the training
_SETUP_TILES = 512 // TILE
_SEGMENTS_PER_TASK = 256
_THETAS_PER_TASK = 64


def scale_bins(sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Each site's log scale, in whole bins, and which sites a network can serve: all but the repeated ones."""
    served = sites.nearest > np.maximum(_REPEATED * sites.scales, sites.frame.tolerance)
    scales = np.where(served, sites.scales, sites.spacing)
    served |= sites.neighbors[:, 0] < 0  # the first site, whose weights are zero in any bin
    return np.rint(np.log(scales) / BIN_WIDTH).astype(np.int64), served


def network_inputs(thetas: np.ndarray, scales: np.ndarray, ratios: tuple[float, float]) -> np.ndarray:
    """(thetas, tiles of scales, inputs, TILE)."""
    inputs = np.zeros((len(thetas), -(-len(scales) // TILE), anchored.INPUTS, TILE), np.float32)
    anchored.fill_inputs(thetas, scales, *ratios, inputs)
    return inputs


class Tiling:
    """The served sites, sorted by scale into tiles that each hold one bin."""

    def __init__(self, sites: Sites, single: np.ndarray) -> None:
        bins, served = scale_bins(sites)
        served &= single
        self.repeated = np.flatnonzero(~served)
        rows = np.flatnonzero(served)
        rows = rows[np.argsort(bins[rows], kind="stable")]
        levels, counts = np.unique(bins[rows], return_counts=True)
        self.scales = np.exp(BIN_WIDTH * levels)
        tiles = -(-counts // TILE)
        self.tile_bins = np.repeat(np.arange(len(levels)), tiles)
        self._first_tiles = np.concatenate([[0], np.cumsum(tiles)])
        self.slots = np.full(tiles.sum() * TILE, -1)
        self.slots[
            np.arange(len(rows)) + np.repeat(self._first_tiles[:-1] * TILE - np.cumsum(counts) + counts, counts)
        ] = rows
        self.segments = np.array(
            [
                (index, first + span.start, first + span.stop)
                for index, first in enumerate(self._first_tiles[:-1])
                for span in spans(tiles[index], anchored.SEGMENT_TILES)
            ]
        )

    def slots_of(self, tiles: slice) -> np.ndarray:
        return self.slots[tiles.start * TILE : tiles.stop * TILE]

    def rows_outside(self, first_bin: int, end_bin: int) -> np.ndarray:
        """The repeated sites, and those whose bin is not among the given."""
        start, stop = self._first_tiles[[first_bin, end_bin]] * TILE
        rows = np.concatenate([self.repeated, self.slots[:start], self.slots[stop:]])
        return rows[rows >= 0]


class AnchoredEngine(NetworkEngine):
    def __init__(self, panels: list[Panel], covariance: Covariance, networks: Networks, single: np.ndarray) -> None:
        super().__init__(panels, covariance, networks, single)
        self._ratios = networks.ranges.site
        self._ratio_array = np.array(self._ratios)  # converted once, since a likelihood takes only microseconds
        if counts := networks.recipe.get("m"):
            self.trained_m = min(counts), max(counts)
        self._network = networks.perceptrons["mixer"]
        self._anchors = networks.arrays["anchors"]
        self._weight_basis = np.ascontiguousarray(networks.arrays["weight_basis"], np.float64)
        self._variance_basis = networks.arrays["variance_basis"]
        self._variance_directions = len(self._variance_basis) - 1
        count = len(self._anchors)
        shapes = (
            self._network.inputs,
            self._network.outputs,
            self._weight_basis.shape[1],
            self._variance_basis.shape[1],
        )
        if shapes != (
            anchored.INPUTS,
            2 * (len(self._weight_basis) - 1 + self._variance_directions),
            count,
            count + 1,
        ):
            raise ValueError("the anchored network does not match its anchors and bases: its file is damaged")
        self._tiling = Tiling(self.sites, single)
        self._spans = spans(len(self._tiling.tile_bins), _SETUP_TILES)
        self._keep = self._backwards = False
        self._kept: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def expect_more_values(self) -> None:
        self._keep = self._keep or fits_in_memory(2 * 4 * self.sites.neighbors.size * len(self._weight_basis))

    def weights(self, theta: np.ndarray, readings: Readings) -> list[Weights] | None:
        self.expect_more_values()
        tiling, (n, m) = self._tiling, self.sites.neighbors.shape
        outputs, served = self._coefficients(theta[None])
        weights, log_variances = np.empty((n, m)), np.empty((n, 1))

        def mix(tiles: slice) -> None:
            variance_terms, weight_terms = self._terms(tiles)
            where, work = (
                (tiling.tile_bins[tiles], tiling.slots_of(tiles), outputs),
                np.empty(m * TILE, np.float32),
            )
            anchored.mix_terms(variance_terms[:, :, None].copy(), *where, 0, work, log_variances)
            anchored.mix_terms(weight_terms, *where, self._variance_directions, work, weights)

        parallel_map(mix, self._spans)
        if len(rows := tiling.rows_outside(*served[0])):
            exact = self.exact_solver(theta, readings, True)(rows)
            if exact.singular:
                return None
            weights[rows], log_variances[rows, 0] = exact.weights, np.log(exact.variances)
        return [(weights, log_variances[:, 0])]

    def bind(self, readings: Readings) -> Callable[[np.ndarray], Sums]:
        values, columns = readings.means, readings.columns
        tiling, neighbors = self._tiling, self.sites.neighbors
        shape = len(tiling.tile_bins), len(self._variance_basis) + columns * len(self._weight_basis), TILE
        size = shape[0] * shape[1] * TILE
        check_memory(4 * size, 'engine "anchored"', 'engine="exact" needs far less')
        features = aligned_zeros(size, np.float32).reshape(shape)

        def fill(tiles: slice) -> None:
            variance_terms, weight_terms = self._terms(tiles)
            features[tiles, : len(self._variance_basis)] = variance_terms
            work = aligned_zeros((neighbors.shape[1] + 1) * TILE, np.float32)
            anchored.project(weight_terms, tiling.slots_of(tiles), neighbors, values, columns, work, features[tiles])

        parallel_map(fill, self._spans)
        groups = [tiling.segments[span] for span in spans(len(tiling.segments), _SEGMENTS_PER_TASK)]
        return partial(self._sums, readings, features, groups)

    @cached_property
    def _kernels(self) -> list[Kernel]:
        smallest = self.sites.distance_range[0] / self._tiling.scales[-1]
        return [
            Kernel.isotropic(nu, r, ratio * smallest, self.sites.tree.axes) for ratio, nu, r in self._anchors.tolist()
        ]

    def _terms(self, tiles: slice) -> tuple[np.ndarray, np.ndarray]:
        """Some tiles' log-variances and weights along the network's bases."""
        if tiles.start in self._kept:
            return self._kept[tiles.start]
        sites, slots = self.sites, self._tiling.slots_of(tiles)
        neighbors = np.where(slots[:, None] >= 0, sites.neighbors[slots], np.int32(-1))
        inverse_scales = np.repeat(1 / self._tiling.scales[self._tiling.tile_bins[tiles]], TILE)
        geometry = sites.points, np.empty((sites.n, 0)), sites.points[slots], neighbors
        weights = np.empty((len(self._anchors), *neighbors.shape))
        logs = np.empty((1 + len(self._anchors), len(slots)))
        logs[0] = neighbors[:, 0] >= 0  # the mix's constant; with no neighbours the variance is exactly 1
        for k, ratio in enumerate(self._anchors[:, 0].tolist()):
            solved = krige(*geometry, self._kernels[k], scales=ratio * inverse_scales, keep_weights=True)
            weights[k], logs[1 + k] = solved.weights, np.log(solved.variances)
        m = neighbors.shape[1]
        shape = len(slots) // TILE, len(self._weight_basis), m, TILE
        weight_terms = aligned_zeros(int(np.prod(shape)), np.float32).reshape(shape)
        anchored.change_basis(weights, self._weight_basis, aligned_zeros(len(weights) * TILE, np.float64), weight_terms)
        terms = tiled(np.einsum("tk,ki->it", self._variance_basis, logs)), weight_terms
        if self._keep:
            self._kept[tiles.start] = terms
        return terms

    def _coefficients(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The network's gated outputs, and for each theta the first and the end bin within its range."""
        scales = self._tiling.scales
        inputs = network_inputs(thetas, scales, self._ratios)
        outputs = self._network(inputs.reshape(-1, anchored.INPUTS, TILE)).reshape(*inputs.shape[:2], -1, TILE)
        anchored.apply_gates(outputs)
        return outputs, scales.searchsorted(thetas[:, :1] * self._ratio_array)

    def _sums(
        self,
        readings: Readings,
        features: np.ndarray,
        groups: list[np.ndarray],
        thetas: np.ndarray,
    ) -> Sums:
        if len(thetas) > _THETAS_PER_TASK:
            batch = partial(self._sums, readings, features, groups)
            logs, grams = zip(
                *parallel_map(batch, [thetas[s] for s in spans(len(thetas), _THETAS_PER_TASK)]), strict=True
            )
            return np.concatenate(logs), np.concatenate(grams)
        outputs, served = self._coefficients(thetas)

        # A lone theta waits on memory. Turning round on every call starts it on what the last one left in cache.
        self._backwards = backwards = len(thetas) == 1 and not self._backwards
        mixing = outputs, self._variance_directions, served, readings.columns, backwards
        (log_determinants, gram_sums), *others = parallel_map(
            lambda segments: anchored.segment_sums(features, segments, *mixing), groups
        )
        for more_logs, more_grams in others:
            log_determinants += more_logs
            gram_sums += more_grams
        tiling = self._tiling
        for index, (first_bin, end_bin) in enumerate(served.tolist()):
            if len(tiling.repeated) or end_bin - first_bin < len(tiling.scales):
                rows = tiling.rows_outside(first_bin, end_bin)
                exact = self.exact_solver(thetas[index], readings)(rows)
                log_determinants[index] += add_sums(readings.means[rows], exact, gram_sums[index])
        return log_determinants, gram_sums
