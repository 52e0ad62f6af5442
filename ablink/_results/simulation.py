"""Simulates Gaussian random fields by Vecchia's approximation, unconditionally and given data.

In max-min order, each site's value is kriged from its earlier neighbours', and gets an independent normal error with
the kriging variance.
"""

from collections.abc import Iterator

import numpy as np

from ablink._covariance.kernel import Kernel
from ablink._data.frame import Frame
from ablink._data.places import inverse_permutation, position_ranks
from ablink._data.sites import Panel, panels_of
from ablink._results.predictor import Predictor, Targets, compact_neighbors
from ablink._support.limits import check_memory, check_neighbors
from ablink._support.threads import spans
from ablink._vecchia.kriging import JITTER, krige
from ablink._vecchia.neighbors import neighbor_search
from ablink.kernels.sparse import propagate

_CHUNK = 16384  # sites whose kriging weights are held at once
_DRAWS_AT_ONCE = 64  # conditional draws in one batch


class FieldSimulator:
    """Draws the noise-free field at some points, which may repeat. `guide` is the covariance that chooses neighbours.

    Vecchia's approximation is far more accurate for a single term with no nugget, when the order and neighbours follow
    that term's own anisotropic distance. So each term is drawn separately and the draws are summed. Callers add the
    nugget afterwards.
    """

    def __init__(self, frame: Frame, points: np.ndarray, replicates: np.ndarray, m: int, guide: Kernel | None) -> None:
        index = position_ranks(points, within=replicates)
        distinct = np.unique(index, return_index=True)[1]
        check_neighbors(min(m, len(distinct)), len(distinct))
        self._panels, sorting = panels_of(frame, points[distinct], replicates[distinct], m)
        self._rows, self._count = inverse_permutation(sorting)[index], len(distinct)
        self._by_term = (
            [
                [
                    panel._replace(sites=panel.sites.reordered_by(neighbor_search(panel.sites, guide.term(k, 1, 0)), m))
                    for panel in self._panels
                ]
                for k in range(len(guide.sills))
            ]
            if guide
            else None
        )

    def draw(self, kernel: Kernel, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `count` independent fields with mean 0 and no nugget, (points, count)."""
        fields = np.zeros((self._count, count))
        for k, sill in enumerate(kernel.sills.tolist()):
            for panel in self._by_term[k] if self._by_term else self._panels:
                fields[panel.span] += sill**0.5 * _unit_field(panel, kernel.term(k, 1 - JITTER, JITTER), count, rng)
        return fields[self._rows]


def _unit_field(panel: Panel, kernel: Kernel, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` draws of one term with variance 1 at a panel's places, (places, count)."""
    sites = panel.sites
    fields = np.empty((sites.n, panel.copies * count))
    for chunk in spans(sites.n, _CHUNK):
        rows = sites.order[chunk]
        neighbors = sites.neighbors[rows]
        kriged = krige(sites.points, np.empty((sites.n, 0)), sites.points[rows], neighbors, kernel, keep_weights=True)
        fields[rows] = np.sqrt(np.maximum(kriged.variances, 0))[:, None] * rng.normal(size=(len(rows), fields.shape[1]))
        propagate(rows, neighbors, kriged.weights, fields)
    return fields.reshape(-1, count)


class ConditionalSimulation:
    """A conditional draw is the kriged data, plus the kriging error of an unconditional field.

    The draws' mean therefore equals the kriging prediction from m neighbours. The unconditional field is needed only at
    the new sites (targets), and at the observed places or groups (sources) that are their neighbours. `source_ids`
    lists those sources, and the simulator `fields` draws at those sources followed by the targets.
    """

    def __init__(self, predictor: Predictor, targets: Targets, draws: int) -> None:
        count, m, self._draws = len(targets.points), predictor.m, draws
        size = 8 * count * (2 * draws + 3 * m + 6 * min(draws, _DRAWS_AT_ONCE))
        check_memory(size, f"{draws:,} draws at {count:,} sites", "ask for fewer at a time")
        self.source_ids, self.neighbors = compact_neighbors(predictor.neighbors(targets))
        points = np.concatenate([predictor.sources.points[self.source_ids], targets.points])
        codes = np.append(predictor.sources.replicates[self.source_ids], targets.replicates)
        self.fields = FieldSimulator(predictor.frame, points, codes, min(len(points), max(m, 60)), predictor.guide)

    def batches_by_component(self, components: int, rng: np.random.Generator) -> Iterator[tuple[int, list[np.ndarray]]]:
        """Assign the draws to the components, as evenly as possible and in a random order of components.

        `components` is their number. For each component that gets any draws, yield its index and a list of batches,
        each of which is an array of its draws' indices.
        """
        owners = rng.permutation(components)[np.arange(self._draws) % components]
        for k in np.unique(owners).tolist():
            draws = np.flatnonzero(owners == k)
            yield k, [draws[batch] for batch in spans(len(draws), _DRAWS_AT_ONCE)]

    def kriging_errors(self, fields: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return each simulated field's value at the targets minus its kriging prediction there, (draws, targets).

        `fields` has a column for each draw, with rows for `source_ids` and then for the targets, and is overwritten.
        `weights` (targets, m) holds the kriging weights.
        """
        fields[: len(self.source_ids)] *= -1
        propagate(np.arange(len(self.source_ids), len(fields), dtype=np.int32), self.neighbors, weights, fields)
        return fields[len(self.source_ids) :].T
