"""Writing results in the format that a file's name asks for."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ablink._atomic import StrPath, check_writable
from ablink._cli.csv_out import write_csv
from ablink._cli.rasters import write_geotiff, write_netcdf
from ablink._cli.variables import Targets
from ablink._errors import listed, require

# A format is named after the extra that provides it.
_SUFFIXES = {"csv": (".csv", ".csv.gz"), "geotiff": (".tif", ".tiff"), "netcdf": (".nc",)}


def _is_geographic(crs: str, kind: str) -> bool:
    try:
        if kind == "netcdf":
            return bool(require("pyproj", kind).CRS.from_user_input(crs).is_geographic)
        rasterio = require("rasterio", kind)
        with rasterio.Env():  # or GDAL prints an error of its own
            return bool(rasterio.CRS.from_user_input(crs).is_geographic)
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"--crs {crs!r} is not a coordinate system; give one such as EPSG:28992") from error


def check_output(path: StrPath, *, gridded: bool, lonlat: bool = False, crs: str | None = None) -> str:
    """Fail before any long work if `path` could not be written; otherwise return "csv", "geotiff" or "netcdf"."""
    name = Path(path).name.lower()
    kind = next((kind for kind, suffixes in _SUFFIXES.items() if name.endswith(suffixes)), None)
    if kind is None:
        known = [suffix for suffixes in _SUFFIXES.values() for suffix in suffixes]
        raise ValueError(f"cannot write {path}: its name must end in one of {listed(known)}")
    if kind == "geotiff" and not gridded:
        raise ValueError(f"cannot write {path}: a GeoTIFF holds a grid; write scattered sites to .csv or .nc")
    for module in {"geotiff": ["rasterio"], "netcdf": ["xarray", "h5netcdf", "pyproj"]}.get(kind, []):
        require(module, kind)
    if crs and kind != "csv" and not _is_geographic(crs, kind) and lonlat:
        raise ValueError(f"--crs {crs} is projected, but the coordinates are longitude and latitude; leave it out")
    check_writable(path)
    return kind


def _frame(lonlat: bool, crs: str | None) -> tuple[tuple[str, ...], str | None]:
    """The axes' names and the coordinate system."""
    return (("lon", "lat"), crs or "EPSG:4326") if lonlat else (("x", "y", "z"), crs)


def write_grid(
    path: StrPath,
    x: np.ndarray,
    y: np.ndarray,
    layers: Mapping[str, np.ndarray],
    *,
    lonlat: bool = False,
    crs: str | None = None,
) -> None:
    """`x` and `y` are ascending cell centres, and each layer is (len(y), len(x))."""
    kind = check_output(path, gridded=True, lonlat=lonlat, crs=crs)
    names, crs = _frame(lonlat, crs)
    if kind == "geotiff":
        write_geotiff(path, x, y, layers, crs)
    elif kind == "netcdf":
        write_netcdf(path, {names[0]: x, names[1]: y}, layers, crs, gridded=True)
    else:
        centres = [(names[0], np.tile(x, len(y))), (names[1], np.repeat(y, len(x)))]
        write_csv(path, centres, {name: values.ravel() for name, values in layers.items()})


def write_sites(
    path: StrPath, targets: Targets, results: Mapping[str, np.ndarray], *, lonlat: bool = False, crs: str | None = None
) -> None:
    """Each of `results` has a value for each complete row of `targets`; the other rows are written empty."""
    kind = check_output(path, gridded=False, lonlat=lonlat, crs=crs)
    padded = {name: np.full(len(targets.complete), np.nan) for name in results}
    for name, values in results.items():
        padded[name][targets.complete] = values
    if kind == "csv":
        write_csv(path, targets.table.passed_through(), padded)
    else:
        names, crs = _frame(lonlat, crs)
        write_netcdf(path, dict(zip(names, targets.coords.T, strict=False)), padded, crs, gridded=False)
