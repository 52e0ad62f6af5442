"""The anchored engine: each site is solved exactly at fixed anchors, and a network mixes those solutions.

An anchor is a value of (scale / phi, nu, r), where a site's scale is the RMS distance to its first neighbours. Site i's
solutions at the anchors are combined once into an origin b_i0 and directions b_ik. At any theta,

    weights_i = b_i0 + sum_k c_k b_ik,

and likewise for its log-variance. The network gives the coefficients c, which all the sites of a bin share (see
`bins`). Residuals are linear in the weights, so the readings are multiplied by the b_ik in advance, and a likelihood
then costs one forward pass for each bin and a few short dot products for each site.

The network also predicts its own error, as the Kullback-Leibler divergence from the exact conditional at a site. It
"serves" the bins where that is small, and the other sites are solved exactly. docs/training.md has the details.

A "shape" is the term's anisotropy together with the relative sizes of the sites' noise variances. The solutions at the
anchors hold only for thetas of one shape.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ablink._covariance.covariance import Covariance
from ablink._data.sites import Panel
from ablink._networks.anchors import Anchors
from ablink._networks.bins import Tiling
from ablink._networks.engine import NetworkEngine
from ablink._networks.mixer import Mixer, MixerOutput
from ablink._networks.shapes import Shape, ShapeFinder, keeps_shape
from ablink._networks.trained import Networks
from ablink._support.limits import check_memory, fits_in_memory
from ablink._support.threads import parallel_map, spans
from ablink._vecchia.engine import Sums, Weights, add_sums
from ablink._vecchia.readings import Readings
from ablink.kernels import anchored
from ablink.kernels.mlp import TILE
from ablink.kernels.simd import aligned_zeros

_SEGMENTS_PER_TASK = 256
_THETAS_PER_TASK = 64
# A bin is solved exactly if its predicted divergence, in nats, exceeds the first at a site and the second in total.
_MOST_SITE_DIVERGENCE, _MOST_BIN_DIVERGENCE = 1e-3, 0.03
_LENIENCE = 30.0  # `bind_near` multiplies those limits by this, for the bins that the network serves at its theta


class AnchorSetup(NamedTuple):
    """All that the engine prepares for one shape and one set of readings.

    Attributes:
        anchors: The sites' solutions at the anchors.
        bins: The table that describes each bin to the network, from `bin_table`.
        log_tolerances: For each bin, the log of the limit on the predicted divergence per site. A bin that reaches its
            limit is solved exactly.
        values: The places' mean readings.
    """

    anchors: Anchors
    bins: np.ndarray
    log_tolerances: np.ndarray
    values: np.ndarray


class AnchoredEngine(NetworkEngine):
    """The engine "anchored". It caches the `Anchors` of the latest shape, and recomputes them for a new shape."""

    def __init__(self, panels: list[Panel], covariance: Covariance, networks: Networks, single: np.ndarray) -> None:
        super().__init__(panels, covariance, networks, single)
        if counts := networks.recipe.get("m"):
            self.trained_m = min(counts), max(counts)
        self._mixer, self._isotropic = Mixer(networks), covariance.isotropic
        self._last: Anchors | None = None
        self._keep = self._backwards = False

    def expect_more_values(self) -> None:
        """Keep the anchors' solutions from now on, if they fit in memory twice over."""
        self._keep = self._keep or fits_in_memory(2 * 4 * self.sites.neighbors.size * len(self._mixer.weight_basis))

    def is_quick_with(self, fixed: np.ndarray) -> bool:
        return keeps_shape(self.covariance, fixed)

    def exact_share(self, readings: Readings, theta: np.ndarray) -> float:
        """Return the fraction of the sites that are solved exactly at `theta`, and not by the network.

        It does not count the sites that `Anchors` finds to be unlike any in the training, since finding those would
        take the solves at all the anchors.
        """
        setup = self._setup_at(readings, theta)
        return len(setup.anchors.tiling.rows_outside(self._run_mixer(setup, theta[None]).served[0])) / self.sites.n

    def weights(self, theta: np.ndarray, readings: Readings) -> list[Weights] | None:
        self.expect_more_values()
        setup, (n, m) = self._setup_at(readings, theta), self.sites.neighbors.shape
        tiling, mixer_output = setup.anchors.tiling, self._run_mixer(setup, theta[None])
        weights, log_variances = np.empty((n, m)), np.empty((n, 1))

        def mix(tiles: slice) -> np.ndarray:
            variance_vectors, weight_vectors, misfits = setup.anchors.basis_vectors(tiles, self._keep)
            where = tiling.tile_bins[tiles], tiling.slots_of(tiles), mixer_output.outputs
            work = np.empty(m * TILE, np.float32)
            anchored.mix_terms(variance_vectors[:, :, None].copy(), *where, 0, work, log_variances)
            anchored.mix_terms(weight_vectors, *where, self._mixer.variance_directions, work, weights)
            return misfits

        tiling = tiling.without(np.concatenate(parallel_map(mix, setup.anchors.spans)))
        log_variances[tiling.rows, 0] += tiling.each_row(np.log(mixer_output.totals[0]))
        if len(rows := tiling.rows_outside(mixer_output.served[0])):
            exact = self.exact_solver(theta, readings, True)[0](rows)
            if exact.singular:
                return None
            weights[rows], log_variances[rows, 0] = exact.weights, np.log(exact.variances)
        return [(weights, log_variances[:, 0])]

    def bind(self, readings: Readings) -> Callable[[np.ndarray], Sums]:
        shape_of = ShapeFinder(self.covariance, readings)
        if shape_of.constant:
            return self._bound(readings, self._setup_at(readings, np.ones(len(self.covariance.names))))
        last_bound: dict[Shape, Callable[[np.ndarray], Sums]] = {}

        def sums(thetas: np.ndarray) -> Sums:
            by_shape: dict[Shape, list[int]] = {}
            for index, theta in enumerate(thetas):
                by_shape.setdefault(shape_of(theta), []).append(index)
            log_dets, grams = np.empty(len(thetas)), np.empty((len(thetas), readings.columns, readings.columns))
            for shape, rows in by_shape.items():
                if (bound := last_bound.get(shape)) is None:
                    last_bound.clear()
                    bound = last_bound[shape] = self._bound(readings, self._setup(readings, shape))
                log_dets[rows], grams[rows] = bound(thetas[rows])
            return log_dets, grams

        return sums

    def bind_near(self, readings: Readings, theta: np.ndarray) -> Callable[[np.ndarray], Sums]:
        """Like `bind`, return a function from thetas to the likelihood's sums, but one accurate only near `theta`.

        It uses the shape of `theta` for all thetas, so the anchors are solved only once. The sites that need exact
        solves at `theta` get them at all thetas. Others get them only where they leave the range of the training, or
        the network's predicted error is `_LENIENCE` times the usual limit.
        """
        setup = self._setup_at(readings, theta)
        served = self._run_mixer(setup, theta[None]).served[0] | (not self._mixer.graded)
        log_tolerances = np.where(served, setup.log_tolerances + np.log(_LENIENCE), -np.inf)
        return self._bound(readings, setup._replace(log_tolerances=log_tolerances))

    def _setup_at(self, readings: Readings, theta: np.ndarray) -> AnchorSetup:
        return self._setup(readings, ShapeFinder(self.covariance, readings)(theta))

    def _setup(self, readings: Readings, shape: Shape) -> AnchorSetup:
        """Prepare the bins for a shape, reusing the last anchors if their metric and pattern of noise are the same."""
        values, noise = readings.pooled(shape.nugget)
        variances, slopes = noise.at(slice(None)), readings.place_derivatives(shape.nugget)[0]
        if not self._mixer.graded:  # it serves only single readings
            variances = slopes = np.ones(1)
        metric, pattern = shape.metric(self.covariance), variances if variances.min() < variances.max() else None
        if (anchors := self._last) is None or not anchors.suits(metric, pattern):
            anchors = self._last = Anchors(self.sites, self._mixer, metric, pattern, self.single)
        bins = anchors.bin_table(shape.nugget, variances[:1] if pattern is None else variances, slopes)
        log_tolerances = np.log(np.maximum(_MOST_SITE_DIVERGENCE, _MOST_BIN_DIVERGENCE / anchors.tiling.counts))
        return AnchorSetup(anchors, bins, log_tolerances, values)

    def _run_mixer(self, setup: AnchorSetup, thetas: np.ndarray) -> MixerOutput:
        """Run the network for each theta and each bin.

        For an anisotropic term, phi is first replaced by the range that is equivalent to it under the anisotropy at
        which the anchors were solved.
        """
        if not self._isotropic:
            metrics = self.covariance.terms[0].metrics(thetas[:, self.covariance.columns[0]])
            thetas = np.column_stack([setup.anchors.equivalent_ranges(metrics), thetas[:, 1:]])
        return self._mixer(thetas, self.covariance.has_variance, setup.bins, setup.log_tolerances)

    def _bound(self, readings: Readings, setup: AnchorSetup) -> Callable[[np.ndarray], Sums]:
        """Multiply the readings by the sites' origins and directions, and return a function from thetas to `Sums`."""
        tiling, neighbors, columns = setup.anchors.tiling, self.sites.neighbors, readings.columns
        variance_count = len(self._mixer.variance_basis)
        shape = len(tiling.tile_bins), variance_count + columns * len(self._mixer.weight_basis), TILE
        size = shape[0] * shape[1] * TILE
        check_memory(4 * size, 'engine "anchored"', 'engine="exact" needs far less')
        features = aligned_zeros(size, np.float32).reshape(shape)

        def fill(tiles: slice) -> np.ndarray:
            features[tiles, :variance_count], weight_vectors, misfits = setup.anchors.basis_vectors(tiles, self._keep)
            work = aligned_zeros((neighbors.shape[1] + 1) * TILE, np.float32)
            slots = np.where(misfits, -1, tiling.slots_of(tiles))
            anchored.project(weight_vectors, slots, neighbors, setup.values, columns, work, features[tiles])
            return misfits

        tiling = tiling.without(np.concatenate(parallel_map(fill, setup.anchors.spans)))
        groups = [tiling.segments[span] for span in spans(len(tiling.segments), _SEGMENTS_PER_TASK)]
        return partial(self._sums, readings, setup, tiling, features, groups)

    def _sums(
        self,
        readings: Readings,
        setup: AnchorSetup,
        tiling: Tiling,
        features: np.ndarray,
        groups: list[np.ndarray],
        thetas: np.ndarray,
    ) -> Sums:
        """Return the log-determinant and Gram matrix at each theta, from the network where it serves and else exactly.

        `features` holds the sites' origins and directions, with those for the weights already multiplied by the
        readings. `groups` divides the rows of `tiling.segments` among threads.
        """
        if len(thetas) > _THETAS_PER_TASK:
            batch = partial(self._sums, readings, setup, tiling, features, groups)
            batches = [thetas[span] for span in spans(len(thetas), _THETAS_PER_TASK)]
            log_dets, grams = zip(*parallel_map(batch, batches), strict=True)
            return np.concatenate(log_dets), np.concatenate(grams)
        outputs, totals, served, all_served = self._run_mixer(setup, thetas)

        # A lone theta waits on memory. Turning round on every call starts it on what the last one left in cache.
        self._backwards = backwards = len(thetas) == 1 and not self._backwards
        mixing = outputs, self._mixer.variance_directions, totals, served, readings.columns, backwards
        (log_determinants, gram_sums), *later_groups = parallel_map(
            lambda segments: anchored.segment_sums(features, segments, *mixing), groups
        )
        for more_log_dets, more_grams in later_groups:
            log_determinants += more_log_dets
            gram_sums += more_grams
        if not (all_served and tiling.complete):
            for index in np.flatnonzero(~(served.all(axis=1) & tiling.complete)).tolist():
                rows, (solve, values) = tiling.rows_outside(served[index]), self.exact_solver(thetas[index], readings)
                log_determinants[index] += add_sums(values[rows], solve(rows), gram_sums[index])
        return log_determinants, gram_sums
