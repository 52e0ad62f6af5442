"""Detects sites that lie in strings, such as stations over time, drill holes and tracks, and groups those sites.

For a new site between strings, the nearest observed sites all belong to the closest string, and so say nothing about
the other strings. Using groups of sites as neighbours lets a prediction reach further.
"""

import numpy as np

from ablink._data.places import inverse_permutation
from ablink._data.tree import Tree
from ablink._support.threads import parallel_map, spans
from ablink.kernels.groups import merge_groups, nearest_groups

_SAMPLED_SITES = 128  # how many sites are examined for strings
# Four times as many neighbours reach 4 times as far along a line, 2 times in a plane and 1.6 times in a volume.
_REACH_ALONG_A_STRING = 3.0
_NEIGHBOR_COUNTS = np.array([2, 4, 8])  # the reach of each of these counts is compared with that of four times as many
# Neighbours lie on a line if their variance across it is below this share of that along it; and there are strings if
# more than this share of the sites have such neighbours.
_LINE_THINNESS, _SHARE_ON_LINES = 0.01, 0.1
# The `widths` of `nearest_groups` rise slowly from 0, so that the edge of a gap in a string is seen in full. Of the
# rules tried on simulated surveys, this one brought kriging closest to the dense answer.
_WIDEST_GROUP, _SHARE_BEFORE_SPLITTING = 0.28, 0.9


def _sampled_offsets(tree: Tree, count: int) -> np.ndarray:
    """Return the vectors from each of a random sample of the tree's points to its `count` nearest neighbours.

    The result is (sample, 1 + count, axes), since each point's zero offset to itself comes first.
    """
    rows = np.random.default_rng(0).integers(len(tree.points), size=_SAMPLED_SITES)
    sample = tree.points[inverse_permutation(tree.labels)[rows]]
    return (tree.points[tree.nearest(sample, count + 1)] - sample[:, None])[:, :, : tree.axes]


def string_direction(tree: Tree) -> np.ndarray:
    """Return the unit vector along which points most often have their nearest neighbour."""
    steps = _sampled_offsets(tree, 1)[:, 1]
    steps /= np.linalg.norm(steps, axis=1, keepdims=True) + tree.tolerance
    return np.linalg.eigh(np.einsum("ia,ib->ab", steps, steps))[1][:, -1]


def lie_in_strings(tree: Tree, plane: slice) -> bool:
    """Whether the sites lie in strings, judged from the 32 nearest neighbours of each of a sample of sites.

    Any of three signs suffices. The distance to the k-th neighbour typically grows with k about as fast as on a line,
    or faster, as at the edge of a clump. Or a typical site has a neighbour at the same horizontal position, as a
    station or a drill hole does; `plane` is the slice of axes other than time and height. Or more than a tenth of the
    sites have neighbours that lie almost exactly on a line.
    """
    most = 4 * _NEIGHBOR_COUNTS[-1]
    if tree.axes == 1 or len(tree.points) <= most:
        return False
    offsets = _sampled_offsets(tree, most)
    distances = np.linalg.norm(offsets, axis=2) + tree.tolerance
    reaches = np.median(distances[:, 4 * _NEIGHBOR_COUNTS] / distances[:, _NEIGHBOR_COUNTS], axis=0)
    to_the_next_station = np.linalg.norm(offsets[:, 1:, plane], axis=2).min(axis=1)
    close = offsets[:, : most // 2]
    *_, across, along = np.linalg.eigvalsh(np.einsum("ika,ikb->iab", close, close)).T
    return bool(
        reaches.max() > _REACH_ALONG_A_STRING
        or np.median(to_the_next_station) <= tree.tolerance
        or np.mean(across < _LINE_THINNESS * along) > _SHARE_ON_LINES
    )


class Groups:
    """Nested groups of a tree's n points. Group i < n is point i alone, and group n + j joins two `children[j]`.

    Attributes:
        leaders: For each group, the one of its points that comes first in max-min order.
    """

    def __init__(self, tree: Tree) -> None:
        count, order = len(tree.points), tree.maxmin_order()
        nearest_earlier = tree.nearest_earlier(inverse_permutation(order), 1)(slice(None))[:, 0]
        centres = np.pad(tree.points, ((0, count - 1), (0, 0)))
        self.children = np.empty((count - 1, 2), np.int32)
        self._boxes, self._scatters = np.empty((len(centres), 2 * len(tree.padded_axes))), np.empty(len(centres))
        merge_groups(order, nearest_earlier, tree.padded_axes, self.children, centres, self._boxes, self._scatters)
        self.leaders = np.concatenate([np.arange(count, dtype=np.int32), nearest_earlier[order[:0:-1]]])
        self._tree = tree

    def nearest(self, queries: np.ndarray, m: int) -> np.ndarray:
        """Return the indices of m disjoint groups around each query point, (queries, m), padded with -1.

        The nearest groups are single points, and groups are allowed to be wider the farther they lie from the query.
        """
        tree, groups = self._tree, np.empty((len(queries), m), np.int32)
        widths = np.minimum((np.arange(_SHARE_BEFORE_SPLITTING * m) / m) ** 2, _WIDEST_GROUP)
        index = self.children, self._boxes, self._scatters, tree.padded_axes, tree.tolerance, widths
        padded = tree.padded(queries)
        parallel_map(lambda span: nearest_groups(*index, padded[span], groups[span]), spans(len(queries), 1024))
        return groups
