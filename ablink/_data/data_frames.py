"""Reading the labels that data frames, tables, records and labelled arrays put on their columns and rows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ablink._data.arrays import as_array, finite, to_floats
from ablink._data.options import clipped
from ablink._support.errors import listed, warn

Names = tuple[str, ...] | None

_MACHINE_NAME = re.compile(r"/.*|.*-[0-9a-f]{16,}")  # an HDF5 path, or the key of a Dask graph


class Columns(NamedTuple):
    """A float64 matrix that ablink has copied, with its columns' names if it came with any.

    `levels` lists the classes of each column that became indicator columns; the first is the baseline.
    """

    values: np.ndarray
    names: Names
    levels: dict[str, list[str]] = {}  # noqa: RUF012  (never changed in place)


class NamedMatrix:
    """A matrix with names for its columns, which `GP` reads as it would a data frame."""

    def __init__(self, values: np.ndarray, columns: list[str]) -> None:
        self.values, self.columns = values, columns

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.values


@dataclass(frozen=True)
class NamedColumns:
    """A table's columns and any names, with each column still in the type of the library that it came from."""

    columns: Sequence[Any] | np.ndarray
    names: Names = None

    def column(self, name: str) -> Any:
        """Return the column of this name, which must be the only one."""
        names = self.names or ()
        if names.count(name) > 1:
            raise ValueError(f"{names.count(name)} columns are named {clipped(name)}; keep one of them")
        return self.columns[names.index(name)]


def _names(labels: Sequence[Any]) -> Names:
    """Return column labels as a tuple of strings, or None if none of them is text.

    A data frame numbers its columns by default, so numbers alone do not count as names.
    """
    texts = [label.decode(errors="backslashreplace") if isinstance(label, bytes) else label for label in labels]
    return tuple(map(str, texts)) if any(isinstance(label, str) and label for label in texts) else None


def lone_column_name(data: Any) -> Names:
    """Return the `name` of a Series or similar column as a tuple of one string, or None if it has none.

    Names that a library generated, such as HDF5 paths and Dask keys, are ignored.
    """
    name = getattr(data, "name", None)
    return (name,) if isinstance(name, str) and name and not _MACHINE_NAME.fullmatch(name) else None


def _fields(record: Any) -> Mapping[Any, Any] | None:
    """Return the fields of a named tuple, a structured array or a mapping by name; otherwise None."""
    if isinstance(record, tuple) and hasattr(record, "_asdict"):
        return record._asdict()
    if names := getattr(getattr(record, "dtype", None), "names", None):
        return {name: record[name] for name in names}
    return record if isinstance(record, Mapping) else None


def _labels_along(array: Any, axis: int) -> Any:
    """The pandas index along an axis of a pandas or xarray object, if it has one."""
    if hasattr(array, "indexes") and hasattr(array, "dims"):
        dimensions = list(array.dims)
        return array.indexes.get(dimensions[axis]) if axis < len(dimensions) else None
    index = getattr(array, "index", None)
    return index if axis == 0 and hasattr(type(index), "equals") else None


