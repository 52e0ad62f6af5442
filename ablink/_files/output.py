"""Writes predictions as CSV, NetCDF or GeoTIFF.

`layers` maps the name of each predicted quantity, such as the mean, to its values at the targets of prediction.
"""

import gzip
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ablink._files.arrangement import Arrangement, Layers
from ablink._files.cells import Cells
from ablink._files.geotiff import write_geotiff
from ablink._files.netcdf import write_netcdf
from ablink._files.numerals import looks_numeric
from ablink._files.table import plain_name, text_blocks
from ablink._support.atomic import check_writable, replacing, write_bytes
from ablink._support.errors import require

_FORMATS = {".csv": "csv", ".csv.gz": "csv", ".nc": "netcdf", ".tif": "geotiff", ".tiff": "geotiff"}
_EXTRAS = {"csv": (), "netcdf": ("xarray", "h5netcdf", "pyproj"), "geotiff": ("rasterio",)}
_DERIVED = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")  # statistics, overviews and masks
# Some program ends a cell or a row at each of these characters, so a cell that holds one is quoted.
_SEPARATORS = re.compile(r'[",;|\t\n\r\v\f\x1c-\x1f\x85\u2028\u2029]')
# A sign that starts a formula, in either width, after any characters that a spreadsheet may skip.
_FORMULA = re.compile(r"[\s\x00-\x1f\u200b-\u200f\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")


def output_format(path: Path) -> str:
    """Return "csv", "netcdf" or "geotiff" by a file's name, after checking that such a file can be written."""
    kind = next((kind for suffix, kind in _FORMATS.items() if path.name.lower().endswith(suffix)), None)
    if kind is None:
        raise ValueError(f"cannot tell the format of {path}; end its name with one of {', '.join(_FORMATS)}")
    for module in _EXTRAS[kind]:
        require(module, kind)
    check_writable(path)
    return kind


def _as_text(cell: str) -> str:
    """Return a cell as a CSV field, quoted if it holds a separator.

    A cell that starts with =, +, - or @ gets a leading apostrophe, so that a spreadsheet does not evaluate it as a
    formula. Negative numbers are exempt.
    """
    if _FORMULA.match(cell) and not (cell.lstrip().startswith("-") and looks_numeric(cell)):
        cell = f"'{cell}"
    return '"' + cell.replace('"', '""') + '"' if _SEPARATORS.search(cell) else cell


def _in_blocks(values: np.ndarray) -> Iterator[str]:
    """Yield an array's numbers as text, converting only a block at a time."""
    return chain.from_iterable(text_blocks(values))


def _passed_through(cells: Cells, index: int, in_use: bool) -> Iterable[str]:
    """Return the CSV fields with which column `index` of the input is copied to the output.

    Numbers are rewritten with a decimal point and no thousands separators if the column's decimal mark is a comma, or
    if the model uses the column as numbers (`in_use`). Other cells keep their text.
    """
    column = cells.table.columns[index]
    if isinstance(column, np.ndarray):
        return _in_blocks(column)
    with suppress(ValueError):  # not numbers after all, so it stays as it was
        marks = ",+ '" if in_use else ""
        if cells.decimal_mark(index) == ",":
            marks += ",."
        if marks and any(mark in text for text in map("".join, text_blocks(column)) for mark in marks):
            numerals = _in_blocks(cells.parse(index))
            return (numeral or _as_text(cell) for numeral, cell in zip(numerals, column, strict=True))
    return map(_as_text, column)


def _text_into(raw: Any, name: str) -> io.TextIOWrapper:
    """Return a UTF-8 text stream that writes to the binary file `raw`, through gzip if `name` ends in .gz.

    `name` is the output's final name. The gzip header records it, and not the name of the temporary file `raw`.
    """
    packed = gzip.GzipFile(name, "wb", fileobj=raw) if name.lower().endswith(".gz") else raw
    return io.TextIOWrapper(packed, encoding="utf-8", newline="")


def write_csv(path: Path, cells: Cells, numeric: Sequence[str], layers: Layers) -> None:
    """Write the input's columns and then the `layers` of predictions as CSV.

    `numeric` names the columns that are in use as numbers.
    """
    names, in_use = cells.table.names, set(map(cells.table.index, numeric))
    taken, header = {*layers, *map(plain_name, names)}, []
    for name in names:
        if plain_name(name) in layers:  # the results keep their names, for scripts that read them
            while plain_name(name) in taken:
                name = f"input_{name}"
        header.append(_as_text(name))
    columns = [_passed_through(cells, index, index in in_use) for index in range(len(names))]
    with replacing(path) as scratch, open(scratch, "wb") as raw, _text_into(raw, path.name) as file:
        rows = zip(*columns, *map(_in_blocks, layers.values()), strict=True)
        file.writelines(",".join(row) + "\n" for row in chain([(*header, *map(_as_text, layers))], rows))


def write_map(path: Path, kind: str, where: Arrangement, layers: Layers, lonlat: bool, crs: str | None) -> None:
    """Write the `layers` of predictions as GeoTIFF on a grid, or as NetCDF on a grid or at scattered sites.

    Files that a GIS derived from an older map of that name are deleted.
    """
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
