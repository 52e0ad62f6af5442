"""The residuals' empirical variogram beside the fitted one, in space, by direction or in time.

A bin's empirical value is the mean of (e_i - e_j)^2 / 2 over its pairs of rows.
"""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ablink._covariance.kernel import Kernels
from ablink._data.frame import Frame
from ablink._data.options import shown
from ablink._data.places import inverse_permutation
from ablink._data.tree import Tree
from ablink._data.variogram import binned_variogram, sample_pairs
from ablink._diagnostics.outcome import Components
from ablink._likelihoods.model import GaussianModel, SpatialModel
from ablink._likelihoods.structure import VecchiaStructure
from ablink._results.components import Component, standard_components

_MOST_PAIRS = 500_000  # with more pairs of rows than this, they are sampled
_CONE = math.tan(math.radians(22.5)) * (1 + 1e-9)  # a direction's tolerance; a grid's own directions lie on its edge
_SIDEWAYS = 30.0  # how much more a step out of the direction counts, when rows are sorted to find pairs
_VALUES_PER_BIN, _FEWEST_OFFSETS = 1000, 48  # of the model, over all parameter values; each costs a Bessel function

Direction = float | str | None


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


class NoPairs(ValueError):
    """Raised when the model has the direction that was asked for, but no two rows lie along it."""


def _axes(frame: Frame, direction: Direction) -> np.ndarray:
    """Return a mask of the frame's axes along which distance is measured in this direction."""
    groups, space = frame.groups, frame.groups["phi"].stop
    horizontal = space if frame.lonlat else min(space, 2)
    if direction is None:
        axes, needs = groups["phi"], ""
    elif isinstance(direction, Real) and not isinstance(direction, bool) and math.isfinite(direction):
        axes, needs = slice(0, horizontal if horizontal > 1 else 0), "two coordinates"
    elif isinstance(direction, str) and direction == "vertical":
        axes, needs = groups.get("phi_z", slice(horizontal, space)), "a third coordinate"
    elif isinstance(direction, str) and direction == "time":
        axes, needs = groups.get("phi_time", slice(0)), "time="
    else:
        raise ValueError(
            f'direction must be degrees clockwise from north, "vertical" or "time", not {shown(direction)}'
        )
    mask = np.zeros(len(frame.units), bool)
    mask[axes] = True
    if not mask.any():
        raise ValueError(f"the direction {shown(direction)} needs a model with {needs}")
    return mask


