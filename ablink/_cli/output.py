"""Writes predictions as CSV, NetCDF or GeoTIFF."""

import csv
import gzip
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ablink._cli.cells import Cells, looks_numeric
from ablink._cli.reading import plain_name
from ablink._support.atomic import check_writable, replacing
from ablink._support.errors import require

Layers = dict[str, np.ndarray]

_FORMATS = {".csv": "csv", ".csv.gz": "csv", ".nc": "netcdf", ".tif": "geotiff", ".tiff": "geotiff"}
_EXTRAS = {"csv": (), "netcdf": ("xarray", "h5netcdf", "pyproj"), "geotiff": ("rasterio",)}
_LONLAT_AXES = {"lon": ("longitude", "degrees_east"), "lat": ("latitude", "degrees_north")}


def output_format(path: Path, crs: str | None) -> str:
    """The format that the name asks for, once it is known that the file can be written."""
    kind = next((kind for suffix, kind in _FORMATS.items() if path.name.lower().endswith(suffix)), None)
    if kind is None:
        raise ValueError(f"cannot tell the format of {path}; end its name with one of {', '.join(_FORMATS)}")
    modules = [require(module, kind) for module in _EXTRAS[kind]]
    if crs and modules:
        try:
            modules[-1].CRS.from_user_input(crs)
        except (ValueError, RuntimeError):
            raise ValueError(
                f"--crs {crs!r} is not a known coordinate system; give a code such as EPSG:28992"
            ) from None
    check_writable(path)
    return kind


def _as_text(cell: str) -> str:
    """With an apostrophe before anything that a spreadsheet would run or turn into a number."""
    lead = cell.lstrip()[:1]
    return f"'{cell}" if lead in ("=", "+", "@") or (lead == "-" and not looks_numeric(cell)) else cell


def _numerals(values: np.ndarray) -> Iterable[str]:
    return ("" if value != value else repr(value) for value in values.tolist())


def passed_through(cells: Cells, numeric: Sequence[str]) -> list[tuple[str, Iterable[str]]]:
    """The input's columns. Those that a decimal point would misread, or that are in use, become plain numbers."""
    sheet, columns = cells.sheet, []
    in_use = {sheet.index(name) for name in numeric}
    for index, (name, column) in enumerate(zip(sheet.names, sheet.columns, strict=True)):
        texts: Iterable[str] = map(_as_text, column)
        try:
            marks = ",+ '" * (index in in_use) + ",." * (cells.decimal_mark(index) == ",")
            if marks and not set("".join(column)).isdisjoint(marks):
                values = cells.parse(index)
                texts = [numeral or _as_text(cell) for numeral, cell in zip(_numerals(values), column, strict=True)]
        except ValueError:
            pass  # not numbers after all, so it stays as it was
        columns.append((name, texts))
    return columns


def _text_into(raw: Any, name: str) -> io.TextIOWrapper:
    """Compressed if the name asks for it. A gzip header holds that name, not the scratch file's."""
    packed = gzip.GzipFile(name, "wb", fileobj=raw) if name.lower().endswith(".gz") else raw
    return io.TextIOWrapper(packed, encoding="utf-8", newline="")


def write_csv(path: Path, inputs: Sequence[tuple[str, Iterable[str] | np.ndarray]], layers: Layers) -> None:
    taken = {*layers, *(plain_name(name) for name, _ in inputs)}
    header = []
    for name, _ in inputs:
        if plain_name(name) in layers:  # the results keep their names, for scripts that read them
            while plain_name(name) in taken:
                name = f"input_{name}"
        header.append(_as_text(name))
    columns = [column for _, column in inputs] + list(layers.values())
    with replacing(path) as scratch, open(scratch, "wb") as raw, _text_into(raw, path.name) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*header, *layers])
        writer.writerows(zip(*(_numerals(c) if isinstance(c, np.ndarray) else c for c in columns), strict=True))


def write_netcdf(path: Path, dataset: Any, crs: str | None) -> None:
    """With the CF convention's axes and grid mapping."""
    for name in dataset.coords:
        if name in _LONLAT_AXES:
            dataset[name].attrs.update(zip(("standard_name", "units"), _LONLAT_AXES[name], strict=True))
        elif name in ("x", "y"):
            dataset[name].attrs.update(standard_name=f"projection_{name}_coordinate", axis=name.upper())
    if crs:
        for layer in dataset.data_vars.values():
            layer.attrs["grid_mapping"] = "crs"
        dataset = dataset.assign(crs=((), 0, require("pyproj", "netcdf").CRS.from_user_input(crs).to_cf()))
    dataset.attrs["Conventions"] = "CF-1.8"
    with replacing(path) as scratch:
        dataset.to_netcdf(scratch, engine="h5netcdf", encoding={name: {"_FillValue": None} for name in dataset.coords})


def write_geotiff(
    path: Path, axes: Sequence[np.ndarray], steps: Sequence[float], layers: Layers, crs: str | None
) -> None:
    """North up, with one named band for each of the `layers`, whose cells have x varying fastest."""
    rasterio, (x, y), (width, height) = require("rasterio", "geotiff"), axes, steps
    transform = rasterio.Affine(width, 0, x[0] - width / 2, 0, -height, y[-1] + height / 2)
    shape = {"width": len(x), "height": len(y), "count": len(layers), "dtype": "float64", "nodata": np.nan}
    with (
        replacing(path) as scratch,
        rasterio.open(
            scratch, "w", driver="GTiff", crs=crs, transform=transform, compress="deflate", **shape
        ) as raster,
    ):
        for band, (name, values) in enumerate(layers.items(), 1):
            raster.write(values.reshape(len(y), len(x))[::-1], band)
            raster.set_band_description(band, name)
