"""The anchored engine's network, which maps a theta and a bin to the coefficients that mix the anchors' solutions.

Each coefficient is one output times the exponential of another, its gate. A last output is the log of the
Kullback-Leibler divergence that the network predicts for itself at a site.

An anchor is a fixed value of (scale / phi, nu, r) at which every site is solved exactly, where a site's scale is the
RMS distance to its first neighbours. A bin is a set of similar sites that share the coefficients. Bins go through the
network in tiles of TILE, one to a SIMD lane. A bin is "served" if the network's output for it can be trusted.
"""

from typing import NamedTuple

import numpy as np

from ablink._networks.trained import Networks
from ablink.kernels import anchored
from ablink.kernels.mlp import TILE


class MixerOutput(NamedTuple):
    """The result of the mixer's forward pass.

    Attributes:
        outputs: (thetas, tiles of bins, outputs, TILE). The gated coefficients come first: those for the log-variance,
            and then those for the weights.
        totals: The total variance, sill plus noise, (thetas, bins).
        served: Whether the outputs can be trusted, (thetas, bins).
        all_served: Whether all of them can.
    """

    outputs: np.ndarray
    totals: np.ndarray
    served: np.ndarray
    all_served: bool


def network_inputs(
    thetas: np.ndarray, has_errors: bool, bins: np.ndarray, limits: np.ndarray, count: int = anchored.INPUTS
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the network's inputs for each theta and bin, each pair's total variance, and a mask of the served pairs.

    The inputs are (thetas, tiles of bins, count, TILE), and the other two are (thetas, bins). `has_errors` says that
    the model has known errors, and `bins` comes from `bin_table`. `limits` are the lowest and highest scale / phi of
    the training, and then its lowest and highest r.
    """
    inputs, shape = np.zeros((len(thetas), -(-len(bins) // TILE), count, TILE), np.float32), (len(thetas), len(bins))
    filled = inputs, np.empty(shape), np.empty(shape, bool)
    anchored.fill_inputs(thetas, has_errors, bins, limits, *filled)
    return filled


def is_graded(networks: Networks) -> bool:
    """Whether these are anchored networks that take a bin's gap and spread as inputs, and predict their own error.

    The gap says how close a site's nearest neighbour is, and the spread how much the noise varies around it (see
    `bins`). Networks of file format 1 do neither, and were trained only on equal noise variances.
    """
    return networks.engine == "anchored" and networks.perceptrons["mixer"].inputs == anchored.INPUTS


class Mixer:
    """The anchored network, with the anchors and bases that it was trained for.

    Calling it gives the coefficients of the basis vectors, for each theta and bin. A network is `graded` if it allows
    for unequal noise and predicts its own divergence; those of file format 1 do neither.

    Attributes:
        anchors: Rows of (scale / phi, nu, r).
        weight_basis: Each row combines a site's weights at the anchors into one basis vector. The first vector has a
            coefficient of 1, and the network gives those of the others.
        variance_basis: The same for the log-variance. Its rows combine a constant, the log-variances at the anchors
            and, if the network is `graded`, the log of the site's noise.
    """

    def __init__(self, networks: Networks) -> None:
        self._network, self.graded = networks.perceptrons["mixer"], is_graded(networks)
        self._limits = np.array([*networks.ranges.site, *networks.ranges.r])
        self.anchors, self.variance_basis = networks.arrays["anchors"], networks.arrays["variance_basis"]
        self.weight_basis = np.ascontiguousarray(networks.arrays["weight_basis"], np.float64)
        self.variance_directions, count = len(self.variance_basis) - 1, len(self.anchors)
        sizes = self._network.inputs, self._network.outputs, self.weight_basis.shape[1], self.variance_basis.shape[1]
        outputs = 2 * (len(self.weight_basis) - 1 + self.variance_directions)
        graded_sizes = anchored.INPUTS, outputs + 1, count, count + 2
        ungraded_sizes = anchored.FIRST_INPUTS, outputs, count, count + 1
        if sizes not in (graded_sizes, ungraded_sizes):
            raise ValueError("the anchored network does not match its anchors and bases: its file is damaged")

    def __call__(
        self, thetas: np.ndarray, has_errors: bool, bins: np.ndarray, log_tolerances: np.ndarray
    ) -> MixerOutput:
        """Run the forward pass for each theta and each row of `bins`.

        A bin is not served where the log of its predicted divergence at a site reaches its entry of `log_tolerances`.
        """
        inputs, totals, served = network_inputs(thetas, has_errors, bins, self._limits, self._network.inputs)
        outputs = self._network(inputs.reshape(-1, *inputs.shape[2:])).reshape(*inputs.shape[:2], -1, TILE)
        return MixerOutput(outputs, totals, served, anchored.apply_gates(outputs, log_tolerances, served))