def _bearings(frame: Frame, starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return the bearing of each step from `starts` to `starts + offsets`, in radians clockwise from north.

    On the sphere the bearing changes along a step, and is taken at its midpoint.
    """
    if not frame.lonlat:
        return np.arctan2(offsets[:, 0], offsets[:, 1])
    up = (starts + offsets / 2)[:, :3] * frame.unit + frame.centre[:3]
    east = np.column_stack([-up[:, 1], up[:, 0], np.zeros(len(up))])
    north = np.cross(up, east) / (np.linalg.norm(up, axis=1, keepdims=True) + 1e-300)
    return np.arctan2(*(np.einsum("ni,ni->n", offsets[:, :3], axis) for axis in (east, north)))


def inverse_ranges(frame: Frame, kernels: Kernels) -> np.ndarray:
    """Return 1 / range for each of the frame's axes. Multiplying offsets by these makes the axes comparable.

    The ranges are those of the term with the largest variance, in the most typical of the `kernels`. Axes that share a
    unit, such as x and y, get the average of their values.
    """
    central = kernels.central()
    weights = np.linalg.norm(kernels.metrics[central, kernels.sills[central].argmax()], axis=0)
    for axes in frame.groups.values():
        weights[axes] = weights[axes].mean()
    return weights


def _candidate_pairs(points: np.ndarray, replicates: np.ndarray, tolerance: float) -> np.ndarray:
    """Return pairs of rows (2, pairs) at all scales of distance, with both rows of a pair in one replicate."""
    rows = Tree(points, tolerance).labels
    rows = rows[np.argsort(replicates[rows], kind="stable")]
    pairs = rows[np.array(sample_pairs(len(rows), _MOST_PAIRS))]
    return pairs[:, replicates[pairs[0]] == replicates[pairs[1]]]


def _pairs_along(
    structure: VecchiaStructure, points: np.ndarray, weights: np.ndarray, direction: Direction
) -> np.ndarray:
    """Return the indices (2, pairs) of pairs of `points` whose offset lies within 22.5 degrees of the direction.

    `points` has a row for each observation, sorted by place. The angle between space, height and time is measured after
    multiplying each axis by its inverse range in `weights`.
    """
    frame = structure.frame
    along = _axes(frame, direction)
    stretch = weights * np.where(along, 1, _SIDEWAYS)
    replicates = structure.rows.codes[structure.places.rows]
    pairs = _candidate_pairs(points * stretch / stretch.max(), replicates, frame.tolerance)
    offsets = points[pairs[1]] - points[pairs[0]]
    ahead, aside = (np.linalg.norm((offsets * weights)[:, axes], axis=1) for axes in (along, ~along))
    kept = aside <= _CONE * ahead
    if direction is not None:
        kept &= ahead > 0  # readings at one place have no direction
    if isinstance(direction, Real):
        kept &= np.abs(np.tan(_bearings(frame, points[pairs[0]], offsets) - math.radians(direction))) <= _CONE
    if not kept.any():
        raise NoPairs(
            f"no two rows{' of one replicate' if structure.rows.labels else ''} lie within 22.5 degrees of "
            f"{'a step in space alone' if direction is None else f'the direction {shown(direction)}'}; try another"
        )
    return pairs[:, kept]


def _offsets_at_length(offsets: np.ndarray, distances: np.ndarray, length: float, most: int) -> np.ndarray:
    """Return at most `most` of the `offsets` between pairs of points, each rescaled from its distance to `length`.

    Offsets with a distance of 0 are skipped. If all are such, the first is returned as it is.
    """
    apart = np.flatnonzero(distances > 0)
    apart = apart[:: len(apart) // most + 1]
    return offsets[apart] * (length / distances[apart])[:, None] if len(apart) else offsets[:1]


def kernels_of(model: SpatialModel, standard: list[Component]) -> Kernels:
    """Return the kernels of components that are in standard form."""
    return Kernels(model.covariance, np.array([component.theta for component in standard]))


def residuals_of(model: GaussianModel, components: Components) -> np.ndarray:
    """Return y - X beta in standard form, (1, rows), at the components' mean beta. Rows are sorted by place."""
    standard = standard_components(model, components)
    mean = standard[0]._replace(beta=np.mean([component.beta for component in standard], axis=0))
    # Pairs are picked by position, so the rows of a place must not be in the order of their response.
    return mean.residuals(model.regression.values)[None, inverse_permutation(model.rows)[model.structure.places.rows]]


def variogram(
    model: SpatialModel, components: Components, residuals: np.ndarray, bins: int, direction: Direction
) -> Variogram:
    """Return the binned empirical variogram, and the fitted one averaged over the components, in the user's units.

    `residuals` is (sets, rows) in standard form, with the rows sorted by place. A Gaussian response has one set, and a
    family has one for each draw of its field. The empirical variogram is the average over the sets.
    """
    structure, frame, standard = model.structure, model.structure.frame, standard_components(model, components)
    kernels, along, variance_unit = kernels_of(model, standard), _axes(frame, direction), model.regression.scale**2
    rows = structure.places.rows
    points = frame.points(structure.rows.coords.values, structure.rows.time)[rows, : len(along)]
    first, second = pairs = _pairs_along(structure, points, inverse_ranges(frame, kernels), direction)
    offsets = points[second] - points[first]
    distances = np.linalg.norm(offsets[:, along], axis=1)
    squares = np.mean([(values[first] - values[second]) ** 2 for values in residuals], axis=0)
    binned = binned_variogram(distances, squares / 2, bins)

    factors = variance_unit * np.array([[component.sigma2] for component in standard])
    known = np.zeros(len(rows)) if structure.rows.errors is None else structure.rows.errors[rows] ** 2
    most, fitted = max(_VALUES_PER_BIN // len(standard), _FEWEST_OFFSETS), []
    for k, distance in enumerate(binned.distance.tolist()):
        members = binned.members == k
        typical = _offsets_at_length(offsets[members], distances[members], distance, most)
        fitted.append(np.mean(factors * kernels.semivariances(typical)) + known[pairs[:, members]].mean())
    unit = frame.units[along.argmax()]
    return Variogram(binned.distance * unit, binned.semivariance * variance_unit, np.array(fitted), binned.pairs)
