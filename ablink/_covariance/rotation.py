"""Geometric anisotropy: the axes of a rotated term's ellipse or ellipsoid, and coordinates for it that have no wrap.

A "shape" is a row (ratio, angle) in 2-D, and (ratio, angle, ratio_z, dip, roll) in 3-D, with angles in degrees. Its log
is the symmetric matrix whose eigenvectors are the shape's axes, and whose eigenvalues are minus the logs of their
lengths. Without its trace, that matrix is a smooth function of the covariance, even where the shape is round and its
angles mean nothing.
"""

import functools
from itertools import combinations

import numpy as np

STEMS = {2: ("ratio", "angle"), 3: ("ratio", "angle", "ratio_z", "dip", "roll")}


def _dimensions(shapes: np.ndarray) -> int:
    return 2 if shapes.shape[1] == 2 else 3


def _level_axes(angle: np.ndarray, dip: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return unit vectors (count, 3) along an ellipsoid's three axes at a roll of 0, for angles in radians.

    They are the long axis, the horizontal axis across it, and the axis at right angles to both.
    """
    long = np.column_stack([np.sin(angle) * np.cos(dip), np.cos(angle) * np.cos(dip), np.sin(dip)])
    level = np.column_stack([-np.cos(angle), np.sin(angle), 0 * angle])
    return long, level, np.cross(long, level)


def axes(shapes: np.ndarray) -> np.ndarray:
    """Return the unit vectors along each shape's axes, (shapes, axis, component), with the long axis first."""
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
    """Return the axes' lengths of each anisotropy ellipse over its long one: (1, ratio), or (1, ratio, ratio_z)."""
    return np.column_stack([np.ones(len(shapes)), shapes[:, 0:3:2]])


def wrapped(shapes: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the same shapes, with angle and roll within 90 degrees of those of `centre`, and dip within 90 of 0."""
    shapes = shapes.copy()
    is_3d = _dimensions(shapes) == 3
    if is_3d:  # a dip of 180 degrees more points along the same line, upside down
        half_turns = np.rint(shapes[:, 3] / 180)
        shapes[:, 3] -= 180 * half_turns
        shapes[:, 4] *= 1 - 2 * (half_turns % 2)
    half_turns = np.floor((shapes[:, 1] - centre[1]) / 180 + 0.5)
    shapes[:, 1] -= 180 * half_turns
    if is_3d:  # seen from its other end, an axis dips and rolls the other way
        shapes[:, 3:] *= 1 - 2 * (half_turns[:, None] % 2)
        shapes[:, 4] -= 180 * np.floor((shapes[:, 4] - centre[4]) / 180 + 0.5)
    return shapes


def flipped(shapes: np.ndarray) -> np.ndarray:
    """Return the same shapes, described from the other end of the long axis."""
    return shapes * [1, 1, 1, -1, -1][: shapes.shape[1]] + [0, 180, 0, 0, 0][: shapes.shape[1]]


def swapped(shapes: np.ndarray) -> np.ndarray:
    """Return the same 3-D shapes, described with the second and third axes exchanged."""
    return shapes[:, [2, 1, 0, 3, 4]] + [0, 0, 0, 0, 90]


def period(held: np.ndarray) -> float:
    """Return the period in degrees of a shape's angle. `held` has the shape's fixed values, and NaN for free ones.

    Half a turn gives the same shape only if its dip and roll are zero, or free to change their signs.
    """
    return 360.0 if np.nan_to_num(held[3:]).any() else 180.0


def _nearest_equivalent(degrees: np.ndarray, centre: float, turn: float) -> np.ndarray:
    """Return the angles moved by multiples of `turn` to lie within half of it from `centre`."""
    return degrees - turn * np.floor((degrees - centre) / turn + 0.5)


def folded(shapes: np.ndarray, held: np.ndarray | None = None) -> np.ndarray:
    """Return the shapes in the canonical form that results report, leaving alone the values not NaN in `held`.

    In that form the angle lies from 0 to 180 degrees, the dip and roll from -90 to 90, and ratio_z is at most ratio.
    """
    shapes, held = shapes.copy(), np.full(shapes.shape[1], np.nan) if held is None else held
    free = np.isnan(held)
    if _dimensions(shapes) == 3 and free[::2].all():
        shapes = np.where(shapes[:, 2:3] > shapes[:, :1], swapped(shapes), shapes)
    if free[1] and period(held) == 180:
        shapes = wrapped(shapes, np.array([0, 90, 0, 0, 0]))
        shapes[:, 1] = np.clip(shapes[:, 1], 0, 180)  # rounding can leave it just outside
    shapes[:, 1], shapes[:, 4:] = shapes[:, 1] % 360, _nearest_equivalent(shapes[:, 4:], 0, 180)
    return np.where(free, shapes, held)


def unwrapped(shapes: np.ndarray) -> np.ndarray:
    """Return draws of a shape, with their angles shifted by whole periods to lie around their circular means.

    Each draw is still the same ellipse or ellipsoid, but ordinary means and quantiles of the angles now make sense.
    """

    def circular_mean(degrees: np.ndarray, turn: float) -> float:
        return float(np.angle(np.exp(2j * np.pi * degrees / turn).sum()) / (2 * np.pi) * turn)

    held = np.where(np.ptp(shapes, axis=0) > 0, np.nan, shapes[0])
    shapes, turn = shapes.copy(), period(held)
    centre = circular_mean(shapes[:, 1], turn) % turn
    if turn == 180 and np.isnan(held[1]):
        shapes = wrapped(shapes, np.array([0, centre, 0, 0, 0]))
    shapes[:, 1] = _nearest_equivalent(shapes[:, 1], centre, turn)
    shapes[:, 4:] = _nearest_equivalent(shapes[:, 4:], circular_mean(shapes[:, 4:], 180), 180)
    return np.where(np.isnan(held), shapes, held)


@functools.cache
def _traceless_basis(dimensions: int) -> np.ndarray:
    """Return an orthonormal basis of the symmetric matrices with zero trace: 2 of them in 2-D, and 5 in 3-D."""
    unit = np.eye(dimensions)
    diagonals = [np.diag([1.0] * k + [-k] + [0] * (dimensions - k - 1)) for k in range(1, dimensions)]
    crosses = [np.outer(a, b) + np.outer(b, a) for a, b in combinations(unit, 2)]
    return np.array([matrix / np.linalg.norm(matrix) for matrix in diagonals + crosses])


def to_logs(shapes: np.ndarray) -> np.ndarray:
    """Return the coordinates of each shape's matrix log in `_traceless_basis`. A round shape has all zeros."""
    directions = axes(shapes)
    matrices = np.einsum("ta,tai,taj->tij", -np.log(lengths(shapes)), directions, directions)
    return np.einsum("tij,kij->tk", matrices, _traceless_basis(_dimensions(shapes)))


def flattened(direction: np.ndarray, ratio: float) -> np.ndarray:
    """Return the shape of a circle or sphere that has been scaled by `ratio` along the vector `direction`."""
    matrix = -np.log(ratio) * np.outer(direction, direction) / (direction @ direction)
    return from_logs(np.einsum("ij,kij->k", matrix, _traceless_basis(len(direction)))[None])[0]


def from_logs(logs: np.ndarray) -> np.ndarray:
    """Invert `to_logs`: return the shapes with these matrix logs, in the canonical form that `folded` gives."""
    eigenvalues, vectors = np.linalg.eigh(np.einsum("tk,kij->tij", logs, _traceless_basis(_dimensions(logs))))
    ratios, long = np.exp(eigenvalues[:, :1] - eigenvalues[:, 1:]), vectors[:, :, 0]
    angle = np.arctan2(long[:, 0], long[:, 1])
    if _dimensions(logs) == 2:
        return folded(np.column_stack([ratios, np.degrees(angle)]))
    dip = np.arctan2(long[:, 2], np.hypot(long[:, 0], long[:, 1]))
    _, level, upright = _level_axes(angle, dip)
    roll = np.arctan2(*(np.einsum("ti,ti->t", vectors[:, :, 1], axis) for axis in (upright, level)))
    return folded(np.column_stack([ratios[:, 0], np.degrees(angle), ratios[:, 1], np.degrees(dip), np.degrees(roll)]))
