"""Maps thetas to the emulator's inputs, in which the log-likelihood is nearly quadratic even where it is not in theta.

The likelihood depends on a covariance only through its variogram at the lags between neighbouring sites, and mostly
through the variogram's log. So the inputs are principal components of the log-variogram at some such lags. Thetas that
fit the data alike then have similar inputs, as along a ridge of the likelihood or wherever a term has almost no
variance. A few lags can miss something, so linear combinations of the parameters themselves are inputs too.
"""

from dataclasses import dataclass

import numpy as np

from ablink._covariance.coordinates import Coordinates
from ablink._covariance.kernel import Kernels
from ablink._likelihoods.model import GaussianModel
from ablink._support.algebra import gram, products
from ablink.kernels.matern import rough_variogram

# Lags are taken at so many ranks for each parameter, and go in turn to each of so many nearest neighbours.
_LAGS_PER_PARAMETER, _NEAREST = 20, 4
_SHORT_LAGS = 16  # more lags towards the end of the order, which alone see a very short range
_SILL_WEIGHT = 4.0  # the weight of the log-sill as a feature: the whole variance sets how well the mean is known
_LEAST_VARIANCE = 1e-13  # added to the noise, to keep the logs finite
_EXTRA_AXES = 5  # directions beyond one for each parameter, since the features lie on a curved surface
_PARAMETER_WEIGHT = 0.3  # the scale of the parameters' axes, beside the variogram's
_THINNEST = 0.002  # a share of the widest direction's sd; thinner ones are not stretched further


