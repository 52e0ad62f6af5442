"""Finds the coordinate system of a NetCDF file's x and y, and the factors that convert them to that system's units.

A "location" is a `Location`: the two coordinate variables, those factors and the system. A "grid mapping" is the set of
attributes by which the Climate and Forecast (CF) conventions describe a coordinate system.
"""

import copy
import math
import re
from typing import Any, NamedTuple

import numpy as np

from ablink._files.cf import Variable
from ablink._files.crs import System, could_be_degrees, metres_per_unit, system_of
from ablink._files.source import unreadable_as_error
from ablink._support.errors import require, warn

_METRES = {
    "m|met(er|re)s?": 1.0,
    "km|kilomet(er|re)s?": 1000.0,
    "cm|centimet(er|re)s?": 0.01,
    "mm|millimet(er|re)s?": 0.001,
    "ft|(international)?f(oo|ee)t": 0.3048,
    "us(survey)?(ft|f(oo|ee)t)|(ft|f(oo|ee)t)us(survey)?": 1200 / 3937,
    "yd|yards?": 0.9144,
    "mi|miles?": 1609.344,
    "nmi|nmile|nauticalmiles?": 1852.0,
}
_DEGREES = {
    r"(decimal|arc|angular)?(deg(ree)?s?|°)(e|east|n|north)?|dd|longitude|latitude|wgs84": 1.0,
    "rad(ian)?s?": 180 / math.pi,
    "(micro|u)rad(ian)?s?": 180e-6 / math.pi,
    "arcmin(ute)?s?": 1 / 60,
    "arcsec(ond)?s?": 1 / 3600,
}
# Words after a unit that leave its size as it is, as in "m east", "metres (UTM)" or "degrees (0 to 360)".
_QUALIFIER = re.compile(r"(?<=[a-z])[ ,_]+((east|north|lon|lat)[a-z _]*|\((utm|wgs|[-\d]+ to )[^)]*\))$")
_NO_UNITS = ("", "1", "n/a", "na", "none", "unknown", "unitless", "dimensionless")
_FARTHEST_ORIGIN = 1e8  # metres; no projection has a larger false easting or northing


class Location(NamedTuple):
    """The NetCDF variables that hold x and y, and the factors that bring them to the units of their `system`."""

    x: Variable
    y: Variable
    factors: tuple[float, float]
    system: System | None

    def read(self) -> list[np.ndarray]:
        """Return the values of x and of y in their system's units, with NaN where they are missing."""
        return [self.x.floats() * self.factors[0], self.y.floats() * self.factors[1]]


def plain_word(text: str) -> str:
    """Return a name or a unit in lower case, without blanks, underscores, hyphens or brackets."""
    return re.sub(r"[\s_()-]", "", text.lower())


def _unit_size(variable: Variable, sizes: dict[str, float]) -> float | None:
    """Return the size of a variable's unit, in metres or degrees, or None if the unit is not in `sizes`.

    `sizes` maps regular expressions for the names of units to their sizes. A unit may be a multiple, such as 100 km.
    """
    units = _QUALIFIER.sub("", variable.text("units").lower())
    multiple = re.match(r"\d+\.?\d*(e[-+]?\d+)?", units)
    name = plain_word(units[multiple.end() :].lstrip(" *") if multiple else units)
    size = next((size for names, size in sizes.items() if re.fullmatch(names, name)), None)
    return size * float(multiple[0]) if size and multiple else size


def length_unit(variable: Variable) -> float | None:
    """Return the length in metres of a NetCDF variable's unit, such as 1000 for km, or None if it is not a length."""
    return _unit_size(variable, _METRES)


def has_units(variable: Variable) -> bool:
    """Return whether a NetCDF variable states a unit, other than a placeholder such as "1" or "unknown"."""
    return plain_word(variable.text("units")) not in _NO_UNITS


def is_rotated(variable: Variable) -> bool:
    """Return whether a NetCDF variable is a longitude or latitude about a rotated pole."""
    standard_name = variable.text("standard_name")
    return standard_name.startswith("grid_l") if standard_name else variable.name in ("rlon", "rlat")


def _unknown_units(variable: Variable, expected: str) -> ValueError:
    return ValueError(
        f"{variable.name} in {variable.title} has the units {variable.text('units')!r}, where its coordinate system "
        f"needs {expected}; convert it, or mend its units attribute"
    )


def _in_degrees(x: Variable, y: Variable, system: System) -> Location:
    """Return the location of two angular axes, with the factors that bring them to degrees."""
    factors = []
    for axis in (x, y):
        if not (factor := _unit_size(axis, _DEGREES) if has_units(axis) else 1.0):
            raise _unknown_units(axis, "degrees east or north, or radians")
        factors.append(factor)
    return Location(x, y, (factors[0], factors[1]), system)


def _metres(axis: Variable, mapping: dict[str, Any]) -> float | None:
    """Return the metres in one unit of a projected axis, or None if it states no unit.

    Under a geostationary grid `mapping`, angles are converted by the satellite's height. Any other unit that is not a
    length is an error.
    """
    if not has_units(axis):
        return None
    if metres := length_unit(axis):
        return metres
    if (degrees := _unit_size(axis, _DEGREES)) and mapping.get("grid_mapping_name") == "geostationary":
        # PROJ's coordinates for this projection are the scanning angles times the satellite's height.
        with unreadable_as_error(f"the satellite's height in {axis.title}"):
            return math.radians(degrees) * float(mapping["perspective_point_height"])
    raise _unknown_units(axis, "a length, such as m, km or ft")


