"""Solves places at several thetas, the nodes, and sums the products of their changes for the probe sites."""

import numpy as np

from ablink._covariance.kernel import Kernel, Kernels
from ablink._engines.kriging import krige
from ablink._engines.model import Model
from ablink._support.algebra import products
from ablink._support.errors import Singular
from ablink._support.threads import parallel_map, spans

_CHUNK, _CHUNKS_AT_ONCE = 512, 8


class Packed:
    """Some places, packed with their neighbours."""

    def __init__(self, model: Model, places: np.ndarray) -> None:
        neighbors = model.layout.neighbors_of(places)
        used = np.union1d(places, neighbors[neighbors >= 0])
        self._own, self._points = used.searchsorted(places), model.layout.points_of(used)
        self._neighbors = np.where(neighbors < 0, -1, used.searchsorted(neighbors)).astype(np.int32)
        self._targets, self._readings = self._points[self._own], model.readings.subset(used)

    def whitened(self, kernel: Kernel, out: np.ndarray) -> None:
        """Fill `out` (columns + 1, places) with the whitened columns and the log-variances; NaN if singular."""
        values, noise = self._readings.pooled(kernel.nugget)
        kriged = krige(self._points, values, self._targets, self._neighbors, kernel, noise, noise.at(self._own))
        if kriged.singular:
            out[:] = np.nan
        else:
            out[:-1] = (values[self._own] - kriged.values).T[: len(out) - 1] / np.sqrt(kriged.variances)
            out[-1] = np.log(kriged.variances)


def stored_sums(
    model: Model, places: np.ndarray, nodes: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Over some places, of the first node's values and each other's change from those."""
    columns = model.p + 1
    kernels, size = Kernels(model.covariance, nodes), columns * len(nodes)
    tabulated = [kernels.tabulated(k, *model.layout.exact.distance_range) for k in range(len(nodes))]

    def add(chunk: slice) -> tuple[np.ndarray, np.ndarray]:
        own, values = Packed(model, places[chunk]), np.empty((columns + 1, len(nodes), len(places[chunk])))
        for k, kernel in enumerate(tabulated):
            own.whitened(kernel, values[:, k])
        values[:-1] *= np.exp(levels / 2)[:, None]
        values[-1] -= levels[:, None]
        values[:, 1:] -= values[:, :1]
        rows = values[:-1].reshape(size, -1)
        return values[-1].sum(axis=1), products(rows, rows, lower=True)

    logs, form, chunks = np.zeros(len(nodes)), np.zeros((size, size)), spans(len(places), _CHUNK)
    for group in spans(len(chunks), _CHUNKS_AT_ONCE):
        for more_logs, more in parallel_map(add, chunks[group]):
            logs += more_logs
            form += more
    if not np.isfinite(logs).all():
        raise Singular("the likelihood is singular over part of the posterior")
    return logs, (np.tril(form) + np.tril(form, -1).T).reshape(-1, len(nodes))
