"""Defines the `Table` that every reader returns, and finds its columns by the user's names and numbers."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ablink._data.grid import Grid, axis_names
from ablink._data.options import clipped
from ablink._files.blocks import blocks_of
from ablink._files.crs import System
from ablink._support.errors import listed

Column = Sequence[str] | np.ndarray
"""Text, or numbers in the file's own type. Those are missing where they are masked or NaN."""


def plain_name(name: str) -> str:
    """Return a column's name in a form that disregards case, spacing and how accents are composed."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def texts_of(column: Column) -> Sequence[str]:
    """Return a column's cells as text, with "" for missing numbers.

    A number is written with the fewest digits that read back as the same value in the column's dtype.
    """
    if not isinstance(column, np.ndarray):
        return column
    values = np.ma.getdata(column)
    texts = map(repr, values.tolist()) if values.dtype == np.float64 else values.astype(str).tolist()
    absent = np.ma.getmaskarray(column) | np.isnan(values)
    return ["" if gone else text for gone, text in zip(absent.tolist(), texts, strict=True)]


def text_blocks(column: Column) -> Iterator[Sequence[str]]:
    """Yield a column's cells as text, a few thousand at a time."""
    return map(texts_of, blocks_of(column))


def iso_texts(times: np.ndarray, zone: str = "") -> list[str]:
    """Return an array of datetime64 as ISO 8601 texts, with the suffix `zone`, such as "Z", and with "" for NaT.

    Fractions of a second are written only if some time has one. An array of whole days is written as dates alone.
    """
    known = ~np.isnat(times)
    if times.dtype != "M8[D]" and np.all(times[known] == times[known].astype("M8[s]")):
        times = times.astype("M8[s]")
    return ["" if text == "NaT" else text + zone for text in np.datetime_as_string(times).tolist()]


@dataclass(frozen=True)
class Request:
    """The columns that the user wants from a file, and the options for reading it.

    Each item of `wanted` is a column's name or number, or several of those with commas between them. `unless_located`
    lists, in the same way, columns of coordinates that are needed only if the file has no coordinates of its own, as a
    raster has. `missing` lists the user's words and numbers for a missing value.
    """

    wanted: Sequence[str] = ()
    unless_located: Sequence[str] = ()
    delimiter: str | None = None
    encoding: str | None = None
    missing: Sequence[str] = ()

    @cached_property
    def names(self) -> set[str]:
        """The set of all column names that the request could mean, each normalised by `plain_name`.

        A name may itself hold commas, so "a,b" gives "a", "b" and "a,b".
        """
        lists = [text.split(",") for text in (*self.wanted, *self.unless_located)]
        runs = (pieces[start:end] for pieces in lists for end in range(len(pieces) + 1) for start in range(end))
        return {plain_name(",".join(run)) for run in runs} - {""}


def _is_one_copy_of(columns: list[Column], values: np.ndarray) -> bool:
    return len(columns) == 1 and isinstance(columns[0], np.ndarray) and np.array_equal(columns[0], values)


class NoSuchColumn(ValueError):
    """A file, or a part of one, lacks a wanted column or is no table. Another sheet or layer may have it."""


