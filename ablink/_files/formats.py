"""Opens a file in the format that its content shows, whatever its name, and picks the part of it to read.

A "part" is a member of a zip file, a sheet, a layer, a band or a variable; the user names one as FILE:PART. The
"wanted" columns, or columns "in use", are those that the user's options name.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeVar

from ablink._files.archive import Archive, open_archive
from ablink._files.geojson import read_geojson
from ablink._files.geotiff import open_esri, open_geotiff
from ablink._files.netcdf import open_netcdf
from ablink._files.parquet import read_parquet
from ablink._files.parquet_parts import read_parquet_folder, read_zipped_parts, zipped_parts
from ablink._files.raster import Raster
from ablink._files.signatures import foreign_bundle, format_of
from ablink._files.source import MOST_LAYERS, Source, Unreadable, source_of, too_many_layers
from ablink._files.table import NoSuchColumn, Request, Table, plain_name
from ablink._files.text import read_text
from ablink._files.vector import VECTOR_SUFFIXES, open_vector
from ablink._files.workbook import open_workbook
from ablink._support.errors import listed, warn

Part = TypeVar("Part")

_GDAL_RASTERS = {"GTiff": open_geotiff, "AAIGrid": open_esri}
_DATA_NAME = re.compile(
    r".*\.([ct]sv|txt|dat|xyz|xls[xmb]?|ods|parquet|gpkg|shp|(geo)?json|tiff?|asc|nc|zip|gz|xz|bz2)", re.IGNORECASE
)


class _FaultyRows(ValueError):
    """A zip file's member has the wanted columns in its header, but a fault in its rows.

    The fault must be reported, and the member not skipped in favour of another.
    """


def _several(source: Source, kind: str, names: list[str]) -> ValueError:
    """Return the error that asks the user to choose among a file's members, sheets, layers or bands."""
    return ValueError(
        f"{source.title} has {len(names)} {kind}s that could be meant ({listed(names, 30)}); name one after a colon, "
        f"as in {source.title}:{names[0]}"
    )


def _those_that_fit(
    source: Source, kind: str, names: list[str], read: Callable[[str], Part], lacking: str
) -> dict[str, Part]:
    """Call `read` on each of the parts `names`, and return {name: result} for the parts on which it succeeds.

    If it succeeds on none, the error reads "no <kind> of <file> <lacking>", where `kind` is a word such as "sheet" and
    `lacking` a phrase such as "is a raster".

    A part that merely lacks what is wanted is skipped silently. An unreadable part might be the one that the user
    meant, so it draws a warning, unless it is a zip file's member without the suffix of a data file.
    """
    fitting: dict[str, Part] = {}
    faults: list[str] = []
    unreadable: list[Exception] = []
    for name in names:
        try:
            fitting[name] = read(name)
        except _FaultyRows:
            raise
        except NoSuchColumn as error:
            faults.append(str(error))
        except (ValueError, ImportError) as error:
            if kind == "member" and not _DATA_NAME.fullmatch(name):
                faults.append(str(error))
            else:
                unreadable.append(error.with_traceback(None))
    if fitting:
        for reason in unreadable:
            warn(f"one {kind} of {source.title} was passed over: {reason}")
        return fitting
    if len(unreadable) == 1:
        raise unreadable[0]
    reasons = ". ".join([*map(str, unreadable), *faults][:5]) or "it is empty"
    raise (Unreadable if unreadable else NoSuchColumn)(f"no {kind} of {source.title} {lacking}: {reasons}")


def _the_one_that_fits(source: Source, kind: str, names: list[str], read: Callable[[str], Table]) -> Table:
    """Return the table in the part of a file that the user named, or else in the only part with the wanted columns.

    Warnings that arose while the other parts were tried are dropped.
    """
    names = source.chosen(kind, names)
    if len(names) == 1:
        return read(names[0])
    first: list[Table] = []

    def warnings_of(name: str) -> list[warnings.WarningMessage]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = read(name)
        first[:] = first or [table]
        return caught

    fitting = _those_that_fit(source, kind, names, warnings_of, "has the columns in use")
    if len(fitting) > 1:
        raise _several(source, kind, list(fitting))
    for warning in next(iter(fitting.values())):
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return first[0]


def _starts_as_wanted_table(member: Source, request: Request) -> bool:
    """Return whether a zip file's member starts like the wanted table, and not like notes that describe it.

    Its first bytes must be text that mentions every wanted column, and has two numbers with a delimiter between them.
    """
    text = plain_name(member.head.decode(errors="replace"))
    wanted = set(re.findall(r"\w+", plain_name(" ".join(request.wanted))))
    has_rows = "\0" not in text and re.search(r"\d\"?[,;| ]\W*\d", text)
    return bool(has_rows and wanted and wanted <= set(re.findall(r"\w+", text)))


