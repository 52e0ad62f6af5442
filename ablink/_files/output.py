"""Writes predictions as CSV, NetCDF or GeoTIFF."""

import csv
import gzip
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ablink._files.arrangement import Arrangement, Layers
from ablink._files.cells import Cells
from ablink._files.geotiff import write_geotiff
from ablink._files.netcdf import write_netcdf
from ablink._files.numerals import looks_numeric
from ablink._files.table import plain_name, texts_of
from ablink._support.atomic import check_writable, replacing, write_bytes
from ablink._support.errors import require

_FORMATS = {".csv": "csv", ".csv.gz": "csv", ".nc": "netcdf", ".tif": "geotiff", ".tiff": "geotiff"}
_EXTRAS = {"csv": (), "netcdf": ("xarray", "h5netcdf", "pyproj"), "geotiff": ("rasterio",)}
_DERIVED = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")  # statistics, overviews and masks


def output_format(path: Path) -> str:
    """The format that the name asks for, once it is known that the file can be written."""
    kind = next((kind for suffix, kind in _FORMATS.items() if path.name.lower().endswith(suffix)), None)
    if kind is None:
        raise ValueError(f"cannot tell the format of {path}; end its name with one of {', '.join(_FORMATS)}")
    for module in _EXTRAS[kind]:
        require(module, kind)
    check_writable(path)
    return kind


def _as_text(cell: str) -> str:
    """With an apostrophe before anything that a spreadsheet would run or turn into a number."""
    lead = cell.lstrip()[:1]
    return f"'{cell}" if lead in ("=", "+", "@") or (lead == "-" and not looks_numeric(cell)) else cell


def _in_blocks(values: np.ndarray) -> Iterator[str]:
    """Numbers as text, never all at once."""
    for start in range(0, len(values), 10_000):
        yield from texts_of(values[start : start + 10_000])


def _passed_through(cells: Cells, index: int, in_use: bool) -> Iterable[str]:
    """An input column. If a decimal point would misread it, or it is in use, it becomes plain numbers."""
    column = cells.table.columns[index]
    if isinstance(column, np.ndarray):
        return _in_blocks(column)
    with suppress(ValueError):  # not numbers after all, so it stays as it was
        marks = ",+ '" if in_use else ""
        if cells.decimal_mark(index) == ",":
            marks += ",."
        if marks and not set("".join(column)).isdisjoint(marks):
            numerals = _in_blocks(cells.parse(index))
            return (numeral or _as_text(cell) for numeral, cell in zip(numerals, column, strict=True))
    return map(_as_text, column)


def _text_into(raw: Any, name: str) -> io.TextIOWrapper:
    """Compressed if the name asks for it. A gzip header holds that name, not the scratch file's."""
    packed = gzip.GzipFile(name, "wb", fileobj=raw) if name.lower().endswith(".gz") else raw
    return io.TextIOWrapper(packed, encoding="utf-8", newline="")


def write_csv(path: Path, cells: Cells, numeric: Sequence[str], layers: Layers) -> None:
    """The input's columns, of which those in `numeric` are in use as numbers, and then the layers."""
    names, in_use = cells.table.names, set(map(cells.table.index, numeric))
    taken, header = {*layers, *map(plain_name, names)}, []
    for name in names:
        if plain_name(name) in layers:  # the results keep their names, for scripts that read them
            while plain_name(name) in taken:
                name = f"input_{name}"
        header.append(_as_text(name))
    columns = [_passed_through(cells, index, index in in_use) for index in range(len(names))]
    with replacing(path) as scratch, open(scratch, "wb") as raw, _text_into(raw, path.name) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*header, *layers])
        writer.writerows(zip(*columns, *map(_in_blocks, layers.values()), strict=True))


def write_map(path: Path, kind: str, where: Arrangement, layers: Layers, lonlat: bool, crs: str | None) -> None:
    """On a grid, or in NetCDF also at scattered sites. What a GIS derived from an older map goes with that map."""
    notes = None
    if kind == "geotiff" and where.grid:
        notes = write_geotiff(path, where.grid, {name: where.filled(values) for name, values in layers.items()}, crs)
    else:
        write_netcdf(path, where.dataset(layers, lonlat), crs)
    for name in {path, path.resolve()}:
        for suffix in _DERIVED:
            Path(f"{name}{suffix}").unlink(missing_ok=True)
            Path(f"{name}{suffix.upper()}").unlink(missing_ok=True)
    if notes:
        write_bytes(f"{path}.aux.xml", notes)
