"""Covariates as a matrix: classes become indicator columns, and new sites' columns are matched to the fit's."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np

from ablink._data.arrays import as_array, rows_where, to_floats
from ablink._data.censoring import is_censored, refuse_censored
from ablink._data.classes import (
    MISSING_WORDS,
    are_classes,
    class_label,
    encoded_names,
    level_codes,
    levels_of,
    source_names,
)
from ablink._data.data_frames import Columns, NamedColumns, as_column, lone_column_name, row_of, side_by_side, table_of
from ablink._data.options import clipped, shown
from ablink._support.errors import listed
from ablink._support.limits import MAX_COVARIATES

_CATEGORICAL_TYPES = ("category", "Categorical", "Enum", "dictionary")  # of pandas, Polars and Arrow


def _is_categorical(column: Any) -> bool:
    kind = column.dtype if hasattr(column, "dtype") else getattr(column, "type", "")
    return str(kind).startswith(_CATEGORICAL_TYPES)


def labels_in(column: Any, what: str) -> list[str]:
    """Return each row's class label, or "" where it has none."""
    plain_types = str | bytes | int | float | None
    cells = [cell if isinstance(cell, plain_types) else str(cell) for cell in as_column(column, what).tolist()]
    labels = {cell: "" if cell is None or cell != cell else class_label(cell) for cell in set(cells)}
    return [labels[cell] for cell in cells]


def classes_in(column: Any, what: str) -> set[str] | None:
    """Return the classes of a column that is categorical or mostly words, or None if it is meant as numbers."""
    if _is_categorical(column):
        return set(labels_in(column, what)) - {""}
    values = as_column(column, what)
    if values.dtype.kind not in "OSTU":
        return None
    cells = Counter(cell for cell in values.tolist() if isinstance(cell, str | bytes | Number) and cell == cell)
    # A number counts as one whatever its type, though True and fractions are not spelled as floats are.
    texts = ((class_label(cell) if isinstance(cell, str | bytes) else "0", count) for cell, count in cells.items())
    if not are_classes(((text, count) for text, count in texts if text.casefold() not in MISSING_WORDS), _is_number):
        return None
    return {label for label in labels_in(values, what) if label.casefold() not in MISSING_WORDS}


def _indicators(column: Any, name: str, levels: Sequence[str]) -> np.ndarray:
    """Return a 0/1 column for each level but the first, and refuse missing classes and unknown levels."""
    labels, known = labels_in(column, f"X's column {name}"), level_codes(levels)
    codes = np.array([known.get(label, -1) for label in labels], dtype=int)
    if unknown := {labels[row] for row in np.flatnonzero(codes < 0)}:
        if unseen := sorted(label for label in unknown if label.casefold() not in MISSING_WORDS):
            raise ValueError(
                f"X's column {name} has levels that the fit did not see ({listed([shown(x) for x in unseen])}) in "
                f"{rows_where(np.isin(labels, unseen))}; it saw {clipped(listed(levels, 30), 300)}"
            )
        advice = "" if unknown == {""} else f", or make it categorical if {shown(max(unknown))} is a class"
        raise ValueError(f"X's column {name} has no class in {rows_where(codes < 0)}; drop or mend those rows{advice}")
    return (codes[:, None] == np.arange(1, len(levels))).astype(float)


def _is_number(cell: Any) -> bool:
    try:
        return np.ndim(np.float64(cell)) == 0
    except (TypeError, ValueError, OverflowError):
        return False


def _numbers(column: Any, name: str) -> np.ndarray:
    what = f"X's column {name}"
    values = as_column(column, what)
    try:
        return to_floats(values, what)
    except ValueError:
        if values.dtype.kind not in "OSTU":
            raise
    stray = np.array([not _is_number(cell) for cell in values.tolist()])
    if is_censored(class_label(values[stray.argmax()])):
        refuse_censored(values, what, ". If it holds classes, make it a categorical column")
    raise ValueError(
        f"{what} must hold real numbers, but has {shown(values[stray.argmax()])} or the like in {rows_where(stray)}; "
        "mend those rows, or fit it as a categorical column if it holds classes"
    )


def encoded(columns: Iterable[Any], names: Sequence[str], levels: Mapping[str, Sequence[str]]) -> np.ndarray:
    """Return the columns as one float matrix, with each categorical column replaced by 0/1 indicator columns.

    `levels` maps the name of each categorical column to its levels. Every level but the first gets an indicator.
    """
    blocks = [
        _indicators(column, name, levels[name]) if name in levels else _numbers(column, name)
        for column, name in zip(columns, names, strict=True)
    ]
    return side_by_side(blocks, "X")


def default_names(count: int) -> list[str]:
    """Return the names x0, x1 and so on, for covariates that came without any."""
    return [f"x{k}" for k in range(count)]


def columns_of(data: Any, *, one_row: bool = False, wanted: Sequence[str] = ()) -> NamedColumns:
    """Return the covariates as a sequence of columns with any names, whether they are a table, an array or None.

    With `one_row`, a vector is read as one site's covariates, and not as one covariate. `wanted` names the expected
    columns, which helps to read a Series or an xarray Dataset.
    """
    if data is None:
        return NamedColumns([])
    if table := (one_row and row_of(data, wanted)) or table_of(data, wanted):
        return table
    array = as_array(data, "X")
    if one_row and array.ndim < 2:
        array = array.reshape(1, -1)
    if array.ndim not in (1, 2):
        raise ValueError(f"X must have shape (n, covariates), not {array.shape}")
    if array.ndim == 2 and array.shape[1] != 1:
        return NamedColumns(array.T)
    return NamedColumns([data if _is_categorical(data) else array], lone_column_name(data))


