"""Tells a file's format from its first bytes, and names the formats that ablink does not read."""

import codecs
import re

from ablink._files.source import Source
from ablink._files.table import NoSuchColumn

# An object, or an array of them or of arrays; but not one line of JSON as a title above a table.
_JSON = rb'(?!.*\}\s*\n\s*[\w#])[\s\x1e]*(\{\s*"[^"\n]*"\s*:|\[\s*(\{\s*"|\[\s*[-\d"]))'
_FORMATS = {
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "workbook": rb"\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1[\x00-\x1f]",
    "GPKG": rb"SQLite format 3\x00",
    "Shapefile": rb"\x00\x00\x27\x0a",
    "ESRIJSON": rb'(?s)(?!.*"Feature(Collection)?")\s*\{.*"(esriGeometry\w+|esriFieldType\w+|attributes"\s*:.*"x)"',
    "json": _JSON,
    "GTiff": rb"II[*+]\x00|MM\x00[*+]",
    "AAIGrid": rb"(?i)\s*n(cols|rows)[ \t]+\d+\s+n(rows|cols)\b",
    "netcdf": rb"CDF[\x01\x02\x05]|(?!MATLAB)(?s:.{512}|.{1024}|.{2048})?\x89HDF",  # HDF5 may follow a user block
}

_AS_TABLE = "save its table as CSV"
_AS_POINTS = "convert it to GeoPackage or CSV, as QGIS and ogr2ogr do"
_AS_RASTER = "convert it to GeoTIFF or NetCDF, as gdal_translate does"
_MARKUP = rb"(?is)\s*(?=<[?!a-z])"
_FOREIGN_TEXT = [
    (_MARKUP + rb".*<(\w+:)?kml\b", "KML", _AS_POINTS),
    (_MARKUP + rb".*<gpx\b", "GPX", _AS_POINTS),
    (_MARKUP + rb".*(opengis\.net/gml|<gml:)", "GML", _AS_POINTS),
    (_MARKUP + rb".*<VRTDataset\b", "a virtual raster (VRT)", _AS_RASTER),
    (_MARKUP + rb".*(office:spreadsheet|<office:document)", "a workbook in XML", "save it as xlsx or CSV"),
    (
        _MARKUP + rb".*<(!doctype html|html|head|body|table)[\s>]",
        "a web page (HTML)",
        f"if a download gave it, fetch the file itself, or else {_AS_TABLE}",
    ),
    (rb"(?s)\s*(<\?xml|<!--(?!.*?-->\s*[^<\s])|<!DOCTYPE|<([A-Za-z][\w:.-]*)(\s+[\w:]+=|>\s*<.*</))", "XML", _AS_TABLE),
    (rb"version https://git-lfs", "a pointer of Git LFS", "fetch the file itself with git lfs pull"),
    (rb"\{\\rtf", "rich text (RTF)", "save it as plain text"),
    (rb"(?s)DS(AA\s+\d+\s+\d+\s|[BR]B.{0,3}\0)", "a Surfer grid", _AS_RASTER),
    (rb"(?i)(#.*\n)*~V(ersion|.*\n(#.*\n)*\s*VERS)\b", "a well log (LAS)", _AS_TABLE),
    (rb"RD[AX][23]\n|[AX]\n(\x00\x00\x00[\x02\x03]|[23]\n\d{6}\n\d{6}\n)", "R data (RData or RDS)", _AS_TABLE),
    (rb"%PDF-\d", "a PDF document", _AS_TABLE),
]
# By remedy, and then by the format's name.
_FOREIGN_BINARY = {
    "if it is a map, georeference it and save it as GeoTIFF": {
        "a picture": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|(?s:BM.{4}\0{4}|RIFF.{4}WEBP)|\0\0\0\x0cjP  "
    },
    "unpack it first, or pack it with gzip, xz, bz2 or zip": {
        "a 7z archive": rb"7z\xbc\xaf\x27\x1c",
        "a RAR archive": rb"Rar!\x1a\x07",
        "compressed with zstd": rb"\x28\xb5\x2f\xfd",
        "compressed with LZ4": rb"\x04\x22\x4d\x18",
        "compressed in an old format (.Z or .lzma)": rb"\x1f\x9d|\x5d\0\0.\0",
    },
    "unpack it first, or pack it with zip": {"a tar archive": rb"(?s).{257}ustar(\x0000|  \0)"},
    "convert it to CSV, as PDAL does": {"a point cloud (LAS or LAZ)": rb"(?s)LASF.{20}\x01[\0-\x09]"},
    _AS_RASTER: {
        "GRIB": rb"(?s).{0,80}GRIB.{3}[\x01\x02]",
        "HDF4": rb"\x0e\x03\x13\x01",
        "an Erdas Imagine raster": rb"EHFA_HEADER_TAG",
    },
    "save it as Parquet": {"Arrow (Feather)": rb"ARROW1\0"},
    _AS_POINTS: {"FlatGeobuf": rb"fgb\x03"},
    _AS_TABLE: {
        "MATLAB data": rb"MATLAB \d\.\d MAT-file",
        "a NumPy array": rb"\x93NUMPY",
        "a Python pickle": rb"\x80[\x02\x03][c}\](]|\x80[\x04\x05]\x95",
        "Stata data": rb"<stata_dta>",
        "SPSS data": rb"\$FL[23]@",
        "SAS data": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}",
        "an Access database": rb"\0\x01\0\0Standard (Jet|ACE)",
    },
}
# Formats that are a zip file or a folder, by the name of a file that they hold.
_FOREIGN_BUNDLES = [
    (r".*\.kml", "KMZ (zipped KML)", _AS_POINTS),
    (r".*\.gdbtable", "a file geodatabase", _AS_POINTS),
    (r"(.*/)?(\.zgroup|\.zarray|zarr\.json)", "a Zarr store", "save it as NetCDF"),
    (r"(.*/)?w001001\.adf", "an Esri binary grid", _AS_RASTER),
    (r"word/document\.xml", "a Word document", _AS_TABLE),
    (r".*\.iwa", "a document of Apple Numbers", "export it as xlsx or CSV"),
    (r".*\.npy", "NumPy arrays", _AS_TABLE),
]


