"""The exact Vecchia log-determinant and whitened Gram matrix, at many thetas together.

The places are first "packed": each distinct pair among a place and its neighbours is numbered, so that all the thetas
share the look-ups of those pairs. Packing costs a few solves, so it pays only for a large batch, or for a model that is
small enough to stay packed.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ablink._covariance.kernel import Batch
from ablink._likelihoods.structure import VecchiaStructure
from ablink._support.summation import Subtotals, Summand, total
from ablink._support.threads import parallel_map, spans
from ablink._vecchia.engine import Sums
from ablink._vecchia.packed import PackedPlaces, kernel_batches
from ablink._vecchia.shard import Shard, ShardPass

_MOST_KEPT_PAIRS = 2**21  # pairs of neighbours, over all places, that may stay packed in memory
# How many thetas repay the packing of one term; a sum has more look-ups to share.
_LEAST_THETAS, _LEAST_THETAS_IF_KEPT = 40, 4
_THETAS_PER_PASS, _THETAS_PER_TASK = 128, 16  # for a pass that packs anew, and for a thread's task on kept places
_MOST_COLUMNS, _MOST_NEIGHBORS = 16, 150  # limits on batching; the columns are the covariates and the response


def can_keep_packed(structure: VecchiaStructure) -> bool:
    """Whether the numbered pairs of neighbours (`PackedSites`) are few enough to keep in memory between calls."""
    return len(structure.places.starts) * min(structure.m, structure.most_sites) ** 2 / 2 <= _MOST_KEPT_PAIRS


def can_pack(structure: VecchiaStructure) -> bool:
    """Whether the sites have few enough neighbours to be packed. With more, a packed site takes too much memory."""
    return min(structure.m, structure.most_sites) <= _MOST_NEIGHBORS


def batching_pays(structure: VecchiaStructure, columns: int, theta_count: int) -> bool:
    """Whether a batch of so many thetas is quicker than solving them one by one.

    `columns` counts the covariates and the response. Replicates that share their solves, a sample of the sites and many
    covariates are all quicker theta by theta.
    """
    if theta_count < 2:
        return False
    if structure.site_count < len(structure.places.starts) or structure.exact.scale_up != 1 or columns > _MOST_COLUMNS:
        return False
    least_thetas = (
        _LEAST_THETAS_IF_KEPT if can_keep_packed(structure) else _LEAST_THETAS / len(structure.covariance.terms) ** 2
    )
    return can_pack(structure) and theta_count >= least_thetas


def _packed_sums(packed: PackedPlaces | None, kernel_batches: list[Batch]) -> Summand:
    """Return some packed places' log-determinants (thetas,) and Gram matrices (thetas, columns, columns).

    They are NaN for a theta that is singular.
    """
    assert packed is not None
    whitened = packed.whitened(kernel_batches)
    return whitened[:, -1].sum(axis=1), np.einsum("tas,tbs->tab", whitened[:, :-1], whitened[:, :-1])


def _shard_sums(thetas: np.ndarray, shard: Shard) -> Subtotals:
    """Pack a shard chunk by chunk, and return its sums. This is a pass for `GaussianModel.total`."""
    tabulated = kernel_batches(shard.engine.covariance, thetas, shard.engine.distance_range)
    return shard.over_chunks(
        lambda chunk: _packed_sums(shard.packed(chunk), tabulated), len(thetas) * shard.readings.columns**2
    )


class PackedSites:
    """A small model's places, packed once. A call returns the log-determinants and Gram matrices at some thetas."""

    def __init__(self, whole: Shard) -> None:
        self._engine, self._chunks = whole.engine, parallel_map(whole.packed, range(len(whole.chunk_leaves)))

    def __call__(self, thetas: np.ndarray) -> Summand:
        tabulated = kernel_batches(self._engine.covariance, thetas, self._engine.distance_range)
        return total([_packed_sums(packed, tabulated) for packed in self._chunks])


def sums(thetas: np.ndarray, packed_sites: PackedSites | None, over_all_sites: Callable[[ShardPass], Summand]) -> Sums:
    """Return the log-determinants (thetas,), infinite where singular, and the lower triangles of the Gram matrices.

    They come from `packed_sites` if those are given, or else from passes `over_all_sites` that pack the places anew.
    """
    if packed_sites:
        parts = parallel_map(packed_sites, [thetas[span] for span in spans(len(thetas), _THETAS_PER_TASK)])
    else:
        parts = [over_all_sites(partial(_shard_sums, thetas[span])) for span in spans(len(thetas), _THETAS_PER_PASS)]
    log_determinants, grams = map(np.concatenate, zip(*parts, strict=True))
    return np.where(np.isnan(log_determinants), np.inf, log_determinants), np.tril(grams)
