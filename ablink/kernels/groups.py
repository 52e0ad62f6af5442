"""Builds nested groups of nearby points, and finds groups that are fine near a target and coarse far from it.

That is the opening rule of Barnes and Hut (Nature 324, 1986). Of n points, group i < n is point i alone, and group
n + j is the union of the two groups in `children[j]`. The last group holds all the points.
"""

import numpy as np

from ablink.kernels.heap import pop, push, push_and_pop
from ablink.kernels.jit import helper, kernel
from ablink.kernels.tree import Axes, Position, box_distance2, position

_GROUP_BITS = 32  # the low bits of a heap's item, which hold the group; the high bits hold its priority


@kernel
def merge_groups(
    order: np.ndarray, nearest_earlier: np.ndarray, axes: Axes, children: np.ndarray, centres: np.ndarray,
    boxes: np.ndarray, scatters: np.ndarray,
) -> None:  # fmt: skip
    """Build the nested groups, by merging the points in the reverse of their max-min `order`.

    Each point starts as a group, and in its turn its group joins that of its `nearest_earlier` point. On entry, the
    first n rows of `centres` hold the points. This fills the other rows with the merged groups' centroids, and fills
    `children`, the groups' bounding `boxes` (laid out as in `tree.py`), and `scatters`: the mean squared distance of
    each group's points from its centroid.
    """
    count = order.shape[0]
    latest, sizes = np.empty(count, np.int32), np.empty(2 * count - 1)
    for point in range(count):
        latest[point], sizes[point], scatters[point] = point, 1.0, 0.0
        for axis in range(len(axes)):
            boxes[point, 2 * axis] = boxes[point, 2 * axis + 1] = centres[point, axis]
    for merger in range(count - 1):
        group, point = count + merger, order[count - 1 - merger]
        a, b = latest[nearest_earlier[point]], latest[point]
        children[merger, 0], children[merger, 1], latest[nearest_earlier[point]] = a, b, group
        sizes[group] = sizes[a] + sizes[b]
        share, square = sizes[b] / sizes[group], 0.0
        for axis in range(len(axes)):
            step = centres[b, axis] - centres[a, axis]
            centres[group, axis], square = centres[a, axis] + share * step, square + step * step
            boxes[group, 2 * axis] = min(boxes[a, 2 * axis], boxes[b, 2 * axis])
            boxes[group, 2 * axis + 1] = max(boxes[a, 2 * axis + 1], boxes[b, 2 * axis + 1])
        scatters[group] = (1 - share) * scatters[a] + share * scatters[b] + share * (1 - share) * square


@helper
def _entry(priority: float, group: int) -> int:
    """Pack a priority and a group into one integer for a heap, which then orders them by priority.

    Single precision keeps tied priorities tied when the units of the coordinates change.
    """
    return (int(np.float32(priority).view(np.int32)) << _GROUP_BITS) + group


@helper
def _group_of(entry: int) -> int:
    return entry & ((1 << _GROUP_BITS) - 1)


@helper
def _nearness(boxes: np.ndarray, group: int, target: Position, axes: Axes, tolerance: float) -> float:
    """Return 1 / d^2, where d is the distance from the target to the group's bounding box, or `tolerance` if larger."""
    return 1.0 / max(box_distance2(boxes, group, target, axes), tolerance * tolerance)


@helper
def _split_widest(children: np.ndarray, groups: np.ndarray, widths2: np.ndarray, held: int) -> int:
    """Replace the widest of `groups[:held]` by its two children, and shift the later entries along by one.

    `widths2` holds each group's squared ratio of its radius to its distance from the target; the caller must set it for
    the children. Returns the first child's position, or -1 if every group is a single point.
    """
    at, widest = -1, np.float32(-1.0)
    for j in range(held):
        if widths2[j] > widest and groups[j] > children.shape[0]:
            at, widest = j, widths2[j]
    if at >= 0:
        for j in range(held, at, -1):
            groups[j], widths2[j] = groups[j - 1], widths2[j - 1]
        merger = groups[at] - children.shape[0] - 1
        groups[at], groups[at + 1] = children[merger, 0], children[merger, 1]
    return at


@kernel
def nearest_groups(
    children: np.ndarray, boxes: np.ndarray, scatters: np.ndarray, axes: Axes, tolerance: float, widths: np.ndarray,
    targets: np.ndarray, neighbors: np.ndarray,
) -> None:  # fmt: skip
    """Fill `neighbors` (targets, m) with disjoint groups, roughly the nearest first, and pad it with -1.

    A group's width is its RMS radius divided by its distance from the target. The search takes the nearest group that
    is no wider than `widths[0]`, then the nearest remaining one that is no wider than `widths[1]`, and so on. After the
    last of `widths`, and until it has m groups, it splits the widest group that it has taken; if all are single points,
    it takes the next nearest group. `children`, `boxes` and `scatters` come from `merge_groups`.
    """
    count, m, least = children.shape[0] + 1, neighbors.shape[1], widths.shape[0]
    unseen, widths2 = np.empty(count, np.int64), np.empty(m, np.float32)
    for i in range(targets.shape[0]):
        target, unseen[0], waiting, held = position(targets, i, axes), 2 * count - 2, 1, 0
        groups = neighbors[i]
        while held < m:
            at = _split_widest(children, groups, widths2, held) if held >= least or waiting == 0 else -1
            if at >= 0:
                for j in range(at, at + 2):
                    widths2[j] = scatters[groups[j]] * _nearness(boxes, groups[j], target, axes, tolerance)
            elif waiting > 0:
                group = _group_of(pop(unseen, waiting))
                nearness, waiting = _nearness(boxes, group, target, axes, tolerance), waiting - 1
                while scatters[group] * nearness > widths[min(held, least - 1)] ** 2:
                    a, b = children[group - count, 0], children[group - count, 1]
                    first = _entry(_nearness(boxes, a, target, axes, tolerance), a)
                    second = _entry(_nearness(boxes, b, target, axes, tolerance), b)
                    push(unseen, waiting, min(first, second))
                    group, waiting = _group_of(push_and_pop(unseen, waiting + 1, max(first, second))), waiting + 1
                    nearness = _nearness(boxes, group, target, axes, tolerance)
                groups[held], widths2[held] = group, scatters[group] * nearness
            else:
                break
            held += 1
        groups[held:] = -1
