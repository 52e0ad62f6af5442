"""Reads GeoJSON: a collection of features, or a sequence of them with one to a line.

GDAL would guess the properties' types, and so take 01/11/21 for a day in 2001. Python's parser leaves text as it is.
"""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ablink._files.crs import WGS84, System, system_of
from ablink._files.points import NOWHERE, with_points, with_shapes
from ablink._files.signatures import foreign
from ablink._files.source import Source, Unreadable, damaged
from ablink._files.table import Request, Table
from ablink._files.values import column_of
from ablink._support.errors import require, warn
from ablink._support.limits import check_memory

_MEMORY_PER_BYTE = 5  # the text, and the values as Python objects
_BETWEEN_DOCUMENTS = re.compile(r"[\s\x1e\ufeff]*")
_SHAPES = {"LineString": "lines", "Polygon": "polygons", "Point": "multipoints"}


class _Feature(NamedTuple):
    """One GeoJSON feature, with the `names` and `values` of its properties.

    `place` is its point's (x, y, z), or a word such as "polygons" if its geometry is not a point.
    """

    place: tuple[float, ...] | str
    names: tuple[str, ...]
    values: tuple[Any, ...]


def _place(geometry: Any) -> tuple[float, ...] | str:
    """Return a GeoJSON point's (x, y, z), with NaN for any it lacks, or a word such as "lines" for other shapes."""
    if not geometry:
        return NOWHERE
    kind, position = geometry["type"].removeprefix("Multi"), geometry.get("coordinates") or []
    if geometry["type"] == "MultiPoint" and len(position) <= 1:
        position = position[0] if position else []
    elif geometry["type"].title() != "Point":
        return _SHAPES.get(kind, "other shapes")
    if not isinstance(position, list) or len(position) == 1:
        raise ValueError("a position is a list of two or three numbers")
    return (*(np.nan if number in (None, "") else float(number) for number in position), *NOWHERE)[:3]


class _Parser:
    """Turns each feature into a `_Feature` as soon as it is parsed, so that the whole tree is never in memory."""

    def __init__(self, title: str) -> None:
        self._title, self._count = title, 0
        self._shared_names: dict[tuple[str, ...], tuple[str, ...]] = {}

    def _object(self, members: dict[str, Any]) -> Any:
        """Return a parsed JSON object as a `_Feature` if it is one, and otherwise unchanged."""
        parts = ("geometry" in members) + ("properties" in members) + (members.get("type") == "Feature")
        has_text = any(isinstance(members.get(key), str) for key in ("geometry", "properties"))  # as columns so named
        if parts < 2 or "features" in members or has_text:
            return members
        self._count += 1
        try:
            place, properties = _place(members.get("geometry")), dict(members.get("properties") or {})
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
            raise Unreadable(
                f"{self._title}, feature {self._count}: its geometry or properties are not valid GeoJSON; mend it"
            ) from None
        if isinstance(members.get("id"), str):
            properties = {"id": members["id"]} | properties
        names = tuple(properties)
        return _Feature(place, self._shared_names.setdefault(names, names), tuple(properties.values()))

    def documents(self, text: str) -> Iterator[Any]:
        """Yield each JSON document in a text that holds one or several."""
        decoder, end = json.JSONDecoder(object_hook=self._object, strict=False), 0
        while (gap := _BETWEEN_DOCUMENTS.match(text, end)) and gap.end() < len(text):
            try:
                document, end = decoder.raw_decode(text, gap.end())
            except (json.JSONDecodeError, RecursionError) as error:
                raise damaged(self._title, f"it is not valid JSON: {error}") from None
            yield document


def _text(source: Source, encoding: str | None) -> str:
    """Return a GeoJSON file's text, falling back on Windows-1252 with a warning if no `encoding` was given."""
    check_memory(_MEMORY_PER_BYTE * source.size, f"reading {source.title}", "save it as GeoPackage or Parquet")
    raw = source.read()
    try:
        return raw.decode(encoding or json.detect_encoding(raw))
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise ValueError(f"cannot decode {source.title} ({error}); name its encoding with --encoding") from None
    warn(f"{source.title} is not UTF-8, and was read as Windows-1252; if that is wrong, pass --encoding")
    return raw.decode("cp1252", "replace")


def _system(title: str, crs: Any) -> System | None:
    """Return a GeoJSON file's coordinate system.

    It is longitude and latitude, unless the file has the `crs` member of GeoJSON's first specification.
    """
    stated = crs.get("properties") if isinstance(crs, dict) else None
    if not isinstance(stated, dict) or not stated.keys() & {"name", "urn", "code"}:
        return System(WGS84, True, title)
    require("pyproj", "vector")
    return system_of(str(stated.get("name") or stated.get("urn") or f"EPSG:{stated.get('code')}"), title)


def _contents(source: Source, request: Request) -> tuple[list[_Feature], list[dict[str, Any]]]:
    """Return a list of all a GeoJSON file's features, and a list with a dict for each FeatureCollection in it.

    Each dict holds the collection's entries other than "features", such as "name" and "crs".
    """
    features, collections = [], []
    for document in _Parser(source.title).documents(_text(source, request.encoding)):
        if isinstance(document, dict) and isinstance(document.get("features"), list):
            collections.append(document)
            document = document.pop("features")
        for item in document if isinstance(document, list) else [document]:
            if isinstance(item, _Feature):
                features.append(item)
            elif item is None:
                features.append(_Feature(NOWHERE, (), ()))
            elif features:
                raise Unreadable(f"{source.title}, feature {len(features) + 1}: it is not a GeoJSON feature; mend it")
            else:
                raise foreign(source.title, "JSON without GeoJSON's features", "save its table as CSV or GeoJSON")
    return features, collections


def read_geojson(source: Source, request: Request) -> Table:
    """Return a GeoJSON file as a table, with a row for each feature and columns for its properties and point."""
    title = source.title
    features, collections = _contents(source, request)
    first = collections[0] if collections else {}
    source.chosen("layer", [str(first.get("name") or source.path.stem)])
    if any(collection.get("crs") != first.get("crs") for collection in collections):
        raise ValueError(f"{title} joins collections with different coordinate systems; bring them to one first")
    names = list(dict.fromkeys(name for shared in dict.fromkeys(row.names for row in features) for name in shared))
    task = f"a table of the {len(features):,} features and {len(names):,} properties of {title}"
    check_memory(20 * len(features) * len(names), task, "leave out the properties that are not in use")
    values: dict[str, list[Any]] = {name: [None] * len(features) for name in names}
    for row, feature in enumerate(features):
        for name, value in zip(feature.names, feature.values, strict=True):
            values[name][row] = value
    table = Table(title, names, [column_of(values.pop(name)) for name in names], range(1, len(features) + 1), "feature")
    places = [feature.place for feature in features]
    if shape := next((place for place in places if isinstance(place, str)), None):
        return with_shapes(table, shape)
    return with_points(table, np.array(places).reshape(-1, 3), _system(title, first.get("crs")))