def _system(title: str, mapping: dict[str, Any]) -> System | None:
    """Return the coordinate system that a grid mapping's attributes describe, by its WKT if it has one."""
    if wkt := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
        return system_of(str(wkt), title)
    if "grid_mapping_name" not in mapping:
        return None
    if mapping["grid_mapping_name"] == "latitude_longitude":
        return System(None, True, title)
    pyproj = require("pyproj", "netcdf")
    with unreadable_as_error(f"the grid mapping of {title}"):
        wkt = pyproj.CRS.from_cf(mapping).to_wkt()
    return system_of(wkt, title)


def _with_origin_in_metres(mapping: dict[str, Any], x: Variable, y: Variable) -> dict[str, Any]:
    """Return a grid mapping with its false easting and northing in metres, as pyproj takes them.

    CF gives them in the units of x and y.
    """
    offsets = {
        name: float(np.ravel(mapping[name])[0]) * (_metres(axis, mapping) or 1)
        for name, axis in (("false_easting", x), ("false_northing", y))
        if name in mapping and np.asarray(mapping[name]).dtype.kind in "iuf" and np.any(mapping[name])
    }
    # Some writers leave them in metres beside axes in km, which would put the origin far off the Earth.
    return mapping if any(abs(offset) > _FARTHEST_ORIGIN for offset in offsets.values()) else mapping | offsets


def _without_system(x: Variable, y: Variable) -> Location:
    """Return the `Location` of an x and y that have no usable grid mapping, inferring what it can from their units.

    Degrees are taken as longitude and latitude, with a warning, and lengths as planar coordinates.
    """
    title = x.title
    if is_rotated(x):
        raise ValueError(
            f"{x.name} and {y.name} in {title} are measured from a rotated pole, but no grid_mapping says where the "
            "pole is; save the file with its grid mapping, or with the true longitude and latitude"
        )
    if all(_unit_size(axis, _DEGREES) for axis in (x, y)):
        if x.text("standard_name").startswith("projection") or "rad" in x.text("units").lower():
            raise ValueError(
                f"{x.name} and {y.name} in {title} are angles, but no grid_mapping says of what; save the file with "
                "its grid mapping, or give them the standard names longitude and latitude"
            )
        warn(f"{x.name} and {y.name} in {title} are in {x.text('units')}, so they were taken as longitude and latitude")
        return _in_degrees(x, y, System(None, True, title))
    x_metres, y_metres = length_unit(x), length_unit(y)
    if x_metres and y_metres:
        return Location(x, y, (1, y_metres / x_metres), System(None, False, title, metres=x_metres))
    if has_units(x) and has_units(y) and plain_word(x.text("units")) != plain_word(y.text("units")):
        raise ValueError(
            f"{x.name} and {y.name} in {title} are in different units, {x.text('units')!r} and {y.text('units')!r}; "
            "convert them to one"
        )
    return Location(x, y, (1, 1), None)


def by_x_and_y(x: Variable, y: Variable, mapping: dict[str, Any]) -> Location:
    """Return the `Location` of coordinates that the file does not mark as true longitude and latitude.

    They are usually projected, or about a rotated pole. `mapping` holds the grid mapping's attributes, and may be
    empty.
    """
    system = _system(x.title, _with_origin_in_metres(mapping, x, y))
    if system is None or (system.lonlat and is_rotated(x) and not system.is_rotated):
        return _without_system(x, y)
    if system.lonlat:
        return _in_degrees(x, y, system)
    assert system.crs
    unit = metres_per_unit(system.crs)
    x_metres, y_metres = _metres(x, mapping), _metres(y, mapping)
    return Location(x, y, ((x_metres or y_metres or unit) / unit, (y_metres or x_metres or unit) / unit), system)


def _without_units(axis: Variable) -> Variable:
    bare = copy.copy(axis)
    bare.attrs = axis.attrs | {"units": ""}
    return bare


def by_longitude_and_latitude(lon: Variable, lat: Variable, mapping: dict[str, Any]) -> Location:
    """Return the location of axes that are marked as longitude and latitude, under a grid `mapping`."""
    title = lon.title
    sample = {dim: slice(None, None, size // 32 + 1) for dim, size in lon.sizes.items()}
    claims_degrees = _unit_size(lon, _DEGREES) == 1
    if (not has_units(lon) or (claims_degrees and mapping)) and not could_be_degrees(lon.floats(sample).reshape(-1, 1)):
        axes = (_without_units(lon), _without_units(lat)) if claims_degrees else (lon, lat)
        return by_x_and_y(*axes, mapping)  # eastings and northings under the wrong names
    # A projection says nothing about longitudes, so it need not be one that can be read.
    is_geographic = str(mapping.get("grid_mapping_name", "latitude_longitude")).endswith("latitude_longitude")
    system = _system(title, mapping) if is_geographic else None
    if system and system.is_rotated and lon.is_axis:
        if lon.text("standard_name") == "longitude" or "east" in lon.text("units"):
            raise ValueError(
                f"{lon.name} in {title} is marked as true longitude, but its grid mapping has a rotated pole; remove "
                "the mapping, or give the axes the standard names grid_longitude and grid_latitude"
            )
    elif not system or not system.lonlat or system.is_rotated:
        system = System(None, True, title)
    assert system
    return _in_degrees(lon, lat, system)
