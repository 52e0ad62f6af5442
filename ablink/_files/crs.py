"""Reads coordinate reference systems (CRS), and tells whether two are the same. Nothing is reprojected."""

import importlib
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from ablink._support.errors import require, warn

WGS84 = "EPSG:4326"
_UNKNOWN_DATUMS = ("unknown", "undefined", "not specified", "unnamed")
_SAME_METRES, _SAME_DEGREES = 1.0, 1e-5  # two systems agree if going from one to the other moves a site no further


class System(NamedTuple):
    """A coordinate system, and the file or option that states it.

    Attributes:
        crs: A code or WKT, or None if no more is known than `lonlat` or `metres`.
        origin: The file or option that states it, for messages.
        metres: The length in metres of one unit of the coordinates, if they are planar and have no `crs`.
        of_covariate: Whether the system belongs to a covariate's raster, and not to the sites themselves.
    """

    crs: str | None
    lonlat: bool
    origin: str
    metres: float | None = None
    of_covariate: bool = False

    @property
    def is_rotated(self) -> bool:
        """Whether the system's longitude and latitude are measured from a moved pole, as in regional climate models."""
        return self.lonlat and "DERIVINGCONVERSION[" in (self.crs or "")

    def __str__(self) -> str:
        if self.is_rotated:
            return "longitude and latitude about a rotated pole"
        if self.metres:
            return f"x and y in units of {self.metres:g} m"
        name = re.search(r'"([^"]+)"', self.crs or "")
        return name[1] if name else self.crs or "longitude and latitude"


@contextmanager
def _library() -> Iterator[Any]:
    """Provide pyproj or rasterio, whichever is installed. Their `CRS` classes are alike in what is used here."""
    try:
        library = importlib.import_module("pyproj")
    except ImportError:
        with suppress(ImportError):
            importlib.import_module("rasterio.warp")
        library = require("rasterio", "geotiff")
    if library.__name__ == "pyproj":
        yield library
    else:
        with library.Env():  # or else GDAL prints its errors
            yield library


def system_of(text: str | None, origin: str) -> System | None:
    """Return the coordinate system in a code, WKT, PROJJSON or a PROJ string; None if that is empty or undefined.

    `origin` names the file or option that gave the text.
    """
    if not text:
        return None
    with _library() as library:
        try:
            crs = library.CRS.from_user_input(text)
        except (ValueError, RuntimeError):
            raise ValueError(
                f"{origin} gives {text[:80]!r}, which is not a known coordinate system; give a code such as EPSG:28992"
            ) from None
        wkt, code = crs.to_wkt(version="WKT2_2019"), crs.to_epsg(90)
        if re.match(r'\w+\["undefined (geographic|cartesian) srs', wkt, re.IGNORECASE):  # a GeoPackage's "none"
            return None
        if code == 4979 or re.search(r'ID\["OGC","CRS84h?"\]', wkt):  # as GeoJSON and GeoParquet put it
            code = 4326
        angle = re.search(r'AXIS\[[^]]*\],(?:ORDER\[\d\],)?ANGLEUNIT\["([^"]*)",([^],]+)', wkt)
        if crs.is_geographic and angle and not math.isclose(float(angle[2]), math.radians(1), rel_tol=1e-6):
            raise ValueError(f"{origin} has longitude and latitude in {angle[1]}s; reproject it to degrees")
        return System(f"EPSG:{code}" if code else wkt, bool(crs.is_geographic), origin)


def metres_per_unit(crs: str) -> float:
    """Return the length in metres of one unit along the axes of a planar coordinate system."""
    with _library() as library:
        wkt = library.CRS.from_user_input(crs).to_wkt(version="WKT2_2019")
    unit = re.search(r'\bAXIS\[.*?LENGTHUNIT\["[^"]*",([^],]+)', wkt)
    return float(unit[1]) if unit else 1.0


def _datum(crs: Any) -> str | None:
    """Return the name of a CRS's datum in lower case, or None if it is unknown."""
    stated = re.search(r'\b(?:DATUM|ENSEMBLE)\["([^"]+)"', crs.to_wkt(version="WKT2_2019"))
    name = stated[1].lower().replace("_", " ").removesuffix(" ensemble") if stated else "unknown"
    return None if name.startswith(_UNKNOWN_DATUMS) else name


def same(first: System, second: System, site: np.ndarray) -> bool:
    """Return whether two coordinate systems agree, in that the coordinates `site` denote the same point in both.

    The tolerance is about a metre. Systems that name different datums never agree. If either has no `crs`, only their
    kinds (planar, geographic or rotated) and any known units are compared.
    """
    if first.lonlat != second.lonlat:
        return False
    if first.crs is None or second.crs is None:
        if first.lonlat:
            return first.is_rotated == second.is_rotated
        units = [metres_per_unit(system.crs) if system.crs else system.metres for system in (first, second)]
        return not (units[0] and units[1]) or math.isclose(units[0], units[1], rel_tol=1e-5)
    if first.crs == second.crs:
        return True
    x, y = float(site[0]), float(site[1])
    with _library() as library:
        pair = [library.CRS.from_user_input(system.crs) for system in (first, second)]
        if len(set(map(_datum, pair)) - {None}) > 1:
            return False
        try:
            if library.__name__ == "pyproj":
                moved = library.Transformer.from_crs(*pair, always_xy=True).transform(x, y)
            else:
                moved = np.ravel(library.warp.transform(*pair, [x], [y]))
        except Exception:  # there is no way from one to the other; GDAL's errors share no narrower class
            return bool(pair[0] == pair[1])
    if not np.all(np.isfinite(moved)):
        return False
    across = (moved[0] - x + 180) % 360 - 180 if first.lonlat else moved[0] - x
    return bool(np.hypot(across, moved[1] - y) <= (_SAME_DEGREES if first.lonlat else _SAME_METRES))


def agreed(systems: Iterable[System | None], site: np.ndarray) -> System | None:
    """Return the coordinate system that several files or options state, and raise `ValueError` if they disagree.

    They are compared at the one point `site`. The result is the first system that names a CRS, or else the first that
    is longitude and latitude or has a known unit of length, or else None.
    """
    known = sorted(filter(None, systems), key=lambda system: system.crs is None)
    stated = [system for system in known if not system.of_covariate]
    if rotated := [system.origin for system in stated if system.is_rotated]:
        # Rotated coordinates are angles too, which is all that the option or a fit's own flag then says of them.
        known = [system for system in known if system.crs or system.origin not in (*rotated, "--lonlat")]
    elif known and not stated and known[0].is_rotated:
        warn(
            f"{known[0].origin} has a rotated pole, and the sites state no system, so they are taken as rotated too; "
            "if they are true longitudes and latitudes, regrid the raster first"
        )
    for other in known[1:]:
        if not same(known[0], other, site):
            raise ValueError(
                f"the coordinate systems differ: {known[0].origin} has {known[0]}, and {other.origin} has {other}; "
                "ablink reprojects nothing, so bring them to one system first"
            )
    return next((system for system in known if system.crs or system.lonlat or system.metres), None)


def could_be_degrees(coords: np.ndarray) -> bool:
    """Return whether the first two columns of `coords` could be longitude and latitude.

    The test is generous, since longitudes run past 360 and the columns may be swapped.
    """
    return not np.any(np.abs(coords[:, :2]) > 720)
