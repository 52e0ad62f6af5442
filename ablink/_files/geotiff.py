"""Reads GeoTIFF and Esri ASCII grids, and writes GeoTIFF."""

import math
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ablink._data.grid import Grid
from ablink._files.crs import System, same, system_of
from ablink._files.esri import EsriGrid
from ablink._files.raster import Raster, check_axes
from ablink._files.source import Source, damaged, unreadable_as_error
from ablink._files.tiff import is_cut_short
from ablink._support.atomic import write_bytes
from ablink._support.errors import require
from ablink._support.limits import check_memory

_KEY_FLAVOURS = ("STANDARD", "ESRI_PE")  # the second holds projections that GeoTIFF has no code for
_MAX_BANDS = 4000  # that are read together; rasterio's time grows with the square of their number
_CACHE_BYTES = 2**27  # for GDAL's blocks; by default it takes a twentieth of the machine's memory


def _grid(title: str, file: Any, rows: int, columns: int) -> Grid:
    """Return the `Grid` of the rasterio dataset `file`, with its cells' centres in increasing order along each axis.

    Raises `ValueError` if the grid is rotated, or the file is not georeferenced.
    """
    check_axes(title, rows, columns)
    width, shear_x, left, shear_y, height, top = tuple(file.transform)[:6]
    if file.transform.is_identity and not file.crs:
        raise ValueError(f"{title} is a picture without coordinates; georeference it first")
    if shear_x or shear_y:
        raise ValueError(f"{title} has a rotated grid; make it north up first, as gdalwarp does")
    x, y = left + width * (np.arange(columns) + 0.5), top + height * (np.arange(rows) + 0.5)
    corner = min(left, left + width * columns), max(top, top + height * rows)
    return Grid([np.sort(x), np.sort(y)], [abs(width), abs(height)], corner)


def _system(title: str, file: Any) -> System | None:
    return system_of(file.crs and file.crs.to_wkt(version="WKT2_2019"), title)


def _raster(title: str, file: Any, shape: tuple[int, int], bands: list[int], read: Callable[..., np.ndarray]) -> Raster:
    """Wrap the `bands`, counted from 0, of the rasterio dataset `file` as a `Raster` of `shape` (rows, columns).

    `read(bands, rows, columns)` returns the stored values in two slices. The `Raster` applies each band's scale and
    offset to them.
    """
    descriptions, scales, offsets = file.descriptions, np.array(file.scales), np.array(file.offsets)

    def read_scaled(chosen: list[int], rows: slice, columns: slice) -> np.ndarray:
        stored = [bands[band] for band in chosen]
        values, scale, offset = read(stored, rows, columns), scales[stored, None, None], offsets[stored, None, None]
        return values if np.all(scale == 1) and not offset.any() else values.astype(np.float64) * scale + offset

    names = [descriptions[band] or f"band_{number}" for number, band in enumerate(bands, 1)]
    falling = file.transform.a < 0, file.transform.e < 0
    grid, system = _grid(title, file, *shape), _system(title, file)
    return Raster(title, names, grid, falling, system, read_scaled, file.block_shapes[0])


def _files_beside(path: Path, *names: str) -> list[Path]:
    """Return the files of these `names` that lie beside `path`. Like GDAL, this also tries the suffix in upper case."""
    files = [path.with_name(name) for name in names]
    return [file for lower in files for file in (lower, lower.with_suffix(lower.suffix.upper())) if file.is_file()]


@contextmanager
def open_esri(source: Source) -> Iterator[Raster]:
    """Open an Esri ASCII grid as a `Raster`.

    ablink reads the cells itself. The accompanying .prj and .aux.xml files come in many dialects, so GDAL reads those,
    from a temporary folder in which a one-cell grid stands in for the real one.
    """
    rasterio, title, text = require("rasterio", "geotiff"), source.title, EsriGrid(source)
    with source.on_disk() as path, tempfile.TemporaryDirectory(prefix="ablink-") as folder, rasterio.Env():
        for beside in _files_beside(path, f"{path.stem}.prj", f"{path.name}.aux.xml"):
            shutil.copyfile(beside, Path(folder, beside.name))
        Path(folder, path.name).write_text(text.corner_cell(), encoding="ascii")
        with unreadable_as_error(title, "Esri ASCII"):
            file = rasterio.open(Path(folder, path.name), driver="AAIGrid")
        with file:
            nodata, masks = file.nodata, _files_beside(path, f"{path.name}.msk")

            def read(bands: list[int], rows: slice, columns: slice) -> np.ndarray:
                values = text.values[None, rows, columns]
                absent = np.ma.getmaskarray(values) | (values.data == nodata)
                if masks:
                    with (
                        unreadable_as_error(f"the mask of {title}", "a TIFF"),
                        warnings.catch_warnings(action="ignore"),  # that the mask has no coordinates of its own
                        rasterio.open(masks[0], driver="GTiff") as mask,
                    ):
                        absent |= mask.read(1, window=rasterio.windows.Window.from_slices(rows, columns)) == 0
                return np.ma.array(values.data, mask=absent)

            yield _raster(title, file, text.shape, [0], read)


