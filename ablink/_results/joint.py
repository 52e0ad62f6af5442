"""Joint prediction: the targets follow the data in max-min order, and each also conditions on the targets before it.

The first lie far apart, and see far around them. They pass that on to the later ones, whose own nearest
observations may all lie on one side.
"""

import numpy as np

from ablink._data.places import inverse_permutation, position_ranks
from ablink._data.sites import Sites
from ablink._engines.kriging import JITTER, Kriged, krige
from ablink._engines.neighbors import search_for
from ablink._engines.readings import Noise
from ablink._results.prediction import Prediction
from ablink._results.predictor import Predictor, Targets
from ablink._support.limits import check_memory
from ablink._support.progress import progress_bar
from ablink._support.threads import parallel_map, spans
from ablink.kernels.sparse import marginal_variances, propagate

_SMALL_COEFFICIENT = 3e-3
_VARIANCES_PER_TASK = 2048


def _sequence(
    predictor: Predictor, data: np.ndarray, codes: np.ndarray, targets: Targets
) -> tuple[np.ndarray, np.ndarray]:
    """The targets' order, and in that order their neighbours among the `data` points and then the ordered targets."""
    orders, found, done = [], [], 0
    for code, rows in predictor.by_replicate(targets.replicates):
        places = np.flatnonzero(codes == code)
        sites = Sites(predictor.frame, np.concatenate([data[places], targets.points[rows]]), predictor.m)
        search = search_for(sites, predictor.guide)
        # By distance from the data, targets at the sites would all tie, and be taken in a sweep that extrapolates.
        own = Sites(predictor.frame, targets.points[rows], predictor.m)
        order = sites.positions[len(places) + own.rows[search_for(own, predictor.guide).maxmin_order()]]
        ranks, numbers = np.zeros(sites.n, np.int32), np.full(sites.n + 1, -1, np.int32)
        ranks[order] = 1 + np.arange(len(order))
        numbers[sites.positions[: len(places)]], numbers[order] = places, len(data) + done + np.arange(len(order))
        orders.append(rows[sites.rows[order] - len(places)])
        found.append(numbers[search.nearest_earlier(ranks, predictor.m, order)])
        done += len(order)
    return np.concatenate(orders), np.concatenate(found)


def _variances(earlier: np.ndarray, weights: np.ndarray, innovations: np.ndarray) -> np.ndarray:
    variances = np.empty(len(innovations))
    parallel_map(
        lambda span: marginal_variances(earlier, weights, innovations, _SMALL_COEFFICIENT, span.start, variances[span]),
        spans(len(variances), _VARIANCES_PER_TASK),
    )
    return variances


def predict_jointly(predictor: Predictor, task: tuple[Targets, bool, bool]) -> Prediction:
    """The task is the targets, `latent` and `progress`."""
    (targets, latent, progress), m = task, predictor.m
    components, count = predictor.plan[0].solved, len(targets.points)
    size = count * (24 * m + 16 * len(components) * (targets.design.shape[1] + 4))
    check_memory(size, f"a joint prediction of {count:,} sites", "split the region, or lower m")
    index = position_ranks(targets.points, within=targets.replicates)
    distinct = targets.take(np.unique(index, return_index=True)[1])
    used, nearby = predictor.nearby(distinct).used()
    order, neighbors = _sequence(predictor, nearby.points, predictor.replicates[used], distinct)
    index, count = inverse_permutation(order)[index], len(order)
    points, rows = (
        np.concatenate([nearby.points, distinct.points[order]]),
        np.arange(count, dtype=np.int32) + np.int32(len(used)),
    )
    earlier, results = neighbors - np.int32(len(used)), []
    with progress_bar(progress, len(components), "Predicting", "draw", delay=1) as bar:
        for kernel in (predictor.kernels[k] for k in components):
            means, noise = nearby.readings.pooled(kernel.nugget)
            own = np.append(
                np.broadcast_to(noise.at(slice(None)), len(used)), np.full(count, JITTER * kernel.sills.sum())
            )
            nothing, noise = np.empty((len(points), 0)), Noise(0.0, 1.0, own)
            kriged = krige(
                points, nothing, points[len(used) :], neighbors, kernel, noise, np.zeros(1), keep_weights=True
            )
            values = np.concatenate([means, np.zeros((count, means.shape[1]))])
            propagate(rows, neighbors, kriged.weights, values)
            variances = _variances(earlier, kriged.weights, np.maximum(kriged.variances, 0))
            results.append(Kriged(values[len(used) :][index], variances[index], nothing, False))
            bar.update()
    return predictor.prediction(predictor.mixed(predictor.solved(results, targets, components), targets, latent))