def _member_table(source: Source, archive: Archive, request: Request, depth: int) -> Table:
    """Return the wanted table among the members of a zip file, which itself lies inside `depth` others."""
    if depth >= MOST_LAYERS:
        raise too_many_layers(source.title)

    def read(name: str) -> Table:
        member = archive.member(name)
        try:
            return _checked(_table(member, request, depth + 1), request)
        except ValueError as error:
            if not isinstance(error, NoSuchColumn) and _starts_as_wanted_table(member, request):
                raise _FaultyRows(str(error)) from None
            raise

    try:
        return _the_one_that_fits(source, "member", archive.names, read)
    except NoSuchColumn as error:
        has_data = source.parts or any(map(_DATA_NAME.fullmatch, archive.names))
        raise (not has_data and foreign_bundle(source.title, list(archive.paths))) or error from None


def _sheet_table(source: Source, archive: Archive | None, request: Request) -> Table:
    with open_workbook(source, archive) as book:
        return _the_one_that_fits(source, "sheet", book.names, lambda name: book.read(name, request))


def _layer_table(source: Source, kind: str, request: Request) -> Table:
    with open_vector(source, kind) as file:
        return _the_one_that_fits(source, "layer", file.names, lambda name: _checked(file.read(name, request), request))


def _table(source: Source, request: Request, depth: int = 0) -> Table:
    """Read a file's table with the reader for its format. `depth` counts the zip files that it lies in."""
    kind = format_of(source)
    if kind == "zip":
        with open_archive(source) as archive:
            if archive.is_workbook:
                return _sheet_table(source, archive, request)
            if not source.parts and zipped_parts(archive):
                return read_zipped_parts(source.title, archive, request)
            return _member_table(source, archive, request, depth)
    if kind == "workbook":
        return _sheet_table(source, None, request)
    if kind == "json":
        return read_geojson(source, request)
    if kind in VECTOR_SUFFIXES:
        return _layer_table(source, kind, request)
    if kind in _GDAL_RASTERS:
        with _GDAL_RASTERS[kind](source) as raster:
            return raster.table(_bands(source, raster), request)
    if kind == "netcdf":
        with open_netcdf(source) as file:
            return file.table(source.chosen("variable", file.names), request)
    source.chosen("part", [])  # these formats have no parts, so naming one is an error
    return read_parquet(source, request) if kind == "parquet" else read_text(source, request)


def _checked(table: Table, request: Request) -> Table:
    """Return the table unchanged, after checking that it has every requested column. Raises `ValueError` if not."""
    table.indices(request)
    return table


def _bands(source: Source, raster: Raster) -> list[int]:
    """Return the indices of the raster's bands that the user chose as FILE:BAND, or of all if none was chosen.

    Indices are returned because several bands may have the same name.
    """
    if source.parts and source.parts[0].isdecimal() and source.parts[0] not in raster.bands:
        numbers = [str(band + 1) for band in range(len(raster.bands))]
        return [int(number) - 1 for number in source.chosen("band", numbers)]
    chosen = set(source.chosen("band", raster.bands))
    return [band for band, name in enumerate(raster.bands) if name in chosen]


def read_table(file: str, request: Request) -> Table:
    """Return the table in FILE or FILE:PART, in any format, or in a folder of Parquet parts."""
    if file and Path(file).is_dir():
        return _checked(read_parquet_folder(Path(file), request), request)
    return _checked(_table(source_of(file), request), request)


def _pick(source: Source, kind: str, names: list[str], name: str) -> int:
    """Return the index in `names` of the part to read for the covariate `name`.

    It is the only part, or else the one part with the covariate's name; anything else is a `ValueError`. `kind` is the
    word for a part in messages, such as "band".
    """
    fitting = [k for k, other in enumerate(names) if len(names) == 1 or plain_name(other) == plain_name(name)]
    if len(fitting) != 1:
        raise _several(source, kind, names) if names else ValueError(f"{source.title} holds no raster")
    return fitting[0]


def _as_raster(source: Source) -> Source:
    """Return the source, or raise `NoSuchColumn` if its format is not a raster's."""
    if format_of(source) not in (*_GDAL_RASTERS, "netcdf"):
        raise NoSuchColumn(f"{source.title} is not a raster; --raster takes GeoTIFF, NetCDF or Esri ASCII")
    return source


@contextmanager
def open_raster(file: str, name: str) -> Iterator[tuple[Raster, int]]:
    """Open the raster in FILE or FILE:PART, and yield (raster, index of the band that holds the covariate `name`)."""
    source = source_of(file)
    with ExitStack() as stack:
        if format_of(source) == "zip":
            archive = stack.enter_context(open_archive(source))
            members = source.chosen("member", archive.names)
            rasters = _those_that_fit(
                source, "member", members, lambda member: _as_raster(archive.member(member)), "is a raster"
            )
            source = list(rasters.values())[_pick(source, "member", list(rasters), name)]
        kind = format_of(_as_raster(source))
        if kind in _GDAL_RASTERS:
            raster = stack.enter_context(_GDAL_RASTERS[kind](source))
            bands = _bands(source, raster)
            yield raster, bands[_pick(source, "band", [raster.bands[band] for band in bands], name)]
        else:
            dataset = stack.enter_context(open_netcdf(source))
            variables = source.chosen("variable", dataset.names)
            yield dataset.raster(variables[_pick(source, "variable", variables, name)]), 0