def foreign(title: str, name: str, remedy: str) -> NoSuchColumn:
    """Return the error for the file `title`, whose format, `name`, ablink does not read. `remedy` says what to do.

    The error is a `NoSuchColumn`, so that a search through a zip file goes on to the next member.
    """
    return NoSuchColumn(f"{title} is {name}, which ablink does not read; {remedy}")


def foreign_bundle(title: str, files: list[str]) -> NoSuchColumn | None:
    """Return the error for a zip file or folder whose `files` show a format that ablink does not read, or None."""
    for pattern, name, remedy in _FOREIGN_BUNDLES:
        if any(re.fullmatch(pattern, file, re.IGNORECASE) for file in files):
            return foreign(title, name, remedy)
    return None


def _without_mark(head: bytes) -> bytes:
    """Return a file's first bytes without any byte order mark, converted to UTF-8 if the mark was that of UTF-16."""
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return head.decode("utf-16", "replace").encode()
    return head.removeprefix(codecs.BOM_UTF8)


def format_of(source: Source) -> str:
    """Return a file's format, as a key of `_FORMATS` or "text". A format that is known but not read is an error."""
    if source.path.suffix.lower() == ".dbf":  # it has no signature
        return "Shapefile"
    head = _without_mark(source.head)
    for kind, signature in _FORMATS.items():
        if re.match(signature, source.head if kind == "AAIGrid" else head):
            return kind
    for remedy, signatures in _FOREIGN_BINARY.items():
        if name := next((name for name in signatures if re.match(signatures[name], head)), None):
            raise NoSuchColumn(f"{source.title} is neither text nor a format that ablink reads, but {name}; {remedy}")
    for signature, name, remedy in _FOREIGN_TEXT:
        if re.match(signature, head):
            raise foreign(source.title, name, remedy)
    return "text"
