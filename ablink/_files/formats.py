"""Opens a file by what it holds, whatever its name, and picks the member, sheet, layer or band to read."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ablink._files.geotiff import open_gdal_raster
from ablink._files.netcdf import open_netcdf
from ablink._files.parquet import read_parquet
from ablink._files.raster import Raster
from ablink._files.source import Archive, Source, source_of
from ablink._files.table import NoSuchColumn, Request, Table, plain_name
from ablink._files.text import read_text
from ablink._files.vector import VectorFile
from ablink._files.workbook import Workbook
from ablink._support.errors import listed

_SIGNATURES = {
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x1f]",
    "vector": rb'SQLite format 3\x00|\x00\x00\x27\x0a|(\xef\xbb\xbf)?\s*\{\s*"(?s:.*?)\b(Feature|features")',
    "GTiff": rb"II[*+]\x00|MM\x00[*+]",
    "AAIGrid": rb"(?i)\s*n(cols|rows)[ \t]+\d+\s+n(rows|cols)\b",
    "netcdf": rb"CDF[\x01\x02\x05]|\x89HDF",
}
_GDAL_RASTERS = ("GTiff", "AAIGrid")


def _format_of(source: Source) -> str:
    if source.path.suffix.lower() == ".dbf":  # it has no signature
        return "vector"
    return next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, source.head)), "text")


def _several(source: Source, kind: str, names: list[str]) -> ValueError:
    return ValueError(
        f"{source.title} has {len(names)} {kind}s that could be meant ({listed(names, 30)}); name one after a colon, "
        f"as in {source.title}:{names[0]}"
    )


def _the_one_that_fits(source: Source, kind: str, names: list[str], read: Callable[[str], Table]) -> Table:
    """Of a file's parts, the one that was named, or else the only one with the wanted columns."""
    names = source.chosen(kind, names)
    if len(names) == 1:
        return read(names[0])
    fitting, faults = [], []
    for name in names:
        try:
            with warnings.catch_warnings(action="ignore"):
                read(name)
            fitting.append(name)
        except NoSuchColumn as error:
            faults.append(str(error))
    if len(fitting) > 1:
        raise _several(source, kind, fitting)
    if not fitting:
        raise NoSuchColumn(
            f"no {kind} of {source.title} has the columns in use: {'. '.join(faults[:5]) or 'it is empty'}"
        )
    return read(fitting[0])


def _table(source: Source, request: Request) -> Table:
    kind = _format_of(source)
    if kind == "zip" and not (archive := Archive(source)).is_workbook:
        table = _the_one_that_fits(source, "member", archive.names, lambda name: _table(archive.member(name), request))
    elif kind in ("zip", "workbook"):
        book = Workbook(source)
        table = _the_one_that_fits(source, "sheet", book.names, lambda name: book.read(name, request))
    elif kind == "vector":
        with source.without_exclamations().on_disk() as path:
            layers = VectorFile(source.title, path)
            table = _the_one_that_fits(
                source, "layer", layers.names, lambda name: _checked(layers.read(name, request), request)
            )
    elif kind in _GDAL_RASTERS:
        with open_gdal_raster(source, kind) as raster:
            table = raster.table(_bands(source, raster), request)
    elif kind == "netcdf":
        with open_netcdf(source) as file:
            table = file.table(source.chosen("variable", file.names), request)
    else:
        source.chosen("part", [])
        table = read_parquet(source) if kind == "parquet" else read_text(source, request)
    return _checked(table, request)


def _checked(table: Table, request: Request) -> Table:
    table.indices(request)
    return table


def _bands(source: Source, raster: Raster) -> list[int]:
    """By index, since bands may share a name."""
    if source.parts and source.parts[0].isdecimal() and source.parts[0] not in raster.bands:
        numbers = [str(band + 1) for band in range(len(raster.bands))]
        return [int(number) - 1 for number in source.chosen("band", numbers)]
    chosen = source.chosen("band", raster.bands)
    return [band for band, name in enumerate(raster.bands) if name in chosen]


def read_table(file: str, request: Request) -> Table:
    """The rows of FILE or FILE:PART, in any format."""
    return _table(source_of(file), request)


def _pick(source: Source, kind: str, names: list[str], name: str) -> int:
    """The only one of `names`, or else the one that is called as the covariate is."""
    fitting = [k for k, own in enumerate(names) if len(names) == 1 or plain_name(own) == plain_name(name)]
    if len(fitting) != 1:
        raise _several(source, kind, names) if names else ValueError(f"{source.title} holds no raster")
    return fitting[0]


@contextmanager
def open_raster(file: str, name: str) -> Iterator[tuple[Raster, int]]:
    """The raster in FILE or FILE:PART, and its band for the covariate `name`."""
    source = source_of(file)
    if _format_of(source) == "zip":
        archive = Archive(source)
        members = {member: archive.member(member) for member in source.chosen("member", archive.names)}
        rasters = [key for key, member in members.items() if _format_of(member) in (*_GDAL_RASTERS, "netcdf")]
        source = members[rasters[_pick(source, "member", rasters, name)]]
    kind = _format_of(source)
    if kind in _GDAL_RASTERS:
        with open_gdal_raster(source, kind) as raster:
            bands = _bands(source, raster)
            yield raster, bands[_pick(source, "band", [raster.bands[band] for band in bands], name)]
    elif kind == "netcdf":
        with open_netcdf(source) as dataset:
            variables = source.chosen("variable", dataset.names)
            yield dataset.raster(variables[_pick(source, "variable", variables, name)]), 0
    else:
        raise ValueError(f"{source.title} is not a raster; --raster takes GeoTIFF, NetCDF or Esri ASCII")
