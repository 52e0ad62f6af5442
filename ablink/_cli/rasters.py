"""Writing georeferenced layers as GeoTIFF or NetCDF."""

from collections.abc import Mapping

import numpy as np

from ablink._atomic import StrPath, replacing
from ablink._errors import require

_AXIS_ATTRIBUTES = {
    "lon": {"standard_name": "longitude", "units": "degrees_east", "axis": "X"},
    "lat": {"standard_name": "latitude", "units": "degrees_north", "axis": "Y"},
    "x": {"standard_name": "projection_x_coordinate", "axis": "X"},
    "y": {"standard_name": "projection_y_coordinate", "axis": "Y"},
}


def _cell_size(centres: np.ndarray) -> float | None:
    if len(centres) == 1:
        return None
    size = float(centres[-1] - centres[0]) / (len(centres) - 1)
    if size <= 0 or np.abs(centres - np.linspace(centres[0], centres[-1], len(centres))).max() > size / 100:
        raise ValueError("a GeoTIFF needs ascending, evenly spaced cell centres; write .nc or .csv instead")
    return size


def write_geotiff(
    path: StrPath, x: np.ndarray, y: np.ndarray, layers: Mapping[str, np.ndarray], crs: str | None
) -> None:
    """A named band for each (ny, nx) layer. A single row or column has square cells."""
    rasterio = require("rasterio", "geotiff")
    dx, dy = _cell_size(x), _cell_size(y)
    dx, dy = dx or dy, dy or dx
    if dx is None or dy is None:
        raise ValueError("a GeoTIFF needs more than one cell; write .nc or .csv instead")
    from_north_west = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, -dy, y[-1] + dy / 2)
    bands = np.stack(list(layers.values()), dtype=float)[:, ::-1]
    profile = {"crs": crs, "transform": from_north_west, "dtype": bands.dtype, "nodata": np.nan, "compress": "deflate"}
    with (
        replacing(path) as scratch,
        rasterio.open(scratch, "w", "GTiff", len(x), len(y), len(bands), bigtiff="if_safer", **profile) as image,
    ):
        image.write(bands)
        image.descriptions = tuple(layers)


def write_netcdf(
    path: StrPath, axes: Mapping[str, np.ndarray], layers: Mapping[str, np.ndarray], crs: str | None, *, gridded: bool
) -> None:
    """On a grid each axis is a dimension, the first varying fastest; otherwise all lie along `site`."""
    dimensions = tuple(axes)[::-1] if gridded else ("site",)
    mapping = {"grid_mapping": "crs"} if crs else {}
    dataset = require("xarray", "netcdf").Dataset(
        {name: (dimensions, values, mapping) for name, values in layers.items()},
        {name: (name if gridded else "site", values, _AXIS_ATTRIBUTES.get(name)) for name, values in axes.items()},
        {"Conventions": "CF-1.8"} | ({} if gridded else {"featureType": "point"}),
    )
    if crs:
        dataset["crs"] = ((), np.int32(0), require("pyproj", "netcdf").CRS.from_user_input(crs).to_cf())
    # CF allows no fill value in a grid's axes.
    encoding = {name: {"_FillValue": None} for name in axes} if gridded else None
    with replacing(path) as scratch:
        dataset.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)