@dataclass(frozen=True)
class Table:
    """The cells of an input file, by column.

    Attributes:
        title: What to call the file in messages.
        places: Each row's number in the file, counted in `unit`s: lines, rows, features or cells.
        coords: The names of the columns that hold the file's own coordinates, in the coordinate system `system`.
        value: The column to model if none is named.
        grid: The grid, if the file is a raster. The rows are then the cells that have a value.
        remark: A hint to append to the error message when a column cannot be found.
    """

    title: str
    names: list[str]
    columns: list[Column]
    places: Sequence[int] | np.ndarray
    unit: str = "line"
    delimiter: str = ","
    coords: tuple[str, ...] = ()
    system: System | None = None
    value: str | None = None
    grid: Grid | None = None
    remark: str = ""

    @property
    def rows_word(self) -> str:
        """The word for the table's rows in messages: "rows", "features" or "cells"."""
        return "rows" if self.unit == "line" else f"{self.unit}s"

    @property
    def listing(self) -> str:
        """A clause that lists the table's columns, for a message that asks for one."""
        shown = [repr(name) if "," in name else name for name in map(clipped, self.names)]
        return f"its columns are {listed(shown, 40)}{self.remark}"

    def _named(self, name: str) -> list[int]:
        """Return the indices of the columns with exactly this name, or else with the same `plain_name`."""
        exact = [k for k, heading in enumerate(self.names) if heading == name]
        return exact or [k for k, heading in enumerate(self.names) if plain_name(heading) == plain_name(name)]

    def has(self, name: str) -> bool:
        """Return whether the table has a column of this name, disregarding case and spacing."""
        return bool(self._named(name))

    def index(self, name: str) -> int:
        """Return the index of the column with this name, or failing that with this number, counted from 1."""
        matching = self._named(name)
        if len(matching) > 1:
            raise ValueError(
                f"{self.title} has {len(matching)} columns named {name!r}; give the one you mean by its number: "
                + listed([k + 1 for k in matching])
            )
        if matching:
            return matching[0]
        if name.isdecimal() and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        raise NoSuchColumn(f"{self.title} has no column {name!r}; {self.listing}")

    def label(self, name: str) -> str:
        """Return the name by which to refer to the column that the user gave as `name`.

        If `name` is a column's number, this is the column's heading, provided that is unique. Otherwise it is `name`.
        """
        heading = self.names[self.index(name)]
        return heading if heading and not self.has(name) and len(self._named(heading)) == 1 else name

    def split(self, text: str, elsewhere: Sequence[str] = ()) -> list[str]:
        """Split a comma-separated list of columns' names or numbers, and return the `label` of each column.

        A comma that is part of a column's name does not split it. Names that are listed in `elsewhere` need not be
        columns of this table, and are returned unchanged.
        """
        pieces, labels = text.split(","), []
        whole = all(self.has(piece.strip()) for piece in pieces)
        while pieces:
            longer = (count for count in range(len(pieces), 1, -1) if self.has(",".join(pieces[:count])))
            count = 1 if whole else next(longer, 1)
            if name := ",".join(pieces[:count]).strip():
                labels.append(name if plain_name(name) in map(plain_name, elsewhere) else self.label(name))
            del pieces[:count]
        return labels

    def indices(self, request: Request) -> list[int]:
        """Return the indices of the columns that a request wants, and raise `NoSuchColumn` if one is not there."""
        wanted = [*(() if self.coords else request.unless_located), *request.wanted]
        return [self.index(name) for text in wanted for name in self.split(text)]

    def with_column(self, name: str, column: Column) -> "Table":
        """Return the table with one more column. Any column that had its name gets the prefix input_."""
        names = [f"input_{heading}" if plain_name(heading) == plain_name(name) else heading for heading in self.names]
        return replace(self, names=[*names, name], columns=[*self.columns, column])

    def with_coords(self, axes: Sequence[np.ndarray], system: System | None) -> "Table":
        """Return the table with the file's own coordinates appended as columns, and recorded in `coords` and `system`.

        `axes` holds x, y and perhaps z, each with a value for every row. No columns are added if the table already has
        these very values under the standard names, such as x and y, or lon and lat.
        """
        names = [*axis_names(2, bool(system and system.lonlat)), "z"][: len(axes)]
        twins = [[self.columns[k] for k in self._named(name)] for name in names]
        if all(map(_is_one_copy_of, twins, axes)):
            return replace(self, coords=tuple(names), system=system)
        while any(map(self.has, names)):
            names = [f"site_{name}" for name in names]
        columns = [*self.columns, *axes]
        return replace(self, names=self.names + names, columns=columns, coords=tuple(names), system=system)
