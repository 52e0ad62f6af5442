"""Finds which variables of a NetCDF file hold x and y, by the Climate and Forecast (CF) conventions.

A "grid mapping" is CF's term for a variable whose attributes describe a coordinate system.
"""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from ablink._files import cf_systems
from ablink._files.cf import Variable
from ablink._files.cf_systems import Location, has_units, is_rotated, length_unit, plain_word
from ablink._files.raster import check_axes
from ablink._support.errors import listed, warn

# The names and standard names that mark each kind of coordinate, in lower case and without underscores.
_NAMES = {
    "x": {"x", "easting", "projectionxcoordinate", "projectionxangularcoordinate", "gridlongitude", "rlon"},
    "y": {"y", "northing", "projectionycoordinate", "projectionyangularcoordinate", "gridlatitude", "rlat"},
    "lon": {"lon", "long", "longitude"},
    "lat": {"lat", "latitude"},
}
_KIND_OF_NAME = {name: kind for kind, names in _NAMES.items() for name in names}
_LARGEST_INDEX = 2e5  # the whole Earth has fewer cells of 250 m around it
_COMPASS_UNITS = {"lon": r"deg(ree)?s?(e|east)", "lat": r"deg(ree)?s?(n|north)"}


def coordinate_kind(variable: Variable) -> str | None:
    """Return "x", "y", "lon" or "lat" if a NetCDF variable is such a coordinate, and otherwise None.

    The first of these to give an answer decides: its `standard_name`, its units, its name, and its `axis` attribute.
    """
    if not variable.is_numeric:
        return None
    units = plain_word(variable.text("units"))
    by_standard_name = _KIND_OF_NAME.get(plain_word(variable.text("standard_name")))
    by_name = _KIND_OF_NAME.get(plain_word(variable.name))
    by_units = next((kind for kind, pattern in _COMPASS_UNITS.items() if re.fullmatch(pattern, units)), None)
    by_axis = {"x": "x", "y": "y"}.get(variable.text("axis").lower())
    if is_rotated(variable):  # whose writers often give it degrees east all the same
        by_units = None
    kind = by_standard_name or by_units or by_name or by_axis
    return {"lon": "x", "lat": "y"}.get(kind or "", kind) if length_unit(variable) else kind


def _counts_cells(variable: Variable) -> bool:
    """Return whether an axis has no units and holds only the indices 0, 1, 2, ... or 1, 2, 3, ..., in any order."""
    if has_units(variable):
        return False
    values = np.sort(variable.floats())
    return any(np.array_equal(values, np.arange(len(values)) + first) for first in (0, 1))


def _are_metres(x: Variable, y: Variable) -> bool:
    """Return whether the unitless axes x and y hold values too large to be indices, and so seem to be in metres."""
    return x.is_axis and any(np.any(np.abs(axis.floats()) > _LARGEST_INDEX) for axis in (x, y))


