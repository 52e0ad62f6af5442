"""The map from the user's coordinates and times to unit-free points: (position - centre) / unit, along each axis.

Longitudes and latitudes first become 3-D positions on a sphere, so distances between them are chordal.
"""

from dataclasses import dataclass

import numpy as np

from ablink._data.places import rounding_error
from ablink._data.regression import padded_columns

EARTH_RADIUS_KM = 6371.0088
_TIE_TOLERANCE = 1e-11  # the least `Frame.tolerance`, in the frame's units


def on_sphere(coords: np.ndarray) -> np.ndarray:
    """Return Cartesian positions (n, 3) in km, from longitudes and latitudes in degrees."""
    lon, lat = np.radians(coords[:, 0] % 360), np.radians(coords[:, 1])
    return EARTH_RADIUS_KM * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def axis_groups(coords: np.ndarray, time: np.ndarray | None, lonlat: bool, vertical: bool) -> dict[str, np.ndarray]:
    """Split the coordinates and times into groups of columns that share a unit, keyed by their range parameter's name.

    "phi" holds space, "phi_z" any height, and "phi_time" any time. A third coordinate is a separate height only with
    `lonlat` or `vertical`. Distance within a group is Euclidean.
    """
    height = coords.shape[1] == 3 and (lonlat or vertical)
    groups = {"phi": on_sphere(coords) if lonlat else coords[:, : 3 - height]}
    if height:
        groups["phi_z"] = coords[:, 2:]
    return groups if time is None else groups | {"phi_time": time[:, None]}


def _centre_and_unit(positions: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the mean of the positions and the diameter of a ball around it, ignoring the farthest tenth of them.

    All the positions are used if the nearer nine tenths coincide.
    """
    centre = positions.mean(axis=0)
    radii = np.linalg.norm(positions - centre, axis=1)
    # A few far sites must not set the scale, unless all the others coincide.
    bulk = positions[radii <= np.quantile(radii, 0.9) * (1 + 1e-6)]
    noise = rounding_error(positions)
    if np.ptp(bulk, axis=0).max() > 1e-9 * radii.max() + noise:
        centre = bulk.mean(axis=0)
        radii = np.linalg.norm(bulk - centre, axis=1)
    return centre, 2 * float(radii.max()) if radii.max() > noise else max(noise, 1.0)


def _compass(positions: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Return the unit vectors east, north and up, (3, 3), at the centre of these 3-D positions on the sphere.

    The centre is their mean, weighted by `counts`. The result is None if any position is 90 degrees or more from it.
    """
    x, y, z = centre = np.einsum("i,ij->j", counts / counts.sum(), positions)
    if np.einsum("ij,j->i", positions, centre).min() <= 1e-9 * EARTH_RADIUS_KM**2:
        return None
    up, lon = centre / np.sqrt(x * x + y * y + z * z), np.arctan2(y, x)
    east = np.array([-np.sin(lon), np.cos(lon), 0])
    return np.array([east, np.cross(up, east), up])


@dataclass(frozen=True)
class Frame:
    """The `centre` and the `units` that standardise each axis. The axes are space, then any height, then any time.

    After standardising, about nine tenths of the sites span a width of 1 in each of space, height and time.

    Attributes:
        separate_axes: The axes of the height and the time, keyed by their ranges' names, "phi_z" and "phi_time".
        tolerance: Distances that differ by less than this are tied.
        compass: For longitudes and latitudes, the unit vectors east, north and up at the sites' centre, as rows. It is
            None for planar coordinates, and for sites that reach beyond the hemisphere around that centre.
    """

    lonlat: bool
    separate_axes: dict[str, int]
    centre: np.ndarray
    units: np.ndarray
    tolerance: float
    compass: np.ndarray | None

    @classmethod
    def around(cls, groups: dict[str, np.ndarray], lonlat: bool = False, counts: np.ndarray | None = None) -> "Frame":
        """Return the frame that centres and scales these positions of distinct places.

        `groups` comes from `axis_groups`. `counts` holds the number of rows at each place, which only weights the
        centre at which the `compass` is taken.
        """
        space, *height_and_time = groups.values()
        centres, units = zip(*map(_centre_and_unit, groups.values()), strict=True)
        noise = max(rounding_error(group) / unit for group, unit in zip(groups.values(), units, strict=True))
        return cls(
            lonlat,
            {name: axis for axis, name in enumerate(list(groups)[1:], space.shape[1])},
            np.concatenate(centres),
            np.repeat(units, [space.shape[1]] + [1] * len(height_and_time)),
            max(_TIE_TOLERANCE, noise),
            _compass(space, np.ones(len(space)) if counts is None else counts) if lonlat else None,
        )

    @property
    def unit(self) -> float:
        """The length, in the user's units of space, that is 1 in the frame."""
        return float(self.units[0])

    @property
    def groups(self) -> dict[str, slice]:
        """The slice of axes that each range parameter governs: "phi" for space, and any "phi_z" and "phi_time"."""
        single_axes = {name: slice(axis, axis + 1) for name, axis in self.separate_axes.items()}
        return {"phi": slice(0, len(self.units) - len(single_axes)), **single_axes}

    def points(self, coords: np.ndarray, time: np.ndarray | None = None) -> np.ndarray:
        """Return unit-free points, with rows padded by zeros to the multiple of four that the kernels take."""
        positions = np.hstack(list(axis_groups(coords, time, self.lonlat, "phi_z" in self.separate_axes).values()))
        return padded_columns((positions - self.centre) / self.units)