def _check_whole(title: str, path: Path) -> None:
    """Refuse a GeoTIFF if it or the mask beside it is cut short."""
    masks = _files_beside(path, f"{path.name}.msk")
    for part, name in ((path, title), *((mask, f"the mask beside {title}") for mask in masks)):
        with part.open("rb") as file:
            if is_cut_short(file):
                raise damaged(name, "a part that it lists lies beyond its end")


def _check_blocks(title: str, file: Any) -> None:
    """Refuse a GeoTIFF whose blocks are too large for memory.

    To read even one cell, GDAL unpacks its whole block, with every band that is stored in it.
    """
    bands = file.count if file.interleaving and file.interleaving.name == "pixel" else 1
    size = math.prod(file.block_shapes[0]) * (bands + 2) * np.dtype(file.dtypes[0]).itemsize
    check_memory(size, f"reading one block of {title}", "save it in smaller tiles, or with fewer bands")


@contextmanager
def open_geotiff(source: Source) -> Iterator[Raster]:
    """Open a GeoTIFF as a `Raster`, whose values are masked by any mask, nodata value and alpha band."""
    rasterio, title = require("rasterio", "geotiff"), source.title
    with source.on_disk() as path, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        _check_whole(title, path)
        with unreadable_as_error(title, "a GeoTIFF"), warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            file = rasterio.open(path, driver="GTiff")
        with file:
            if file.dtypes[0].startswith("complex"):
                raise ValueError(f"{title} holds complex numbers; save their amplitude or another real quantity")
            if file.count > _MAX_BANDS and not source.parts:
                size = file.count * math.prod(file.shape) * 8
                raise ValueError(
                    f"the {file.count:,} bands of {title} are past the limit of {_MAX_BANDS:,}, and would need about "
                    f"{size / 1e9:,.1f} GB of memory; name one after a colon, as in {title}:1"
                )
            _check_blocks(title, file)
            is_alpha = [meaning.name == "alpha" for meaning in file.colorinterp]
            bands = [band for band in range(file.count) if not is_alpha[band] or all(is_alpha)]
            alphas = sorted(set(range(file.count)) - set(bands))
            nodata = file.nodata

            def read(chosen: list[int], rows: slice, columns: slice) -> np.ndarray:
                window = rasterio.windows.Window.from_slices(rows, columns)
                with unreadable_as_error(title, "a GeoTIFF"), warnings.catch_warnings():
                    warnings.simplefilter("ignore", rasterio.errors.NodataShadowWarning)
                    values = file.read([band + 1 for band in chosen], window=window, masked=True)
                    # GDAL heeds only the first that it finds of a mask, a nodata value and an alpha band, and the
                    # last only for some types and numbers of bands.
                    absent = np.ma.getmaskarray(values)
                    for alpha in alphas:
                        absent |= ~(file.read(alpha + 1, window=window) > 0)
                if nodata is not None:
                    with np.errstate(over="ignore"):
                        absent |= values.data == nodata
                return np.ma.array(values.data, mask=absent)

            yield _raster(title, file, file.shape, bands, read)


def profile(grid: Grid, bands: int) -> dict[str, Any]:
    """Return rasterio's options for writing a GeoTIFF on this grid, with this number of `bands`.

    The file is BigTIFF if it could exceed 4 GB. GDAL's default does not foresee that for a compressed file.
    """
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
    """Return the first value of GDAL's option GEOTIFF_KEYS_FLAVOR under which a GeoTIFF preserves `crs`, or None.

    Each value is tried by writing a one-cell file in memory and reading its coordinate system back.
    """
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
    """Write a GeoTIFF with a named band for each of the `layers`, which hold a value for each cell of the `grid`.

    If GeoTIFF cannot represent the coordinate system `crs`, returns the content of an .aux.xml file that states it, for
    the caller to write beside the GeoTIFF. Otherwise returns None.
    """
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
