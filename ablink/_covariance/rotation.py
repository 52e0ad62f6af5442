"""The shape of a rotated term: its ratios and angles, and coordinates for them that have no wrap.

A shape is a row (ratio, angle) in 2-D, and (ratio, angle, ratio_z, dip, roll) in 3-D, with angles in degrees. Its
log is the symmetric matrix that has the shape's axes, and minus the logs of their lengths. Without its trace, that
matrix is a smooth function of the covariance, even where the shape is round and its angles mean nothing.
"""

import functools
from itertools import combinations

import numpy as np

STEMS = {2: ("ratio", "angle"), 3: ("ratio", "angle", "ratio_z", "dip", "roll")}


def _dimensions(shapes: np.ndarray) -> int:
    return 2 if shapes.shape[1] == 2 else 3


def _level_axes(angle: np.ndarray, dip: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The long axis, and the other two before any roll."""
    long = np.column_stack([np.sin(angle) * np.cos(dip), np.cos(angle) * np.cos(dip), np.sin(dip)])
    level = np.column_stack([-np.cos(angle), np.sin(angle), 0 * angle])
    return long, level, np.cross(long, level)


def axes(shapes: np.ndarray) -> np.ndarray:
    """(shapes, axis, component), the long axis first."""
    angle = np.radians(shapes[:, 1])
    if _dimensions(shapes) == 2:
        sin, cos = np.sin(angle), np.cos(angle)
        return np.column_stack([sin, cos, -cos, sin]).reshape(-1, 2, 2)
    long, level, upright = _level_axes(angle, np.radians(shapes[:, 3]))
    roll = np.radians(shapes[:, 4:])
    return np.stack(
        [long, level * np.cos(roll) + upright * np.sin(roll), upright * np.cos(roll) - level * np.sin(roll)], 1
    )


def lengths(shapes: np.ndarray) -> np.ndarray:
    """Of those axes, with the long one as 1."""
    return np.column_stack([np.ones(len(shapes)), shapes[:, 0:3:2]])


def wrapped(shapes: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The same shapes, with the angle and any roll within 90 degrees of `centre`'s, and any dip within 90 of 0."""
    shapes = shapes.copy()
    solid = _dimensions(shapes) == 3
    if solid:  # a dip of 180 degrees more points along the same line, upside down
        turns = np.rint(shapes[:, 3] / 180)
        shapes[:, 3] -= 180 * turns
        shapes[:, 4] *= 1 - 2 * (turns % 2)
    turns = np.floor((shapes[:, 1] - centre[1]) / 180 + 0.5)
    shapes[:, 1] -= 180 * turns
    if solid:  # seen from its other end, an axis dips and rolls the other way
        shapes[:, 3:] *= 1 - 2 * (turns[:, None] % 2)
        shapes[:, 4] -= 180 * np.floor((shapes[:, 4] - centre[4]) / 180 + 0.5)
    return shapes


def folded(shapes: np.ndarray, sort: bool = True) -> np.ndarray:
    """In the one form that results take. With `sort`, ratio_z is the smaller ratio."""
    shapes = shapes.copy()
    if sort and _dimensions(shapes) == 3:
        shapes[:, 4] += 90 * (shapes[:, 2] > shapes[:, 0])
        shapes[:, [2, 0]] = np.sort(shapes[:, [2, 0]], axis=1)
    return wrapped(shapes, np.array([0, 90, 0, 0, 0]))


def unwrapped(shapes: np.ndarray) -> np.ndarray:
    """Draws of a shape, moved to lie around their circular mean, so that plain statistics describe them."""

    def mean(degrees: np.ndarray) -> float:
        return float(np.degrees(np.angle(np.exp(2j * np.radians(degrees)).sum())) / 2)

    centre = np.array([0, mean(shapes[:, 1]) % 180, 0, 0, 0])
    if _dimensions(shapes) == 3:
        centre[4] = mean(wrapped(shapes, centre)[:, 4])
    return wrapped(shapes, centre)


@functools.cache
def _traceless_basis(dimensions: int) -> np.ndarray:
    unit = np.eye(dimensions)
    diagonals = [np.diag([1.0] * k + [-k] + [0] * (dimensions - k - 1)) for k in range(1, dimensions)]
    crosses = [np.outer(a, b) + np.outer(b, a) for a, b in combinations(unit, 2)]
    return np.array([matrix / np.linalg.norm(matrix) for matrix in diagonals + crosses])


def to_logs(shapes: np.ndarray) -> np.ndarray:
    turned = axes(shapes)
    matrices = np.einsum("ta,tai,taj->tij", -np.log(lengths(shapes)), turned, turned)
    return np.einsum("tij,kij->tk", matrices, _traceless_basis(_dimensions(shapes)))


def from_logs(logs: np.ndarray) -> np.ndarray:
    shortness, vectors = np.linalg.eigh(np.einsum("tk,kij->tij", logs, _traceless_basis(_dimensions(logs))))
    ratios, long = np.exp(shortness[:, :1] - shortness[:, 1:]), vectors[:, :, 0]
    angle = np.arctan2(long[:, 0], long[:, 1])
    if _dimensions(logs) == 2:
        return folded(np.column_stack([ratios, np.degrees(angle)]))
    dip = np.arctan2(long[:, 2], np.hypot(long[:, 0], long[:, 1]))
    _, level, upright = _level_axes(angle, dip)
    roll = np.arctan2(*(np.einsum("ti,ti->t", vectors[:, :, 1], axis) for axis in (upright, level)))
    return folded(np.column_stack([ratios[:, 0], np.degrees(angle), ratios[:, 1], np.degrees(dip), np.degrees(roll)]))
