"""The residuals' empirical variogram beside the fitted one, in space, by direction or in time."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ablink._covariance.kernel import Kernels
from ablink._data.options import shown
from ablink._data.places import inverse_permutation
from ablink._data.tree import Tree
from ablink._data.variogram import binned_variogram, sample_pairs
from ablink._engines.model import Model
from ablink._inference.outcome import Components
from ablink._results.predictor import standard_components

_MOST_PAIRS = 500_000
_CONE = math.tan(math.radians(22.5))
_SIDEWAYS = 30.0  # how much more a step out of the direction counts, when rows are sorted to find pairs
_OFFSETS_PER_BIN = 24


@dataclass(frozen=True, eq=False)
class Variogram:
    """The variogram of the residuals from the fitted mean, one entry for each bin of distance.

    Attributes:
        distance: The mean distance of the bin's pairs, or their mean lag in time or height.
        empirical: Half their mean squared difference.
        fitted: The model's value at that distance, in the directions of those pairs and with their known errors.
        pairs: How many pairs the bin holds. Past 1,000 rows they are a sample.
    """

    distance: np.ndarray
    empirical: np.ndarray
    fitted: np.ndarray
    pairs: np.ndarray


def _axes(model: Model, direction: float | str | None) -> np.ndarray:
    """A mask of the frame's axes along which distance is measured."""
    frame = model.layout.frame
    groups, space = frame.groups, frame.groups["phi"].stop
    flat = slice(0, space if frame.lonlat else min(space, 2))
    choices = {None: groups["phi"], "time": groups.get("phi_time")}
    choices["vertical"] = groups.get("phi_z", slice(2, 3) if space > flat.stop else None)
    if isinstance(direction, Real) and not isinstance(direction, bool) and math.isfinite(direction):
        axes = flat if space > 1 else None
    elif direction is None or (isinstance(direction, str) and direction in choices):
        axes = choices[direction]
    else:
        raise ValueError(
            f'direction must be degrees clockwise from north, "vertical" or "time", not {shown(direction)}'
        )
    if axes is None:
        raise ValueError(f"the model has no axis for the direction {direction!r}")
    mask = np.zeros(len(frame.units), bool)
    mask[axes] = True
    return mask


def _bearings(model: Model, points: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """In radians clockwise from north."""
    frame = model.layout.frame
    if not frame.lonlat:
        return np.arctan2(offsets[:, 0], offsets[:, 1])
    up = (points + offsets / 2)[:, :3] * frame.unit + frame.centre[:3]
    east = np.column_stack([-up[:, 1], up[:, 0], np.zeros(len(up))])
    north = np.cross(up, east) / (np.linalg.norm(up, axis=1, keepdims=True) + 1e-300)
    return np.arctan2(*(np.einsum("ni,ni->n", offsets[:, :3], axis) for axis in (east, north)))


def _pairs(model: Model, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of rows of one replicate, at all scales of the `points` times their `weights`."""
    layout = model.layout
    rows = Tree(points * weights / weights.max(), layout.frame.tolerance).labels
    codes = layout.rows.codes[layout.places.rows]
    rows = rows[np.argsort(codes[rows], kind="stable")]
    first, second = (rows[own] for own in sample_pairs(len(rows), _MOST_PAIRS))
    same = codes[first] == codes[second]
    return first[same], second[same]


def variogram(model: Model, components: Components, bins: int, direction: float | str | None) -> Variogram:
    layout, standard, along = model.layout, standard_components(model, components), _axes(model, direction)
    kernels = Kernels(model.covariance, np.array([component.theta for component in standard]))
    # Axes are compared as the largest term sees them, unless they share a unit.
    central = kernels.central()
    weights = np.linalg.norm(kernels.metrics[central, kernels.sills[central].argmax()], axis=0)
    for axes in layout.frame.groups.values():
        weights[axes] = weights[axes].mean()

    # Pairs are picked by position, so the rows of a place must not be in the order of their response.
    rows, mean = layout.places.rows, standard[0]._replace(beta=np.mean([own.beta for own in standard], axis=0))
    residuals = mean.residuals(model.regression.values)[inverse_permutation(model.rows)[rows]]
    points = layout.frame.points(layout.rows.coords.values, layout.rows.time)[rows, : len(along)]
    first, second = _pairs(model, points, weights * np.where(along, 1, _SIDEWAYS))
    offsets = points[second] - points[first]
    ahead, aside = (np.linalg.norm((offsets * weights)[:, axes], axis=1) for axes in (along, ~along))
    kept = aside <= _CONE * ahead
    if not (direction is None or isinstance(direction, str)):
        kept &= (ahead > 0) & (
            np.abs(np.tan(_bearings(model, points[first], offsets) - math.radians(direction))) <= _CONE
        )
    if not kept.any():
        raise ValueError(f"no two rows lie along the direction {direction!r}")
    first, second, offsets = first[kept], second[kept], offsets[kept]
    distances = np.linalg.norm(offsets[:, along], axis=1)
    binned = binned_variogram(distances, (residuals[first] - residuals[second]) ** 2 / 2, bins)

    factors, fitted = np.array([component.sigma2 for component in standard]), []
    known = np.zeros(len(rows)) if layout.rows.errors is None else layout.rows.errors[rows] ** 2
    for k, distance in enumerate(binned.distance.tolist()):
        members = np.flatnonzero(binned.members == k)
        apart = members[distances[members] > 0]
        apart = apart[:: len(apart) // _OFFSETS_PER_BIN + 1]
        typical = offsets[apart] * (distance / distances[apart])[:, None] if len(apart) else offsets[members[:1]]
        own = np.mean(factors[:, None] * kernels.semivariances(typical)) * model.regression.scale**2
        fitted.append(own + np.mean(known[first[members]] + known[second[members]]) / 2)
    unit = layout.frame.units[along.argmax()]
    return Variogram(
        binned.distance * unit, binned.semivariance * model.regression.scale**2, np.array(fitted), binned.pairs
    )