class VariogramFeatures:
    """A function from thetas to their approximate log-variograms at some lags. `size` is the number of features.

    Each lag joins a site to one of its nearest neighbours, for sites picked from all along Vecchia's ordering. A lag is
    weighted by the number of sites that it represents: those since the previous pick in the ordering.
    """

    def __init__(self, model: GaussianModel, coordinates: Coordinates) -> None:
        structure, self._covariance, self._coordinates = model.structure, model.covariance, coordinates
        order = structure.places_by_rank()
        from_start = np.geomspace(1, len(order), _LAGS_PER_PARAMETER * len(model.units)).astype(int)
        from_end = np.geomspace(1, len(order), _SHORT_LAGS).astype(int)
        ranks = np.union1d(from_start - 1, len(order) - from_end)
        counts, neighbors = np.diff(ranks, prepend=-1), structure.neighbors_of(order[ranks])
        neighbor_counts = (neighbors >= 0).sum(axis=1)
        lags, linked = np.arange(len(ranks)), neighbor_counts > 0
        ends = neighbors[lags, np.minimum(lags % _NEAREST * (ranks < 0.9 * len(order)), neighbor_counts - 1)]
        offsets = structure.points_of(ends[linked]) - structure.points_of(order[ranks[linked]])
        offsets = offsets[:, : len(structure.frame.units)]
        self._pairs = np.einsum("ja,jb->jab", offsets, offsets).reshape(len(offsets), -1)
        self._counts = counts[linked]
        self.size = len(coordinates.free) + 2 * len(offsets) + 1
        self._noise = _LEAST_VARIANCE + model.known_variance

    def __call__(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the features, (thetas, size), and each theta's level: roughly the mean log conditional variance.

        A row of features holds the theta's point in the sampler's coordinates, then two kinds of log-variogram at the
        lags, and last the log of the total variance. The logs are centred, so multiplying the whole covariance by a
        constant does not change them.
        """
        kernels, shares = Kernels(self._covariance, thetas), self._counts / self._counts.sum()
        sills, nus = kernels.sills, kernels.nus[:, :, None]
        forms = np.einsum("tkab,tkac->tkbc", kernels.metrics, kernels.metrics).reshape(sills.size, -1)
        squares = np.clip(products(forms, self._pairs), 1e-60, 1e60).reshape(*sills.shape, -1)
        noise = self._covariance.nuggets(thetas) + self._noise
        # Kriging removes a smooth field's trend, and leaves only the part of its spectrum that is finer than the lag.
        fine, whole = (
            np.log(np.einsum("tk,tkj->tj", sills, variogram) + noise[:, None])
            for variogram in ((1 + 2 / squares) ** -nus, rough_variogram(np.sqrt(squares), nus))
        )
        level = np.einsum("tj,j->t", fine, shares)
        shapes = [
            (variogram - np.einsum("tj,j->t", variogram, shares)[:, None]) * np.sqrt(self._counts)
            for variogram in (fine, whole)
        ]
        sill = _SILL_WEIGHT * (np.log(sills.sum(axis=1) + noise) - level)
        return np.column_stack([self._coordinates.points(thetas), *shapes, sill]), level


def _principal_axes(deviations: np.ndarray, size: int, evenness: float) -> np.ndarray:
    """Return the `size` leading principal axes of the centred rows `deviations`, as rows, by subspace iteration.

    The axes are scaled so that the scores on the first principal component have an sd of 1. With `evenness` 1, the
    scores on every component have an sd of 1; with 0, their sds keep their original ratios.
    """
    scatter, size = gram(deviations.T) / len(deviations), min(size, deviations.shape[1])
    span = deviations[np.linspace(0, len(deviations) - 1, size + 4).astype(int)]
    for _ in range(2):  # the whole eigenproblem is large enough to wake BLAS's threads
        span = np.linalg.qr(products(span, scatter).T)[0].T
    variances, eigenvectors = np.linalg.eigh(products(products(span, scatter), span))
    widest = np.sqrt(variances[-1] + 1e-20)
    sds = np.sqrt(np.maximum(variances[-size:], (_THINNEST * widest) ** 2))
    return products(eigenvectors[:, -size:].T, span.T) / (sds**evenness * widest ** (1 - evenness))[:, None]


@dataclass(frozen=True)
class Embedding:
    """A linear map from `VariogramFeatures` to the emulator's inputs.

    The first inputs are the principal components of the parameters, and the rest are those of the log-variograms.
    """

    centre: np.ndarray
    parameter_axes: np.ndarray
    variogram_axes: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, parameters: int) -> "Embedding":
        """Fit the map to the `features` of some typical thetas, one in each row.

        The first `parameters` columns hold the parameters, in the sampler's coordinates, and the rest the log-
        variograms.
        """
        parameter_part, variogram_part = np.split(features - (centre := features.mean(axis=0)), [parameters], axis=1)
        parameter_axes = _principal_axes(parameter_part, parameters, 1)
        return cls(centre, parameter_axes, _principal_axes(variogram_part, parameters + _EXTRA_AXES, 0.5))

    def __call__(self, features: np.ndarray) -> np.ndarray:
        parameter_part, variogram_part = np.split(features - self.centre, [len(self.parameter_axes)], axis=1)
        parameter_inputs = _PARAMETER_WEIGHT * products(parameter_part, self.parameter_axes)
        return np.hstack([parameter_inputs, products(variogram_part, self.variogram_axes)])


def farthest_points(candidates: np.ndarray, count: int, taken: np.ndarray | None = None) -> list[int]:
    """Return the indices of up to `count` rows of `candidates` that are well spread out, in max-min order.

    Each row chosen is the one farthest from its nearest earlier point. The earlier points are the rows chosen so far
    and the rows of `taken`. If nothing is `taken`, the origin stands in for it.
    """
    earlier = np.zeros((1, candidates.shape[1])) if taken is None or len(taken) == 0 else taken
    lengths = np.einsum("ni,ni->n", candidates, candidates)
    gaps = lengths + (np.einsum("ni,ni->n", earlier, earlier) - 2 * products(candidates, earlier)).min(axis=1)
    chosen = []
    for _ in range(min(count, len(candidates))):
        chosen.append(int(gaps.argmax()))
        steps = candidates - candidates[chosen[-1]]
        gaps = np.minimum(gaps, np.einsum("ni,ni->n", steps, steps))
        gaps[chosen[-1]] = -1
    return chosen
