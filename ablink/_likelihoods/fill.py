"""Fill-in for the incomplete Cholesky factor of a field's posterior precision, where Vecchia's pattern is too sparse.

Two neighbours of the same place are linked in the posterior precision, but the factor has an entry for that link only
if one of the two is a neighbour of the other. That nearly always holds among nearest neighbours. It often fails for a
sum of terms with time or height, whose neighbours lie along several directions. Without further entries, called
fill-in, the factor of such a model would break down for a smooth field.
"""

import numpy as np

from ablink._data.places import inverse_permutation
from ablink._likelihoods.structure import VecchiaStructure
from ablink._vecchia.kriging import krige

_MOST = 60  # further neighbours for one place
_GUIDE_NUGGET = 1e-3  # as a share of the sill; with none, a smooth guide's weights would be wild


def _importance(structure: VecchiaStructure, neighbors: np.ndarray) -> np.ndarray:
    """Return each neighbour's absolute kriging weight under the guide, (places, m). With no guide, all count alike."""
    if (kernel := structure.guiding_kernel()) is None:
        return np.ones(neighbors.shape)
    points = structure.points_of(np.arange(len(neighbors)))
    kernel = kernel._replace(nugget=_GUIDE_NUGGET * kernel.sills.sum())
    kriged = krige(points, np.empty((len(neighbors), 0)), points, neighbors, kernel, keep_weights=True)
    return np.abs(kriged.weights) + 1e-9


def fill_in_neighbors(structure: VecchiaStructure, neighbors: np.ndarray) -> np.ndarray:
    """Return further neighbours for each place, as an array (places, at most `_MOST`) that is padded with -1.

    The candidates for place i are the earlier places j that are not yet among its `neighbors`. Each is scored by the
    product of the absolute kriging weights of i and j, summed over the places that have both as neighbours, and the
    highest scores are kept. For a model that needs no fill-in, the array has no columns.
    """
    count, is_dense = len(neighbors), structure.m >= structure.most_sites - 1
    if len(structure.covariance.terms) == 1 or not structure.frame.separate_axes or is_dense:
        return np.empty((count, 0), np.int32)
    from scipy.sparse import csr_array

    is_neighbor, ranks = neighbors >= 0, inverse_permutation(structure.places_by_rank())
    links = np.nonzero(is_neighbor)[0], neighbors[is_neighbor]
    weights = csr_array((_importance(structure, neighbors)[is_neighbor], links), (count, count))
    joint_weights = (weights.T @ weights).tocsr()
    pairs = (joint_weights - joint_weights.multiply(weights.astype(bool))).tocoo()
    earlier = (ranks[pairs.col] < ranks[pairs.row]) & (pairs.data > 0)
    rows, columns, strengths = pairs.row[earlier], pairs.col[earlier], pairs.data[earlier].astype(np.float32)
    order = np.lexsort((columns, -strengths, rows))  # in single precision, so that rounding breaks no tie
    rows, columns = rows[order], columns[order]
    slots = np.arange(len(rows)) - rows.searchsorted(rows)
    kept = slots < _MOST
    fill_in = np.full((count, slots[kept].max(initial=-1) + 1), -1, np.int32)
    fill_in[rows[kept], slots[kept]] = columns[kept]
    return fill_in
