"""A Gaussian model's exact likelihood over a Dask cluster: the workers hold shards of the sites, and return sums.

A shard is a consecutive range of the sites, with the neighbours and readings that are needed to solve them.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from ablink._covariance.kernel import Kernels
from ablink._likelihoods.model import GaussianModel, SpatialModel
from ablink._likelihoods.structure import VecchiaStructure
from ablink._support.executors import check_executor, is_dask
from ablink._support.summation import ROOT, Subtotals, Summand, subtotals
from ablink._support.threads import parallel_map
from ablink._support.worker_shards import TASKS_PER_THREAD, WorkerShards
from ablink._vecchia.engine import Sums
from ablink._vecchia.shard import Shard, ShardPass

LEAST_SITES = 10_000  # with fewer, a pass takes less time than a round trip
_MOST_SHARD_SITES = 2**15  # a shard is copied several times on its way; a worker gets many small ones


@contextmanager
def shard_over_workers(model: SpatialModel, executor: Any) -> Iterator[tuple[SpatialModel, Any]]:
    """Spread a large Gaussian model's sites over Dask workers, for the duration of a `with` block.

    Yields the model to use, and the executor on which to run MCMC chains. With a Dask executor and a Gaussian model of
    at least `LEAST_SITES` sites, these are a `ShardedModel` and None, and the workers release their shards on exit.
    Otherwise `model` and `executor` are yielded unchanged.
    """
    check_executor(executor)
    if not (is_dask(executor) and isinstance(model, GaussianModel) and model.structure.site_count >= LEAST_SITES):
        yield model, executor
        return
    whole = model.as_shard()
    worker_shards = WorkerShards(executor, partial(shard_runs, whole), whole.cut)
    sharded = ShardedModel(model, worker_shards)
    try:
        yield sharded, None
    finally:
        worker_shards.release()
        if model.pilot is None:
            model.pilot = sharded.pilot


def shard_runs(whole: Shard, threads: list[int]) -> list[slice]:
    """Decide how to split the sites of `whole` into shards, and return a slice of the engine's tasks for each shard.

    `threads` has each worker's number of threads. Each thread gets equally many shards, where the sites allow that.
    """
    sites = sum(panel.sites.n for panel in whole.panels)
    fewest = len(threads) * max(threads) * TASKS_PER_THREAD
    return whole.split(fewest * math.ceil(sites / (fewest * _MOST_SHARD_SITES)))


class ShardedModel(GaussianModel):
    """A Gaussian model whose exact likelihood and derivatives are summed over its sites by Dask workers.

    Network engines still run in this process, as do the models that `on` returns for other neighbours or terms.
    """

    def __init__(self, model: GaussianModel, worker_shards: WorkerShards) -> None:
        vars(self).update(vars(model))
        self._local, self._shards = model, worker_shards

    def on(self, structure: VecchiaStructure) -> GaussianModel:  # type: ignore[override]
        model = self._local.on(structure)
        model.pilot = self.pilot if structure.form == self.structure.form else None
        return model

    def total(self, job: ShardPass) -> Summand:
        return _merge_subtotals(self._shards.map(partial(_over_shards, job)))[ROOT]

    def _one_by_one(self, engine: str, thetas: np.ndarray) -> Sums:
        if self.structure.engines[engine] is not self.structure.exact or len(thetas) == 0:
            return super()._one_by_one(engine, thetas)
        log_determinants, grams = self.total(partial(_likelihood_sums, thetas))
        return log_determinants, grams

    def _slope_sums(self, theta: np.ndarray) -> Summand:
        return self.total(partial(_slope_sums, theta))


def _merge_subtotals(parts: Iterable[Subtotals]) -> Subtotals:
    """Merge partial sums along the fixed summation tree, so that the result does not depend on the shards."""
    with np.errstate(invalid="ignore", over="ignore"):  # a singular model's sums mean nothing
        return subtotals(chain.from_iterable(part.items() for part in parts))


def _over_shards(job: ShardPass, shards: list[Shard]) -> Subtotals:
    return _merge_subtotals(map(job, shards))


def _likelihood_sums(thetas: np.ndarray, shard: Shard) -> Subtotals:
    """Return a shard's part of the log-determinants and Gram matrices, with the thetas along their first axis."""
    engine, kernels = shard.engine, Kernels(shard.engine.covariance, thetas)

    def evaluate(index: int) -> Subtotals:
        terms = engine.task_sums(thetas[index], kernels.tabulated(index, *engine.distance_range), shard.readings)
        return subtotals(zip(shard.task_leaves, terms, strict=True))

    per_theta = parallel_map(evaluate, range(len(thetas)))
    return {node: tuple(map(np.array, zip(*(sums[node] for sums in per_theta), strict=True))) for node in per_theta[0]}


def _slope_sums(theta: np.ndarray, shard: Shard) -> Subtotals:
    """Return a shard's part of the sums that give the likelihood and its derivatives at `theta`."""
    return subtotals(zip(shard.task_leaves, shard.engine.task_derivatives(theta, shard.readings), strict=True))
