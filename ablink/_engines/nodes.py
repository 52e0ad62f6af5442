"""Solves places at several thetas, the nodes, and sums the products of their changes for the probe sites."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ablink._covariance.kernel import Kernel, Kernels
from ablink._data.sites import by_panel
from ablink._engines.kriging import krige
from ablink._engines.model import Model
from ablink._engines.shard import Shard
from ablink._support.algebra import products
from ablink._support.errors import Singular
from ablink._support.summation import Subtotals, Term, subtotals
from ablink._support.threads import parallel_map, spans

_CHUNKS_AT_ONCE = 8


class Packed:
    """Some places, packed with their neighbours."""

    def __init__(self, model: Model | Shard, places: np.ndarray) -> None:
        homes = list(by_panel(model.panels, places))
        neighbors = np.full((len(places), max(home.panel.sites.neighbors.shape[1] for home in homes)), -1, np.int32)
        for panel, own, sites, copies in homes:
            neighbors[own, : panel.sites.neighbors.shape[1]] = panel.places(
                panel.sites.neighbors[sites], copies[:, None]
            )
        present = neighbors >= 0
        used, index = np.unique(np.concatenate([places, neighbors[present]], dtype=np.int32), return_inverse=True)
        self._own, neighbors[present] = index[: len(places)], index[len(places) :]
        self._points = np.concatenate([home.panel.sites.points[home.sites] for home in by_panel(model.panels, used)])
        self._neighbors, self._targets, self._readings = neighbors, self._points[self._own], model.readings.subset(used)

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
    """Over some distinct places, of the first node's values and each other's change from those."""
    left_out = np.ones(model.panels[-1].span.stop, bool)  # the few probes, which are quicker to send
    left_out[places] = False
    logs, form = model.total(partial(_node_sums, np.flatnonzero(left_out), nodes, levels))
    if not np.isfinite(logs).all():
        raise Singular("the likelihood is singular over part of the posterior")
    return logs, (np.tril(form) + np.tril(form, -1).T).reshape(-1, len(nodes))


def _node_sums(left_out: np.ndarray, nodes: np.ndarray, levels: np.ndarray, shard: Shard) -> Subtotals:
    columns = shard.readings.columns
    kernels, size = Kernels(shard.engine.covariance, nodes), columns * len(nodes)
    tabulated = [kernels.tabulated(k, *shard.engine.distance_range) for k in range(len(nodes))]

    def add(chunk: int) -> Term:
        start, stop = shard.edges[chunk : chunk + 2]
        places = np.delete(np.arange(start, stop), left_out[slice(*left_out.searchsorted([start, stop]))] - start)
        if len(places) == 0:
            return np.zeros(len(nodes)), np.zeros((size, size))
        own, values = Packed(shard, shard.own_numbers(places)), np.empty((columns + 1, len(nodes), len(places)))
        for k, kernel in enumerate(tabulated):
            own.whitened(kernel, values[:, k])
        values[:-1] *= np.exp(levels / 2)[:, None]
        values[-1] -= levels[:, None]
        values[:, 1:] -= values[:, :1]
        rows = values[:-1].reshape(size, -1)
        return values[-1].sum(axis=1), products(rows, rows, lower=True)

    def terms() -> Iterator[Term]:  # a few at a time, since each is as large as the total
        chunks = range(len(shard.chunk_leaves))
        for group in spans(len(chunks), _CHUNKS_AT_ONCE):
            yield from parallel_map(add, chunks[group])

    return subtotals(zip(shard.chunk_leaves, terms(), strict=True))