def _of_length(X: np.ndarray, rows: int) -> np.ndarray:
    """Return X, or raise a `ValueError` unless it has `rows` rows. An X with no columns becomes (rows, 0)."""
    if X.shape[1] == 0:
        return np.empty((rows, 0))
    if len(X) != rows:
        raise ValueError(f"the lengths differ: X has {len(X)} rows and coords has {rows}")
    return X


def _check_count(count: int, rows: int) -> None:
    if count > MAX_COVARIATES:
        raise ValueError(
            f"X has {count} covariates, past the limit of {MAX_COVARIATES}: they would take about "
            f"{100 * rows * count / 1e9:,.2f} GB, and {rows * count**2:.0e} operations in every likelihood"
        )


def as_covariates(data: Any, rows: int) -> Columns:
    """Return a model's X as a checked matrix with its names, in which classes have become indicators."""
    table = columns_of(data)
    if len(table.columns):  # first, so that a transposed X is not taken for a wide one
        _of_length(as_column(table.columns[0], "each column of X")[:, None], rows)
    _check_count(len(table.columns), rows)
    sources = table.names or default_names(len(table.columns))
    levels = {
        name: levels_of(name, classes)
        for name, column in zip(sources, table.columns, strict=True)
        if (classes := classes_in(column, f"X's column {name}")) is not None
    }
    names = encoded_names(sources, levels)
    for given in (sources, names):
        if len(set(given)) < len(given):
            raise ValueError(f"X's column names must differ, but they are {listed(given)}")
    _check_count(len(names), rows)
    X = _of_length(encoded(table.columns, sources, levels), rows)
    return Columns(X, tuple(names) if table.names or levels else None, levels)


def _sources(like: Columns) -> list[str]:
    """Return the names of the covariates that a fit was given, before its classes became indicators."""
    return source_names(like.names or (), like.levels)


def _by_name(table: NamedColumns, like: Columns) -> np.ndarray:
    """Return the matrix of new covariates, with its columns matched by name to the fit's covariates, `like`.

    A categorical covariate may be given as one column of labels, or as its indicator columns.
    """
    given, chosen, missing = table.names or (), [], []
    for source in _sources(like):
        names = [source] if source in given else encoded_names([source], like.levels)
        chosen += names
        missing += [] if set(names) <= set(given) else [source]
    if missing:
        raise ValueError(f"X lacks the covariates {listed(missing)}; its columns are {listed(given)}")
    return encoded([table.column(name) for name in chosen], chosen, like.levels)


def _by_position(columns: Sequence[Any] | np.ndarray, like: Columns) -> np.ndarray:
    """Return the matrix of new covariates, with its columns matched by position to the fit's covariates, `like`.

    The `columns` may be laid out as the user gave them to the fit, with one column of labels for each categorical
    covariate, or as in the fit's matrix, with indicator columns. A `ValueError` is raised if both readings are possible
    and they differ.
    """
    count, sources = like.values.shape[1], _sources(like)
    names = like.names or default_names(count)
    if not like.levels or len(columns) != len(sources):
        if len(columns) != count:
            hint = f" ({listed(sources)}, or {count} with indicators)" if like.levels else ""
            raise ValueError(f"X has {len(columns)} covariates, but the model has {len(sources) or count}{hint}")
        return encoded(columns, names, {})
    # Two levels make one indicator, so only the values tell which of the two a column holds.
    coded = [column for column, name in zip(columns, sources, strict=True) if name in like.levels]
    if count > len(sources) or not all(map(_could_be_indicator, coded)):
        return encoded(columns, sources, like.levels)
    as_given = as_classes = encoded(columns, names, {})
    with contextlib.suppress(ValueError):
        as_classes = encoded(columns, sources, like.levels)
    if not np.array_equal(as_given, as_classes):
        raise ValueError(
            f"X could hold the classes of {listed(list(like.levels))} or their indicators; name its columns, "
            f"as {listed(sources)} or as {listed(names)}"
        )
    return as_given


def _could_be_indicator(column: Any) -> bool:
    values = as_column(column, "each column of X")
    return not _is_categorical(column) and values.dtype.kind in "biuf" and not np.any((values < 0) | (values > 1))


def as_new_covariates(data: Any, like: Columns, rows: int) -> np.ndarray:
    """Return the covariates at `rows` new sites as a matrix with the same columns as the fit's covariates, `like`.

    Columns are matched by name if both sets have names, and otherwise by position. Categorical columns become
    indicators for the fit's levels.
    """
    count, sources = like.values.shape[1], _sources(like)
    if rows == 0:
        return np.empty((0, count))
    if data is None and count:
        wanted = listed(sources) or f"{count} of them"
        raise ValueError(f"the model has covariates ({wanted}), so X must give them at the new sites too")
    table = columns_of(data, one_row=rows == 1, wanted=sources)
    # A fit to classes without names made some up, which new columns need not bear.
    made_up = like.levels and sources == default_names(len(sources))
    named = like.names and table.names and not (made_up and set(table.names).isdisjoint([*sources, *like.names]))
    return _of_length(_by_name(table, like) if named else _by_position(table.columns, like), rows)
