"""Assigns rows to the folds of a cross-validation: one by one, by the user's groups, or by square spatial blocks."""

import heapq
from typing import Any

import numpy as np

from ablink._data.arrays import as_floats
from ablink._data.frame import EARTH_RADIUS_KM, on_sphere
from ablink._data.grid import turned_towards
from ablink._data.options import shown
from ablink._data.rows import Rows, coded_labels
from ablink._support.errors import warn

_BLOCKS_PER_SITE = 2 / 3  # with more blocks than this share of the sites, most blocks hold one site
_KM_A_DEGREE, _MOST_DEGREES = np.radians(EARTH_RADIUS_KM), 20  # a larger block is not suspected of being in degrees


def _block_numbers(rows: Rows, block: Any) -> np.ndarray:
    """Return the index of the square that holds each row, in a grid of squares of side `block`.

    The grid starts at the smallest value of each coordinate. For longitudes and latitudes the side is in km, and the
    squares are cut from bands of latitude.
    """
    if (size := as_floats(block, "block")).shape or not size > 0:
        raise ValueError(f"block must be one positive number, the side of a square, not {shown(block)}")
    plane = rows.coords.values[:, :2]
    if rows.lonlat:
        size = np.degrees(size / EARTH_RADIUS_KM)
        middles = plane[:, 1].min() + size * ((plane[:, 1] - plane[:, 1].min()) // size + 0.5)
        east = turned_towards(plane[:, 0], float(np.angle(np.exp(1j * np.radians(plane[:, 0])).sum(), deg=True)))
        plane = np.column_stack([(east - east.min()) * np.cos(np.radians(middles.clip(-90, 90))), plane[:, 1]])
    return np.unique((plane - plane.min(axis=0)) // size, axis=0, return_inverse=True)[1].ravel()


def _warn_if_small(rows: Rows, block: float, count: int) -> None:
    """Warn if squares of side `block` are so small that holding them out is like holding out single sites.

    `count` is the number of squares that hold any rows. Under `lonlat` the side is in km, so there is a different
    warning for a small number that the user probably meant as degrees.
    """
    plane = np.unique(rows.coords.values[:, :2], axis=0)
    could_be_degrees = rows.lonlat and block <= _MOST_DEGREES
    if could_be_degrees and 2 * _KM_A_DEGREE * block < np.linalg.norm(np.ptp(on_sphere(plane), axis=0)):
        warn(
            f"block is in km on the sphere, and blocks of {block:g} km are very small beside the region of the sites; "
            f"for {block:g} degrees, give block={_KM_A_DEGREE * block:.0f}"
        )
    elif count > _BLOCKS_PER_SITE * len(plane):
        warn(
            f"blocks of side {block:g}{' km' * rows.lonlat} are too small to matter: {count:,} of them hold the "
            f"{len(plane):,} sites, which is much like holding sites out at random; give a larger block"
        )


def assign_folds(rows: Rows, folds: int, groups: Any, block: Any, rng: np.random.Generator) -> np.ndarray:
    """Return each row's fold. Whole groups or blocks go, in random order, to the fold that has fewest rows."""
    if groups is not None and block is not None:
        raise ValueError("give groups or block, not both")
    if groups is not None:
        units, noun = coded_labels(groups, "groups", len(rows))[0], "groups"
    elif block is not None:
        units, noun = _block_numbers(rows, block), "blocks"
        _warn_if_small(rows, float(block), int(units.max()) + 1)
    else:
        units, noun = np.arange(len(rows)), "rows"
    if len(sizes := np.bincount(units)) < folds:
        advice = "use fewer folds" if block is None else "use fewer folds, or smaller blocks"
        raise ValueError(f"{folds} folds need as many {noun}, and there are {len(sizes)}; {advice}")
    unit_folds, order = np.empty(len(sizes), np.int64), rng.permutation(len(sizes))
    if sizes.max() == 1:
        return (order % folds)[units]
    filled = [(0, fold) for fold in range(folds)]
    for unit, size in zip(order.tolist(), sizes[order].tolist(), strict=True):
        unit_folds[unit] = fold = filled[0][1]
        heapq.heapreplace(filled, (filled[0][0] + size, fold))
    return unit_folds[units]