class CFCoordinates:
    """Chooses, among a NetCDF file's `variables`, those that give the coordinates of a variable of data.

    `reach(variable)` returns a variable's dimensions and those that they are nested in, as readings are in stations. A
    variable's coordinates may vary along these dimensions only.
    """

    def __init__(self, variables: dict[str, Variable], reach: Callable[[Variable], set[str]]) -> None:
        self._variables, self._reach = variables, reach
        self.bounds = {variable.text(key) for variable in variables.values() for key in ("bounds", "climatology")}
        kinds = {name: coordinate_kind(variable) for name, variable in variables.items() if name not in self.bounds}
        self._of_kind = {kind: [variables[name] for name in kinds if kinds[name] == kind] for kind in _NAMES}

    def pairs(self, variable: Variable | None, named: Collection[str] = ()) -> dict[str, list[list[Variable]]]:
        """Return the best candidates for a variable's coordinates, as {"lon": [lons, lats], "x": [xs, ys]}.

        Each of the four lists holds variables that tie for best, and a key is left out if either of its lists is empty.
        If `variable` is None, all the file's coordinates compete. Ties go to the variables that the user `named`.
        """
        declared = variable.text("coordinates").split() if variable else []

        def merit(axis: Variable) -> tuple[bool, ...]:
            by_name = plain_word(axis.name) in _KIND_OF_NAME
            is_declared = axis.is_axis or axis.name in declared
            return is_declared, axis.is_axis, "standard_name" in axis.attrs, by_name, axis.name in named

        def best(kind: str) -> list[Variable]:
            fitting = [
                axis
                for axis in self._of_kind[kind]
                if axis.dims and (variable is None or set(axis.dims) & self._reach(variable))
                if variable is None or (axis is not variable and axis.varying <= self._reach(variable))
            ]
            highest = max(map(merit, fitting), default=None)
            return [axis for axis in fitting if merit(axis) == highest]

        candidates = {first: [best(first), best(second)] for first, second in (("lon", "lat"), ("x", "y"))}
        return {kind: pair for kind, pair in candidates.items() if all(pair)}

    def _mapping(self, variable: Variable, axis: Variable) -> dict[str, Any]:
        """Return the attributes of the grid mapping that applies to `variable` and its coordinate `axis`, or {}.

        In CF's long form, such as "crs: x y", the `grid_mapping` attribute lists the axes to which each mapping
        applies.
        """
        stated = variable.text("grid_mapping")
        long_form = re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))*)", stated)
        names = [name for name, axes in long_form if axis.name in axes.split() or not axes] or [stated]
        marked = [name for name, other in self._variables.items() if "grid_mapping_name" in other.attrs]
        if not long_form:
            # xarray drops the attribute in arithmetic, and keeps the mapping itself.
            names += ["spatial_ref", "crs", *(marked if len(marked) == 1 and is_rotated(axis) else ())]
        return next((self._variables[name].attrs for name in names if name in self._variables), {})

    def locate(self, variable: Variable, named: Collection[str] = ()) -> Location:
        """Return the coordinate variables of `variable`, and their coordinate system, as a `Location`.

        If there are both x and y and longitude and latitude, `_if_better_than_degrees` chooses. Ties between candidates
        go to those that the user `named`, and any tie that remains draws a warning.
        """
        pairs = self.pairs(variable, named)
        location = None
        if "x" in pairs:
            (x, *_), (y, *_) = pairs["x"]
            if "lon" in pairs:
                location = self._if_better_than_degrees(variable, x, y, pairs["lon"][0][0])
            else:
                location = cf_systems.by_x_and_y(x, y, self._mapping(variable, x))
        x_candidates, y_candidates = pairs["x" if location else "lon"]
        x, y = x_candidates[0], y_candidates[0]
        if rivals := [axis.name for axis in (*x_candidates[1:], *y_candidates[1:])]:
            warn(
                f"{variable.title} does not say which coordinates {variable.name} has; {x.name} and {y.name} were "
                f"taken, and not {listed(rivals)}. To choose, pass --coords"
            )
        return location or cf_systems.by_longitude_and_latitude(x, y, self._mapping(variable, x))

    def _if_better_than_degrees(self, variable: Variable, x: Variable, y: Variable, lon: Variable) -> Location | None:
        """Return the `Location` given by `x` and `y`, or None if longitude and latitude should be used instead.

        x and y are preferred if they are a grid's axes or rotated-pole coordinates, `lon` is not itself an axis, and
        they are known to be real coordinates and not mere indices of cells.
        """
        mapping = self._mapping(variable, x)
        if lon.is_axis or not ((x.is_axis and y.is_axis) or is_rotated(x)):
            return None
        if x.is_axis:
            check_axes(x.title, *x.sizes.values(), *y.sizes.values())
            if _counts_cells(x) and _counts_cells(y):
                return None
        is_projected = not has_units(x) and (x.text("standard_name").startswith("projection") or _are_metres(x, y))
        if not (mapping or is_projected or length_unit(x)):
            return None
        try:
            location = cf_systems.by_x_and_y(x, y, mapping)
        except ValueError:  # their units or their mapping cannot be read, and longitude and latitude need neither
            return None
        return location if location.system or is_projected else None
