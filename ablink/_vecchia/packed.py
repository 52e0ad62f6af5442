"""Exact whitening of a fixed set of places at many thetas, one theta to a SIMD lane.

Nearby places share most pairs of their neighbours. Packing numbers the distinct pairs once, so that each pair's
covariance is looked up only once for a theta.

A place's whitened values are its covariates and response, minus their kriged values from its neighbours, over the
conditional standard deviation.
"""

import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ablink._covariance.covariance import Covariance
from ablink._covariance.kernel import Batch, Kernels
from ablink._data.sites import by_panel
from ablink._support.threads import spans
from ablink._vecchia.engine import Engine
from ablink._vecchia.kriging import workspace
from ablink._vecchia.readings import Readings
from ablink.kernels import batch
from ablink.kernels.simd import LANES64, aligned_zeros

_PAIRS_AT_ONCE = 2**18  # about the most pairs of points in one `_Part`, counting repeats
_scratch = threading.local()


def kernel_batches(covariance: Covariance, thetas: np.ndarray, distances: tuple[float, float]) -> list[Batch]:
    """Tabulate the covariance at `thetas` over a range of `distances`, in batches that each fill the SIMD lanes."""
    kernels = Kernels(covariance, thetas)
    return [kernels.batch(span, *distances) for span in spans(len(thetas), LANES64)]


def _scratch_lanes(size: int) -> np.ndarray:
    """Return this thread's scratch array of at least `size` doubles.

    It is reused, since fresh memory would cost as much in page faults as filling it does.
    """
    if len(getattr(_scratch, "lanes", ())) < size:
        _scratch.lanes = aligned_zeros(size, np.float64)
    return _scratch.lanes


class _Part(NamedTuple):
    """A run of packed places, in the form that `kernels.batch` takes.

    Attributes:
        first: The index of its first place among all that are packed.
        members: For each place, the points of its neighbours, padded with -1, and then its own point.
        pairs: For each place and each pair of its members, that pair's index among the distinct pairs, multiplied by
            the number of SIMD lanes.
        lags: The offset between the two points of each distinct pair, (blocks, axes, BLOCK).
    """

    first: int
    members: np.ndarray
    pairs: np.ndarray
    lags: np.ndarray

    @classmethod
    def of(cls, first: int, members: np.ndarray, points: np.ndarray) -> "_Part":
        """Number the distinct pairs among `members`, which index `points`, and compute their lags."""
        pairs = np.zeros((len(members), members.shape[1] * (members.shape[1] - 1) // 2), np.uint32)
        endpoints = np.empty((pairs.size + batch.BLOCK + 1, 2), np.int32)
        # NumPy sorts int16 by radix, which is quicker.
        sort_keys = members.ravel().astype(np.int16) if len(points) < 2**15 else members.ravel()
        count = batch.number_pairs(members, np.argsort(sort_keys, kind="stable"), pairs, endpoints)
        endpoints = endpoints[: -(-count // batch.BLOCK) * batch.BLOCK]
        endpoints[0] = endpoints[count:] = 0
        lags = np.empty((len(endpoints) // batch.BLOCK, points.shape[1], batch.BLOCK))
        for axis, coordinates in enumerate(np.ascontiguousarray(points.T)):
            differences = coordinates.take(endpoints[:, 0]) - coordinates.take(endpoints[:, 1])
            lags[:, axis] = differences.reshape(len(lags), -1)
        return cls(first, members, pairs, lags)


class PackedPlaces:
    """Some places, packed with their neighbours and readings, so that they can be solved at many thetas."""

    def __init__(self, engine: Engine, readings: Readings, places: np.ndarray) -> None:
        panels = engine.panels
        homes = list(by_panel(panels, places))
        m = max(home.panel.sites.neighbors.shape[1] for home in homes)
        members = np.full((len(places), m + m % 2 + 1), -1, np.int32)
        members[:, -1] = places
        for panel, rows, sites, copies in homes:
            neighbors = panel.places(panel.sites.neighbors[sites], copies[:, None])
            members[rows, : neighbors.shape[1]] = neighbors
        needed, members[members >= 0] = np.unique(members[members >= 0], return_inverse=True)
        points = np.concatenate([home.panel.sites.points[home.sites] for home in by_panel(panels, needed)])
        points = points[:, : max(len(engine.covariance.frame.units), 2)]
        parts = spans(len(places), max(2 * _PAIRS_AT_ONCE // members.shape[1] ** 2, 1))
        self._parts = [_Part.of(part.start, members[part], points) for part in parts]
        self._readings, self._m, self.size = readings.subset(needed), m, len(places)

    def _in_lanes(self, values: list[np.ndarray]) -> np.ndarray:
        """Stack one array of values for each lane into (places, columns, lanes)."""
        return np.stack([lane_values[:, : self._readings.columns] for lane_values in values], axis=2)

    @cached_property
    def _unweighted_values(self) -> np.ndarray:
        """The places' means in every lane, for when the pooling does not depend on the nugget."""
        return self._in_lanes([self._readings.means] * LANES64)

    def whitened(self, thetas: list[Batch]) -> np.ndarray:
        """Return the places' whitened values and log conditional variances, (thetas, columns + 1, places).

        The log-variance is the last entry along the middle axis. `thetas` is the list that `kernel_batches` returns.
        The results are NaN where the covariance is singular.
        """
        whitened = np.empty((sum(len(group.sills) for group in thetas), self._readings.columns + 1, self.size))
        work = workspace(self._m)[0]
        for start, (metrics, table, sills, nuggets) in zip(range(0, len(whitened), LANES64), thetas, strict=True):
            lanes = np.minimum(np.arange(LANES64), len(sills) - 1)
            pooled = [self._readings.pooled(nugget) for nugget in nuggets[lanes].tolist()]
            diagonal = np.empty((len(pooled[0].values), LANES64))
            for lane, (lane_pooled, sill) in enumerate(zip(pooled, sills.sum(axis=1)[lanes].tolist(), strict=True)):
                diagonal[:, lane] = sill + lane_pooled.noise.at(slice(None))
            if self._readings.reweighted:
                values = self._in_lanes([lane_pooled.values for lane_pooled in pooled])
            else:
                values = self._unweighted_values
            for first, members, pairs, lags in self._parts:
                covariances = _scratch_lanes(len(lags) * batch.BLOCK * LANES64)
                batch.covariances(lags, metrics, *table, sills, covariances)
                batch.whiten(members, pairs, covariances, diagonal, values, work, first, whitened[start:][:LANES64])
        whitened[:, -1] = np.log(whitened[:, -1])
        return whitened
