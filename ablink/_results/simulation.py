"""Random fields, unconditional and given data."""

import numpy as np

from ablink._covariance.kernel import Kernel
from ablink._data.frame import Frame
from ablink._data.places import inverse_permutation, position_ranks
from ablink._data.sites import Panel, panels_of
from ablink._engines.kriging import JITTER, krige
from ablink._engines.neighbors import search_for
from ablink._results.predictor import Predictor, Targets
from ablink._support.limits import check_memory, check_neighbors
from ablink._support.threads import spans
from ablink.kernels.sparse import propagate

_CHUNK = 16384
_DRAWS_AT_ONCE = 64


class Fields:
    """Draws the latent field at some points, which may repeat. `guide` is as for `search_for`.

    Vecchia's approximation is far closer for one term in its own metric, and without the nugget. So the terms are
    drawn apart, and callers add the nugget afterwards.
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
                    own._replace(sites=own.sites.searched(search_for(own.sites, guide.term(k, 1, 0)), m))
                    for own in self._panels
                ]
                for k in range(len(guide.sills))
            ]
            if guide
            else None
        )

    def draw(self, kernel: Kernel, count: int, rng: np.random.Generator) -> np.ndarray:
        """(points, count)."""
        fields = np.zeros((self._count, count))
        for k, sill in enumerate(kernel.sills.tolist()):
            for panel in self._by_term[k] if self._by_term else self._panels:
                fields[panel.span] += sill**0.5 * _unit_field(panel, kernel.term(k, 1 - JITTER, JITTER), count, rng)
        return fields[self._rows]


def _unit_field(panel: Panel, kernel: Kernel, count: int, rng: np.random.Generator) -> np.ndarray:
    sites = panel.sites
    fields = np.empty((sites.n, panel.copies * count))
    for chunk in spans(sites.n, _CHUNK):
        rows = sites.order[chunk]
        neighbors = sites.neighbors[rows]
        kriged = krige(sites.points, np.empty((sites.n, 0)), sites.points[rows], neighbors, kernel, keep_weights=True)
        fields[rows] = np.sqrt(np.maximum(kriged.variances, 0))[:, None] * rng.normal(size=(len(rows), fields.shape[1]))
        propagate(rows, neighbors, kriged.weights, fields)
    return fields.reshape(-1, count)


def simulate_given(
    predictor: Predictor, targets: Targets, draws: int, latent: bool, rng: np.random.Generator
) -> np.ndarray:
    """Conditional draws (draws, targets): the kriged data, plus the kriging error of an unconditional field.

    Their mean is therefore that of a prediction from m neighbours, and only the data that are some target's
    neighbours are simulated.
    """
    count, m = len(targets.points), predictor.m
    size = 8 * count * (draws + 3 * m + 6 * min(draws, _DRAWS_AT_ONCE))
    check_memory(size, f"{draws:,} draws at {count:,} sites", "ask for fewer at a time")
    result = np.empty((draws, count))
    used, nearby = predictor.nearby(targets).used()
    points, codes = (
        np.concatenate([nearby.points, targets.points]),
        np.append(predictor.replicates[used], targets.replicates),
    )
    fields = Fields(predictor.frame, points, codes, min(len(points), max(m, 60)), predictor.guide)
    target_rows = np.arange(len(used), len(points), dtype=np.int32)

    turns = rng.permutation(len(predictor.components))[np.arange(draws) % len(predictor.components)]
    for k in np.unique(turns):
        component, kernel = predictor.components[k], predictor.kernels[k]
        kriged = nearby.krige(targets.points, kernel, keep_weights=True)
        kriged.values[:, : len(component.beta)] -= targets.design
        mean, beta_effects = component.residuals(kriged.values), component.beta_spread(kriged.values)
        noise = np.broadcast_to(nearby.readings.pooled(kernel.nugget).noise.at(slice(None)), len(used))
        noise_sds = np.sqrt(noise if latent else np.append(noise, kernel.nugget + targets.noise / component.sigma2))
        own = np.flatnonzero(turns == k)
        for batch in spans(len(own), _DRAWS_AT_ONCE):
            errors = fields.draw(kernel, len(own[batch]), rng)
            errors[: len(noise_sds)] += noise_sds[:, None] * rng.normal(size=(len(noise_sds), errors.shape[1]))
            errors[: len(used)] *= -1
            propagate(target_rows, nearby.neighbors, kriged.weights, errors)
            shifts = np.einsum("ij,dj->di", beta_effects, rng.normal(size=(errors.shape[1], len(component.beta))))
            standard = mean + shifts + component.sigma2**0.5 * errors[len(used) :].T
            result[own[batch]] = predictor.in_user_units(targets.design, standard)
    return result