def table_of(data: Any, wanted: Sequence[str] = ()) -> NamedColumns | None:
    """Return the columns of a data frame or any other container with labelled columns, or None for a plain array.

    An xarray Dataset's columns are its data variables, and those of its coordinates that are named in `wanted`. If it
    has no data variables, all its coordinates are used.
    """
    if isinstance(data, NamedColumns):
        return data
    if hasattr(data, "data_vars"):
        labels = [*data.data_vars, *(label for label in data.coords if label in wanted or not data.data_vars)]
        return NamedColumns([data[label] for label in labels], _names(labels))
    if (fields := _fields(data)) is not None:
        return NamedColumns(list(fields.values()), _names(list(fields)))
    if isinstance(data, list | tuple) and data and (fields := _fields(data[0])) and all(map(_fields, data)):
        records = [_fields(record) or {} for record in data]
        return NamedColumns([[record.get(label) for record in records] for label in fields], _names(list(fields)))
    if (labels := _labels_along(data, 1)) is not None and data.ndim == 2:
        are_default = list(labels) == list(range(len(labels)))
        names = None if are_default else _names(labels) or tuple(map(str, labels))
        return NamedColumns(as_array(data, "the array").T, names)
    if hasattr(data, "column_names"):  # Arrow
        return NamedColumns(data.columns, _names(data.column_names))
    if hasattr(type(data), "collect"):
        raise ValueError("a lazy frame holds no values yet; pass its .collect()")
    if hasattr(type(data), "dims") or not hasattr(data, "columns"):  # xarray makes each dimension an attribute
        return None
    labels = list(data.columns)
    if hasattr(data, "iloc"):
        return NamedColumns([data.iloc[:, k] for k in range(len(labels))], _names(labels))
    columns = [data[label] for label in labels] if hasattr(data, "__getitem__") else np.asarray(data).T
    return NamedColumns(columns, _names(labels))


def row_of(data: Any, wanted: Sequence[str]) -> NamedColumns | None:
    """Return a Series or 1-D DataArray as a table of one row, if its index holds column names; otherwise None.

    `wanted` lists the expected columns. An index of text is taken as column names if both it and `wanted` have several
    entries, or if it holds all of `wanted` and the Series is not itself named as the one wanted column.
    """
    if getattr(data, "ndim", None) != 1 or (labels := _labels_along(data, 0)) is None:
        return None
    if not (names := _names(list(labels))):
        return None
    names_all_wanted = set(wanted) <= set(names) and lone_column_name(data) != tuple(wanted)
    is_row = min(len(names), len(wanted)) > 1 or names_all_wanted
    return NamedColumns(as_array(data, "the row")[:, None], names) if is_row else None


def as_column(data: Any, what: str) -> np.ndarray:
    """Return a table's column as a 1-D array. A lone value is a column of one row."""
    column = np.atleast_1d(as_array(data, what))
    if column.shape[1:] not in ((), (1,)):
        raise ValueError(f"{what} must hold one value for each row, not shape {column.shape}; flatten it")
    return column.ravel()


def side_by_side(blocks: Sequence[np.ndarray], what: str) -> np.ndarray:
    """Return columns of floats as one matrix, and refuse unequal lengths and values that are not finite."""
    if len(lengths := sorted({len(block) for block in blocks})) > 1:
        raise ValueError(f"the lengths differ: the columns of {what} have {listed(lengths)} rows")
    return finite(np.ascontiguousarray(np.column_stack(blocks)) if blocks else np.empty((0, 0)), what)


def as_matrix(table: NamedColumns, what: str) -> np.ndarray:
    """Return a table of numeric columns as a finite float64 matrix."""
    return side_by_side([to_floats(as_column(column, what), what) for column in table.columns], what)


@dataclass(frozen=True)
class RowLabels:
    """The row labels of a pandas or xarray input, kept without its values for a later `warn_if_misaligned`."""

    index: Any


def warn_if_misaligned(**inputs: Any) -> RowLabels | None:
    """Warn if two pandas or xarray inputs have the same row labels in different orders, since rows pair by position.

    Returns the row labels of the first input that has any, or None. They can be passed in place of that input in a
    later call.
    """
    parts: list[tuple[str, Any]] = []
    for name, data in inputs.items():
        is_dict = isinstance(data, dict)
        parts += [(f"{name}[{key!r}]", part) for key, part in data.items()] if is_dict else [(name, data)]
    indexes = [(name, index) for name, part in parts if (index := _labels_along(part, 0)) is not None]
    for (first, a), (second, b) in combinations(indexes, 2):
        if len(a) == len(b) and a.nlevels == b.nlevels and not a.equals(b) and a.isin(b).all() and b.isin(a).all():
            warn(
                f"{second} has the index labels of {first} in another order, but rows are paired by position; "
                "to pair them by label, put them in one order first, as with .loc or .sel"
            )
            break
    return RowLabels(indexes[0][1]) if indexes else None
