"""Reads GeoTIFF and Esri ASCII grids, and writes GeoTIFF."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ablink._data.grid import Grid
from ablink._files.crs import System, same, system_of
from ablink._files.raster import Raster
from ablink._files.source import Source, unreadable_as_error
from ablink._support.atomic import write_bytes
from ablink._support.errors import require

_KEY_FLAVOURS = ("STANDARD", "ESRI_PE")  # the second holds projections that GeoTIFF has no code for


def _grid(title: str, file: Any) -> Grid:
    width, shear_x, left, shear_y, height, top = tuple(file.transform)[:6]
    if file.transform.is_identity and not file.crs:
        raise ValueError(f"{title} is a picture without coordinates; georeference it first")
    if shear_x or shear_y:
        raise ValueError(f"{title} has a rotated grid; make it north up first, as gdalwarp does")
    x, y = left + width * (np.arange(file.width) + 0.5), top + height * (np.arange(file.height) + 0.5)
    corner = min(left, left + width * file.width), max(top, top + height * file.height)
    return Grid([np.sort(x), np.sort(y)], [abs(width), abs(height)], corner)


def _system(title: str, file: Any) -> System | None:
    return system_of(file.crs and file.crs.to_wkt(version="WKT2_2019"), title)


@contextmanager
def open_gdal_raster(source: Source, driver: str) -> Iterator[Raster]:
    rasterio, title = require("rasterio", "geotiff"), source.title
    # GDAL would otherwise round an Esri grid's text to single precision.
    with source.on_disk() as path, rasterio.Env(AAIGRID_DATATYPE="Float64"):
        with unreadable_as_error(title, "a raster"), warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            file = rasterio.open(path, driver=driver)

        def read(band: int, rows: slice, columns: slice) -> np.ndarray:
            with unreadable_as_error(title, "a raster"):
                values = file.read(band + 1, window=rasterio.windows.Window.from_slices(rows, columns), masked=True)
            scale, offset = file.scales[band], file.offsets[band]
            return values if (scale, offset) == (1, 0) else values.astype(np.float64) * scale + offset

        with file:
            if file.dtypes[0].startswith("complex"):
                raise ValueError(f"{title} holds complex numbers; save their amplitude or another real quantity")
            has_alpha = file.count > 1 and file.colorinterp[-1].name == "alpha"
            count = file.count - 1 if has_alpha else file.count
            bands = [name or f"band_{number}" for number, name in enumerate(file.descriptions[:count], 1)]
            system = _system(title, file)
            yield Raster(title, bands, _grid(title, file), (file.transform.a < 0, file.transform.e < 0), system, read)


def profile(grid: Grid, bands: int) -> dict[str, Any]:
    """North up, and BigTIFF if it could pass 4 GB: GDAL's default cannot tell once there is compression."""
    (x, y), (width, height) = grid.axes, grid.steps
    west, north = grid.corner or (x[0] - width / 2, y[-1] + height / 2)
    transform = require("rasterio", "geotiff").Affine(width, 0, west, 0, -height, north)
    return {
        "width": len(x),
        "height": len(y),
        "count": bands,
        "transform": transform,
        "driver": "GTiff",
        "dtype": "float64",
        "nodata": np.nan,
        "compress": "deflate",
        "bigtiff": "if_safer",
    }


def _flavour_that_keeps(rasterio: Any, crs: str, grid: Grid) -> str | None:
    """Found by writing one cell and reading it back."""
    cell = Grid([axis[len(axis) // 2 :][:1] for axis in grid.axes], grid.steps)
    for flavour in _KEY_FLAVOURS:
        with rasterio.MemoryFile() as memory:
            memory.open(**profile(cell, 1), crs=crs, geotiff_keys_flavor=flavour).close()
            with memory.open() as file:
                kept = _system("the map", file)
        if kept and (given := system_of(crs, "the map")) and same(given, kept, cell.centres()[0]):
            return flavour
    return None


def write_geotiff(path: Path, grid: Grid, layers: dict[str, np.ndarray], crs: str | None) -> bytes | None:
    """With a named band for each layer. Returns what must go in an .aux.xml, if the file cannot hold the CRS."""
    rasterio = require("rasterio", "geotiff")
    # In memory, since GDAL does not report every failure to write.
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
        flavour = crs and _flavour_that_keeps(rasterio, crs, grid)
        keys = {"crs": crs, "geotiff_keys_flavor": flavour} if flavour else {}
        with memory.open(**profile(grid, len(layers)), **keys, interleave="band") as file:
            for band, (name, values) in enumerate(layers.items(), 1):
                file.write(values.reshape(grid.shape)[::-1], band)
                file.set_band_description(band, name)
        write_bytes(path, bytes(memory.getbuffer()))
    return f"<PAMDataset><SRS>{escape(crs, quote=False)}</SRS></PAMDataset>\n".encode() if crs and not flavour else None
