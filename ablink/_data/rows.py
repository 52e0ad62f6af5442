"""Where, when and how each row was observed, or is to be predicted: all its columns but y and X."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ablink._data.arrays import as_floats, rows_where
from ablink._data.classes import class_label
from ablink._data.frames import Columns
from ablink._data.inputs import as_coords, as_targets
from ablink._data.times import as_times


def _one_a_row(values: np.ndarray, what: str, count: int) -> np.ndarray:
    """A single value stands for every row."""
    if values.ndim == 0:
        return np.full(count, values)
    if values.shape not in ((count,), (count, 1)):
        raise ValueError(f"the lengths differ: {what} has shape {values.shape}, and coords has {count} rows")
    return values.ravel()


def _as_errors(data: Any, count: int) -> np.ndarray:
    errors = _one_a_row(as_floats(data, "errors"), "errors", count)
    if (errors < 0).any():
        raise ValueError(f"errors are standard deviations, but they are negative in {rows_where(errors < 0)}")
    return errors


def _label(value: Any) -> str | None:
    if value is None or type(value).__name__ == "NAType" or value != value:
        return None
    if isinstance(value, datetime.date | np.datetime64) and not getattr(value, "tzinfo", None):
        return str(np.datetime_as_string(np.array(value, "datetime64[us]"), "auto"))  # the same label from any library
    return class_label(value) or None


def _coded_replicates(data: Any, count: int, known: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's index among the labels: those `known`, and then the others, sorted."""
    raw = np.array(data, dtype=object) if isinstance(data, list | tuple) else np.asarray(data)
    cells = _one_a_row(raw, "replicates", count)
    if cells.dtype.kind == "O":
        position: dict[Any, int] = {}
        index = np.array([position.setdefault(cell, len(position)) for cell in cells.tolist()], np.int64)
        distinct = list(position)
    else:
        values, index = np.unique(cells, return_inverse=True)
        distinct = list(values)
    names = [_label(value) for value in distinct]
    missing = np.array([name is None for name in names], bool)[index] | np.ravel(np.ma.getmask(data))
    if missing.any():
        raise ValueError(f"replicates has no label in {rows_where(missing)}; drop or mend those rows")
    labels = (*known, *sorted({str(name) for name in names} - set(known)))
    codes = {label: code for code, label in enumerate(labels)}
    return np.array([codes[str(name)] for name in names], np.int64)[index], labels


@dataclass(frozen=True)
class Rows:
    """`time` is in days if it is `dated`. `replicates` holds each row's index among the `labels`."""

    coords: Columns
    lonlat: bool
    time: np.ndarray | None = None
    dated: bool = False
    errors: np.ndarray | None = None
    replicates: np.ndarray | None = None
    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, coords: Any, lonlat: bool, time: Any = None, errors: Any = None, replicates: Any = None) -> "Rows":
        return cls._checked(as_coords(coords, lonlat), lonlat, time, errors, replicates, ())

    @classmethod
    def _checked(
        cls, coords: Columns, lonlat: bool, time: Any, errors: Any, replicates: Any, known: Sequence[str]
    ) -> "Rows":
        count = len(coords.values)
        times, dated = (None, False) if time is None else as_times(time)
        codes, labels = (None, ()) if replicates is None else _coded_replicates(replicates, count, known)
        return cls(
            coords,
            lonlat,
            None if times is None else _one_a_row(times, "time", count),
            dated,
            None if errors is None else _as_errors(errors, count),
            codes,
            labels,
        )

    def targets(self, coords: Any, time: Any, errors: Any, replicates: Any) -> "Rows":
        """New rows with the columns that these have. Their labels begin with the same ones."""
        located = Columns(as_targets(coords, self.coords, self.lonlat), None)
        for name, ours, theirs in (("time", self.time, time), ("replicates", self.replicates, replicates)):
            if ours is None and theirs is not None:
                raise ValueError(f"the model has no {name}, so the targets cannot have any; give {name}= to GP")
            if ours is not None and theirs is None and len(located.values):
                raise ValueError(f"the model has {name}, so {name}= must give the targets' too: one value, or one each")
        new = self._checked(located, self.lonlat, time, errors, replicates, self.labels)
        if new.time is not None and len(new) and new.dated != self.dated:
            forms = ("numbers", "dates")
            raise ValueError(f"the model's times are {forms[self.dated]}, but the targets' are {forms[new.dated]}")
        return new

    def __len__(self) -> int:
        return len(self.coords.values)

    @property
    def codes(self) -> np.ndarray:
        """`replicates`, or zeros."""
        return np.zeros(len(self), np.int64) if self.replicates is None else self.replicates
