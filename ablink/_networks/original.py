"""The published A-BLINK engine (arXiv 2411.06324): a forward pass of two networks replaces each site's solve.

Both networks take 2m + 2 inputs: the site's 2-D offsets to its m neighbours over phi, then r and nu. One returns the m
kriging weights, and the other the log of the conditional variance. Each band of r has its own pair. Where two bands
overlap their outputs are blended, so that the likelihood is continuous in r.

A band is an interval of r. A site's scale is the RMS distance to its first neighbours.
"""

import numpy as np

from ablink._covariance.covariance import Covariance
from ablink._covariance.kernel import Kernel
from ablink._data.sites import Panel, Sites
from ablink._networks.engine import NetworkEngine
from ablink._networks.mlp import tiled, untiled
from ablink._networks.trained import Networks
from ablink._support.threads import spans
from ablink._vecchia.engine import SiteBySiteEngine, Solver
from ablink._vecchia.kriging import Kriged
from ablink._vecchia.readings import Pooled
from ablink.kernels.mlp import TILE
from ablink.kernels.sparse import apply_weights

_LEAST_GAP = 0.01  # a first neighbour this near, as a share of the site's scale, is too rare to train on


def oriented_offsets(sites: Sites, rows: slice) -> np.ndarray:
    """Return the offsets from some sites to their neighbours, (sites, 2m), as x and y in turn, in the frame's units.

    They are rotated and mirrored to put the first neighbour on the x axis and the second above it. That leaves the
    kriging weights as they are, so a network need not learn it.
    """
    positions = sites.points[:, :2].view(np.complex128)[:, 0]
    offsets = positions[sites.neighbors[rows]] - positions[rows, None]
    offsets *= np.exp(-1j * np.angle(offsets[:, :1]))
    # On a grid the second can lie on the axis; the first one off it decides, not rounding.
    decisive = np.argmax(np.abs(offsets.imag) > sites.frame.tolerance, axis=1)[:, None]
    offsets.imag *= np.where(np.take_along_axis(offsets.imag, decisive, axis=1) < 0, -1, 1)
    return offsets.view(np.float64)


def ordinary_sites(sites: Sites) -> np.ndarray:
    """Return a mask of the sites that have a full set of neighbours and are not almost on top of the nearest."""
    return (sites.neighbors[:, -1] >= 0) & (sites.nearest > _LEAST_GAP * sites.scales)


def band_shares(bands: np.ndarray, r: float) -> list[tuple[int, float]]:
    """Return the one or two bands that cover `r`, as (index, share); `bands` has rows of (low, high).

    Across an overlap, the shares pass from one band to the next along the smoothstep 3t^2 - 2t^3.
    """
    band = min(int(np.searchsorted(bands[:, 1], r)), len(bands) - 1)
    if band + 1 == len(bands) or r <= bands[band + 1, 0]:
        return [(band, 1.0)]
    t = (r - bands[band + 1, 0]) / (bands[band, 1] - bands[band + 1, 0])
    share = float(t * t * (3 - 2 * t))
    return [(band, 1 - share), (band + 1, share)]


class OriginalEngine(NetworkEngine, SiteBySiteEngine):
    """The engine "original", which predicts each site's weights and log-variance with the paper's networks.

    A site is solved exactly instead if it has fewer than m neighbours or almost coincides with one, if it or a
    neighbour has repeated readings, or if its scale / phi is beyond the range of the training.
    """

    def __init__(self, panels: list[Panel], covariance: Covariance, networks: Networks, single: np.ndarray) -> None:
        super().__init__(panels, covariance, networks, single)
        sites = self.sites
        m = networks.perceptrons["weights_0"].outputs
        if sites.frame.lonlat or len(sites.frame.centre) != 2 or sites.m != m:
            raise ValueError(
                f'engine "original" needs planar 2-D sites and the m = {m} that it was trained for; '
                'use engine="anchored" or engine="exact"'
            )
        self._ordinary = ordinary_sites(sites) & single & (sites.n > m)
        self._inputs = np.zeros((-(-sites.n // TILE), 2 * m + 2, TILE), np.float32)
        if sites.n > m:
            for span in self.spans(panels[0]):
                self._inputs[_tiles(span), :-2] = tiled(oriented_offsets(sites, span))

    def spans(self, panel: Panel) -> list[slice]:
        return spans(panel.sites.n, 1024)

    def solvers(self, theta: np.ndarray, kernel: Kernel, pooled: Pooled, keep_weights: bool = False) -> list[Solver]:
        """Return, for the one panel, a function that kriges a span of its sites by the networks' forward pass."""
        (phi, nu, r), values = theta.tolist(), pooled.values
        sites, perceptrons = self.sites, self.networks.perceptrons
        low, high = self.networks.ranges.site
        shares = band_shares(self.networks.arrays["bands"], r)
        (solve_exactly,) = self.exact_solvers(kernel, pooled, keep_weights)
        if not self._ordinary.any():
            return [solve_exactly]

        def forward_pass(head: str, inputs: np.ndarray) -> np.ndarray:
            """Run the "weights" or "log_variance" network of each band that covers r, and blend the outputs."""
            outputs = [perceptrons[f"{head}_{band}"](inputs) for band, _ in shares]
            if len(outputs) == 1:
                return outputs[0]
            return outputs[0] * np.float32(shares[0][1]) + outputs[1] * np.float32(shares[1][1])

        def solve(span: slice) -> Kriged:
            count = span.stop - span.start
            inputs = self._inputs[_tiles(span)] * np.float32(1 / phi)
            inputs[:, -2], inputs[:, -1] = r, nu
            weight_tiles = forward_pass("weights", inputs)
            log_variances = forward_pass("log_variance", inputs).ravel()[:count].astype(np.float64)
            variances = np.exp(np.clip(log_variances, -30, 30))
            kriged = np.zeros((count, values.shape[1]))
            apply_weights(weight_tiles, sites.neighbors[span], values, kriged)
            weights = untiled(weight_tiles, count).astype(np.float64) if keep_weights else np.empty((0, 0))

            ratios = sites.scales[span] / phi
            exact_rows = np.flatnonzero(~self._ordinary[span] | (ratios < low) | (ratios > high))
            exact = solve_exactly(exact_rows + span.start)
            kriged[exact_rows], variances[exact_rows] = exact.values, exact.variances
            if keep_weights:
                weights[exact_rows] = exact.weights
            return Kriged(kriged, variances, weights, exact.singular)

        return [solve]


def _tiles(span: slice) -> slice:
    """Return the slice of tiles that holds the sites in `span`. A tile is a block of TILE consecutive sites."""
    return slice(span.start // TILE, -(-span.stop // TILE))
